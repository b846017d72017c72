"""Simulating batches on every core. Each is kept in a folder, so that a stopped rebuild goes on where it was."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Draw = Callable[[tuple[int, ...], int], tuple[NDArray[Any], ...]]
"""Takes a seed and a number of patients, and gives arrays with a row for each example."""


def simulated(draw: Draw, seed: tuple[int, ...], batches: int, patients: int, folder: Path) -> list[NDArray[Any]]:
    """The arrays of all batches, joined in order."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{'-'.join(map(str, (*seed, number)))}-of-{patients}.npz" for number in range(batches)]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:  # JAX does not survive a fork
        for task in [
            pool.submit(_store, draw, (*seed, number), patients, path)
            for number, path in enumerate(paths)
            if not path.exists()
        ]:
            task.result()
    return [np.concatenate(parts) for parts in zip(*(list(np.load(path).values()) for path in paths), strict=True)]


def _store(draw: Draw, seed: tuple[int, ...], patients: int, path: Path) -> None:
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, *draw(seed, patients))
    partial.replace(path)
