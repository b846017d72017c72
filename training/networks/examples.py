"""From training patients to the examples that the networks of windows, beats and predictions learn from."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.estimates import known_mean
from avmpi.inference.neural.cutting import WINDOW_MS, cut_windows
from avmpi.inference.neural.features import Window
from avmpi.inference.neural.prediction import prediction_inputs
from training.networks.patients import TrainingPatient, draw_patients
from training.networks.recipes import Kind, kind_of_batch

BEATS_PER_WINDOW = 10
_INTERVALS_PER_PATIENT = 120
_LIKE_REAL = {Kind.HOLTER: 0.75, Kind.OUTSIDE: 0.1, Kind.VARIED: 0.08, Kind.PRIOR: 0.07}


class Examples(NamedTuple):
    """A row for each window, with a few of its beats. The truth is NaN for a pathway that did not fire."""

    features: NDArray[np.float16]
    mean_phi: NDArray[np.float32]
    beat_features: NDArray[np.float16]
    beat_phi: NDArray[np.float16]


class Predictions(NamedTuple):
    """A row for each of some intervals: the fields of `prediction.Inputs`, and its logarithm."""

    features: NDArray[np.float16]
    centres: NDArray[np.float32]
    widths: NDArray[np.float16]
    log_rr: NDArray[np.float32]


def windows_of(patient: TrainingPatient, clock_offset_ms: float) -> list[Window]:
    return [
        Window(patient.time_ms, patient.rr_ms, rows, patient.atria(rows))
        for rows in cut_windows(patient.time_ms + clock_offset_ms, ~np.isnan(patient.rr_ms))
    ]


def draw_duration_ms(random: np.random.Generator) -> float:
    kind = random.choice(4, p=(0.08, 0.14, 0.38, 0.4))
    return 1000 * (5 * 8 ** random.random(), random.uniform(40, 280), random.uniform(280, 330), 600)[kind]


def draw_examples(seed: tuple[int, ...], patients: int, kind: Kind | None = None) -> Examples:
    """By default the batch's number, which ends the seed, gives the kind."""
    random, rows = np.random.default_rng(seed), []
    for patient in draw_patients(random, kind or kind_of_batch(seed[-1]), patients, draw_duration_ms(random)):
        for window in windows_of(patient, random.choice((0, random.uniform(0, WINDOW_MS)))):
            beats = window.usable[random.integers(len(window.usable), size=BEATS_PER_WINDOW)]
            # Pauses are rare, so the longest interval is always taken. A choice by what is observed biases nothing.
            beats[-1] = window.usable[patient.rr_ms[window.usable].argmax()]
            mean_phi = known_mean(patient.phi[window.usable])
            rows.append((window.features, mean_phi, window.beat_features(beats), patient.phi[beats]))
    types = np.float16, np.float32, np.float16, np.float16
    return Examples(*(np.array(column, kind) for column, kind in zip(zip(*rows, strict=True), types, strict=True)))


def draw_predictions(seed: tuple[int, ...], patients: int) -> Predictions:
    random, rows = np.random.default_rng(seed), []
    for patient in draw_patients(random, kind_of_batch(seed[-1], _LIKE_REAL), patients, 600_000):
        usable = np.flatnonzero(~np.isnan(patient.rr_ms))
        rr_ms, some = patient.rr_ms[usable], random.integers(len(usable), size=_INTERVALS_PER_PATIENT)
        inputs = prediction_inputs(rr_ms, np.diff(usable, prepend=-2) == 1)
        rows.append([each[some] for each in (*inputs, np.log(rr_ms))])
    types = np.float16, np.float32, np.float16, np.float32
    columns = zip(zip(*rows, strict=True), types, strict=True)
    return Predictions(*(np.concatenate(column).astype(kind) for column, kind in columns))
