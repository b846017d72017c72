"""A rank's threads. Kernels release the interpreter lock, so plain threads run them side by side."""

import collections
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from types import TracebackType
from typing import Self, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Threads:
    """The caller, and a pool of `count - 1` further threads."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count - 1, "avmpi") if count > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Apply `work` to the items, which the caller and the other threads take in order, each when it is free.

        The caller works too, because waking it for each result would cost the others their turn at the interpreter.
        """
        results: dict[int, R] = {}
        untaken = collections.deque(range(len(items)))

        def take_items() -> None:
            try:
                while (place := _first_of(untaken)) is not None:
                    results[place] = work(items[place])
            finally:
                untaken.clear()  # after an error, the others stop too

        helpers = [self.start(take_items) for _ in range(min(self.count, len(items)) - 1)]
        try:
            take_items()
        finally:
            begun = [helper for helper in helpers if not helper.cancel()]
            wait(begun)
        for helper in begun:
            helper.result()
        return [results[place] for place in range(len(items))]

    def start(self, work: Callable[[], R]) -> Future[R]:
        """Begin `work` on one of the pool's threads, while the rest go on. Without a pool it is done at once."""
        if self._pool is not None:
            return self._pool.submit(work)
        done = Future[R]()
        try:
            done.set_result(work())
        except Exception as error:
            done.set_exception(error)
        return done

    def one_ahead(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Apply `work` to the items, and yield each result while the next is being made.

        The items are taken in the caller's thread, at the same moments for any count of threads. So ranks may take
        them together.
        """
        started: list[Future[R]] = []
        for item in items:
            started.append(self.start(partial(work, item)))
            if len(started) > 1:
                yield started.pop(0).result()
        yield from (last.result() for last in started)

    def slices(self, total: int, least: int, most: int, multiple: int = 1) -> list[slice]:
        """Cut `range(total)` into slices of about `least` to `most` items, which shrink so that threads end together.

        Each takes one thread's share of what is left. This is guided self-scheduling (Polychronopoulos and Kuck, IEEE
        Trans Comput 36:1425, 1987).
        """
        pieces, first = [], 0
        while first < total:
            size = min(max((total - first) / self.count, least), most)
            stop = min(first + math.ceil(size / multiple) * multiple, total)
            pieces.append(slice(first, stop))
            first = stop
        return pieces


def _first_of(queue: collections.deque[int]) -> int | None:
    """Take the first number from a queue that other threads take from too, or return None if it is empty."""
    try:
        return queue.popleft()
    except IndexError:
        return None
