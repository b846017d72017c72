import threading
import time

import pytest

from avmpi.cluster.threads import Threads


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("items", [0, 1, 4])
def test_items_are_taken_by_the_caller_and_only_one_ahead(count, items):
    takers = []

    def numbers():
        for number in range(items):
            takers.append(threading.current_thread())
            yield number

    with Threads(count) as threads:
        seen = [(square, len(takers)) for square in threads.one_ahead(lambda number: number**2, numbers())]
    assert seen == [(number**2, min(number + 2, items)) for number in range(items)]
    assert set(takers) <= {threading.current_thread()}


def test_started_work_goes_on_beside_the_caller():
    may_end = threading.Event()
    with Threads(2) as threads:
        started = threads.start(lambda: may_end.wait(60))
        assert threads.map(abs, [-1, -2]) == [1, 2] and not started.done()
        may_end.set()
        assert started.result()


@pytest.mark.parametrize("count", [1, 2])
def test_an_error_of_started_work_waits_for_its_result(count):
    with Threads(count) as threads:
        started = threads.start(lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            started.result()


def test_the_caller_works_beside_the_pool_and_results_keep_their_order():
    all_have_begun = threading.Barrier(3, timeout=60)

    def work(number):
        if number < 3:
            all_have_begun.wait()
        return number, threading.current_thread()

    with Threads(3) as threads:
        numbers, workers = zip(*threads.map(work, range(50)), strict=True)
    assert numbers == tuple(range(50)) and len(set(workers)) == 3 and threading.current_thread() in workers


@pytest.mark.parametrize("fails_in_caller", [False, True])
def test_an_error_ends_a_map_only_once_no_thread_is_at_work(fails_in_caller):
    caller, both_have_begun, ended = threading.current_thread(), threading.Barrier(2, timeout=60), []

    def work(number):
        if number < 2:
            both_have_begun.wait()
        if (threading.current_thread() is caller) == fails_in_caller:
            raise ZeroDivisionError
        time.sleep(0.05)
        ended.append(number)

    with Threads(2) as threads:
        with pytest.raises(ZeroDivisionError):
            threads.map(work, range(1000))
        assert 1 <= len(ended) < 100
