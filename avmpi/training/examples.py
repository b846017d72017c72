"""From training patients to the examples that the window network learns from."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import known_mean
from avmpi.inference.learning.cutting import WINDOW_MS, cut_windows
from avmpi.inference.learning.features import Window
from avmpi.training.patients import TrainingPatient, draw_patients
from avmpi.training.recipes import Recipe

BEATS_PER_WINDOW = 6


class Examples(NamedTuple):
    """A row for each window, with a few of its beats. The truth is NaN for a pathway that did not fire."""

    features: NDArray[np.float16]
    mean_phi: NDArray[np.float32]
    beat_features: NDArray[np.float16]
    beat_phi: NDArray[np.float16]


def windows_of(patient: TrainingPatient, clock_offset_ms: float) -> list[Window]:
    return [
        Window(patient.time_ms, patient.rr_ms, rows, patient.atria(rows), patient.coupling_ms)
        for rows in cut_windows(patient.time_ms + clock_offset_ms, ~np.isnan(patient.rr_ms))
    ]


def draw_duration_ms(random: np.random.Generator) -> float:
    kind = random.choice(4, p=(0.08, 0.14, 0.38, 0.4))
    return 1000 * (5 * 8 ** random.random(), random.uniform(40, 280), random.uniform(280, 330), 600)[kind]


def draw_examples(recipe: Recipe, seed: tuple[int, ...], patients: int) -> Examples:
    random, rows = np.random.default_rng(seed), []
    for patient in draw_patients(random, recipe, patients, draw_duration_ms(random)):
        for window in windows_of(patient, random.choice((0, random.uniform(0, WINDOW_MS)))):
            beats = window.usable[random.integers(len(window.usable), size=BEATS_PER_WINDOW)]
            mean_phi = known_mean(patient.phi[window.usable])
            rows.append((window.features, mean_phi, window.beat_features(beats), patient.phi[beats]))
    types = np.float16, np.float32, np.float16, np.float16
    return Examples(*(np.array(column, kind) for column, kind in zip(zip(*rows, strict=True), types, strict=True)))
