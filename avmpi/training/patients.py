"""Training patients, by the thousand: the model's beats, with the faults that a real recording adds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from avmpi.inference.learning.features import NO_FWAVES, USUAL_COUPLING_MS, AtrialSummary
from avmpi.inference.learning.windows import LONGEST_COUPLING_MS
from avmpi.model.kernels.forward import Population
from avmpi.model.network import VENTRICLE_DELAY_MS
from avmpi.model.particles import as_blocks
from avmpi.observations import SHORTEST_RR_MS
from avmpi.training.atria import draw_atria
from avmpi.training.courses import Courses
from avmpi.training.nodes import draw_nodes
from avmpi.training.recipes import Recipe

Array = NDArray[np.float64]

COUPLING_RANGE_MS = (50.0, LONGEST_COUPLING_MS)
_OTHER_COUPLING_CHANCE = 0.12
_ATRIAL_KINDS = 48
_LEAD_IN_MS = 5000.0
_SPARE_ATRIA_MS = 300_000.0  # so that patients with the same kind of atria still get other impulses
_SAMPLING_HZ = (125, 128, 128, 200, 250, 360, 500, 1000, 10**6, 10**6)


class TrainingPatient(NamedTuple):
    """A row for each beat. `rr_ms` is NaN where it would be left out. `cycles` counts the atrial impulses so far.

    `atrial_ms` are all those impulses, and `cause_ms` the one behind each beat.
    """

    time_ms: Array
    rr_ms: Array
    phi: NDArray[np.float32]
    cycles: Array
    coupling_ms: float
    fwaves: AtrialSummary  # its `cycle_ms` is the factor by which the f-waves mistake the true cycle length
    atrial_ms: Array
    cause_ms: Array

    def atria(self, rows: slice) -> AtrialSummary:
        first, last = max(rows.start - 1, 0), rows.stop - 1
        if not self.fwaves.share or first == last:
            return NO_FWAVES
        cycle_ms = (self.time_ms[last] - self.time_ms[first]) / (self.cycles[last] - self.cycles[first])
        return self.fwaves._replace(cycle_ms=self.fwaves.cycle_ms * cycle_ms)


def draw_patients(
    random: np.random.Generator, recipe: Recipe, count: int, duration_ms: float
) -> Iterator[TrainingPatient]:
    """Up to `count`, with one coupling period."""
    coupling_ms = random.uniform(*COUPLING_RANGE_MS) if random.random() < _OTHER_COUPLING_CHANCE else USUAL_COUPLING_MS
    bank = draw_atria(random, _ATRIAL_KINDS, duration_ms + _SPARE_ATRIA_MS)
    nodes = draw_nodes(random, recipe, count, bank, coupling_ms)
    # Nodes run until the last has covered the time, so those of like rates go together.
    for members in np.array_split(np.argsort(nodes.mean_rr_ms), 2):
        own = nodes.only(members)
        start_ms = own.atria * bank.span_ms + random.uniform(0, _SPARE_ATRIA_MS - 2 * _LEAD_IN_MS, len(members))
        courses = Courses(random, recipe, own, duration_ms, bank, coupling_ms)
        beat_ms, conduction_ms, phi = _conduct(Population(bank.time_ms, start_ms, coupling_ms), courses, duration_ms)
        impulse_numbers = np.arange(len(bank.time_ms), dtype=np.float64)
        for node, times_ms in enumerate(beat_ms):
            if len(kept := np.flatnonzero((times_ms >= 0) & (times_ms < duration_ms))) >= 4:
                cycles = np.interp(times_ms[kept] + start_ms[node] + _LEAD_IN_MS, bank.time_ms, impulse_numbers)
                time_ms, rr_ms = _as_recorded(random, times_ms[kept])
                fwaves = _as_measured(random, bank.fwave_sd_ms[own.atria[node]])
                # Beats are timed at the coupling node here, so the atria are put earlier by the rest of the way.
                zero_ms = start_ms[node] + _LEAD_IN_MS
                span = slice(*np.searchsorted(bank.time_ms, [zero_ms - 3000, zero_ms + duration_ms + 3000]))
                atrial_ms = bank.time_ms[span] - zero_ms - VENTRICLE_DELAY_MS
                cause_ms = times_ms[kept] - conduction_ms[node, kept] - VENTRICLE_DELAY_MS
                if np.count_nonzero(~np.isnan(rr_ms)) >= 3:
                    yield TrainingPatient(
                        time_ms, rr_ms, phi[node, kept], cycles, coupling_ms, fwaves, atrial_ms, cause_ms
                    )


def _conduct(population: Population, courses: Courses, duration_ms: float) -> tuple[Array, Array, NDArray[np.float32]]:
    """By node and step, the time of its beat, or NaN without one; how long its impulse took; and the properties."""
    beat_ms, conduction_ms, phi = [], [], []
    while np.mean((now_ms := population.elapsed_ms - _LEAD_IN_MS) < duration_ms) > 0.01:
        beats = population.step(as_blocks(courses.at(now_ms)), traced=True)
        beat_ms.append(np.where(beats, population.elapsed_ms - _LEAD_IN_MS, np.nan))
        conduction_ms.append(population.conduction_ms)
        phi.append(population.phi)
    return np.stack(beat_ms, axis=1), np.stack(conduction_ms, axis=1), np.stack(phi, axis=1)


def _as_recorded(random: np.random.Generator, true_ms: Array) -> tuple[Array, Array]:
    """The times that a detector gives, and the intervals that may be used."""
    count = len(true_ms)
    jitters, has_ectopy, has_breaks, has_mistakes = random.random(4) < (0.5, 0.3, 0.2, 0.15)
    time_ms = true_ms + jitters * random.uniform(0, 5) * random.standard_normal(count)
    true_rr_ms, left_out = np.diff(true_ms, prepend=np.nan), np.zeros(count, bool)
    if has_mistakes:  # unrecognised ectopic beats come early
        early = random.random(count) < 0.03 * random.random() ** 2
        time_ms -= np.where(early, np.nan_to_num(true_rr_ms) * random.uniform(0.1, 0.55, count), 0)
    step_ms = 1000 / _SAMPLING_HZ[random.integers(len(_SAMPLING_HZ))]
    time_ms = np.round(time_ms / step_ms) * step_ms
    rr_ms = np.diff(time_ms, prepend=np.nan)
    if has_mistakes:  # a missed beat doubles an interval
        rr_ms[1:] += rr_ms[:-1] * (random.random(count - 1) < 0.015 * random.random() ** 2)
    if has_ectopy:  # an ectopic beat gets in only where the conducted one is later, so it hides long intervals
        coupled_ms = np.nanmean(true_rr_ms) * random.uniform(0.5, 1.0)
        left_out |= (random.random(count) < 0.45 * random.random() ** 2) & (true_rr_ms > coupled_ms)
    if has_breaks:
        stretch = np.cumsum(random.random(count) < 1 / (5 * 80 ** random.random()))
        left_out |= (random.random(stretch[-1] + 1) < random.uniform(0.05, 0.85))[stretch]
    left_out |= ~((rr_ms >= SHORTEST_RR_MS) & (rr_ms <= 3000))
    left_out[2:] |= left_out[1:-1].copy()  # the next beat only anchors
    return time_ms, np.where(left_out, np.nan, rr_ms)


def _as_measured(random: np.random.Generator, fwave_sd_ms: float) -> AtrialSummary:
    if random.random() < 0.35:
        return NO_FWAVES
    share = 1.0 if random.random() < 0.6 else random.uniform(0.2, 1)
    cycle_error, sd_error = np.exp(random.normal(0, (0.02 + 0.04 * (1 - share), 0.22)))
    return AtrialSummary(share, cycle_error, fwave_sd_ms * sd_error if random.random() < 0.97 else np.nan)
