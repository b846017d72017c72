"""Hearts of the `HOLTER` and `VARIED` kinds: whole nodes that beat like real ones, and move through the day."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from avmpi.model import nodes
from avmpi.model.free_run import Noise
from avmpi.model.kernels.drift import draw_theta
from avmpi.model.kernels.free_run import by_node, free_run
from avmpi.model.particles import as_rows
from avmpi.model.purposes import Purpose
from avmpi.simd.streams import stream
from avmpi.simulation.holter_patients import SLOPE_SD, through_the_day
from avmpi.simulation.holter_population import holter_population, rhythm_features
from avmpi.simulation.node_coordinates import to_coordinates, to_nodes
from training.networks.atria import bank_of
from training.networks.hearts import LEAD_IN_MS, Beats, NetworkHearts
from training.networks.tone import at_times

Array = NDArray[np.float64]

_CANDIDATES, _TRIAL_BEATS, _KEPT = 160, 130, 4  # a looser choice than `avmpi.simulate` makes, and 40 times as quick
_VARIED_DRAWS_PER_NODE = 24
STEP_MS = 15_000.0
_DRIFT_CHANCE, _RESHAPING_CHANCE = 0.75, 0.35
_RESHAPING_SD = 0.2  # of each coordinate, in a slow change that need not alter the rate
_SPARE_MS = 20_000.0


def holter_nodes(random: np.random.Generator, count: int) -> Array:
    """In coordinates."""
    drawn: list[Array] = []
    while len(drawn) < count:
        drawn.extend(holter_population().draw_nodes(random, _CANDIDATES, [(_TRIAL_BEATS, _KEPT)]))
    return np.array(drawn[:count])


def varied_nodes(random: np.random.Generator, count: int) -> Array:
    """Nodes from the paper's prior, with a new factor at every beat, that beat most like real ones. In coordinates."""
    draws, seed = _VARIED_DRAWS_PER_NODE * count, int(random.integers(2**62))
    theta = draw_theta(stream(seed, Purpose.PRIOR, 0), np.arange(draws, dtype=np.uint32), np.zeros(draws, np.int32))
    rest = random.uniform((250, 120, 0.1, 1, 0, 0, 0), (600, 240, 0.45, 1, 0, 0.3, 0.03), (draws, 7))
    rows = np.c_[as_rows(theta, draws), rest]
    rr_ms = by_node(free_run(rows, Noise.of(seed, 0), 0, _TRIAL_BEATS), draws)
    ran = np.flatnonzero(rr_ms.all(1))
    # The root of the density keeps the choice wider than real rhythms are.
    score = holter_population().rhythms.log_density(rhythm_features(rr_ms[ran])) / 2 + random.gumbel(size=len(ran))
    chosen = rows[ran[np.argsort(-score)[:count]]]
    chosen[:, nodes.THETA] = np.maximum(chosen[:, nodes.THETA], 0.1)
    return to_coordinates(chosen)


def day_courses(random: np.random.Generator, count: int, duration_ms: float) -> Array:
    """By heart and `STEP_MS`, the change in the logarithm of the mean interval. Some hearts are steady."""
    time_ms = np.arange(0, duration_ms + LEAD_IN_MS + _SPARE_MS + 2 * STEP_MS, STEP_MS)
    courses = np.zeros((count, len(time_ms)))
    for course in courses[: round(_DRIFT_CHANCE * count)]:
        course[:] = through_the_day(time_ms[-1], random)(time_ms)
    # Around its own mean, so that the rates stay as widely spread as they were drawn.
    return random.permutation(courses - courses.mean(axis=1, keepdims=True))


class HolterHearts(NetworkHearts):
    def __init__(self, random: np.random.Generator, coordinates: Array, duration_ms: float) -> None:
        count, span_ms = len(coordinates), duration_ms + LEAD_IN_MS + _SPARE_MS
        self._random, self._coordinates, self._wander = random, coordinates, random.standard_normal(count)
        self._slowing = day_courses(random, count, duration_ms)
        self._slopes = np.tile(holter_population().slowing, (count, 1))
        self._slopes[:, nodes.THETA] += SLOPE_SD * random.standard_normal(self._slopes[:, nodes.THETA].shape)

        memory = math.exp(-STEP_MS / (60_000 * 120 ** random.uniform(0.3, 1)))
        noise = random.standard_normal(self._slowing.shape) * math.sqrt(1 - memory**2)
        self._reshaping = lfilter([1], [1, -memory], noise) * (random.random((count, 1)) < _RESHAPING_CHANCE)
        self._shapes = _RESHAPING_SD * random.standard_normal(coordinates.shape)
        self._shapes[:, nodes.COUPLING] = 0.0

        rows = to_nodes(coordinates)
        series = [_atrial_series(random, *each, span_ms) for each in zip(rows, self._slowing, strict=True)]
        super().__init__(bank_of(series, span_ms), np.arange(count), np.zeros(count), rows[:, nodes.COUPLING])

    def step(self, refractory_factor: Array, delay_factor: Array) -> Beats:
        time_ms, count = self.now_ms + LEAD_IN_MS, len(refractory_factor)
        slowing, reshaping = (at_times(each, STEP_MS, time_ms)[:, None] for each in (self._slowing, self._reshaping))
        rows = to_nodes(self._coordinates + slowing * self._slopes + reshaping * self._shapes)
        size_noise, wander_noise = self._random.standard_normal((2, count))
        self._wander = nodes.WANDER_MEMORY * self._wander + math.sqrt(1 - nodes.WANDER_MEMORY**2) * wander_noise
        prolonged = self._random.random(count) < rows[:, nodes.CHANCE]
        log_factor = rows[:, nodes.WANDER] * self._wander
        log_factor += prolonged * (rows[:, nodes.MEAN] + rows[:, nodes.SD] * size_noise)
        self._population.set_coupling(rows[:, nodes.COUPLING])
        factor = np.minimum(np.exp(log_factor), nodes.MOST_FACTOR)
        return self._beat(rows[:, nodes.THETA], factor * refractory_factor, delay_factor)


def _atrial_series(random: np.random.Generator, node: Array, slowing: Array, span_ms: float) -> Array:
    """Lognormal cycles, which lengthen as the heart slows. Real ones also wander a little, so half of these do."""
    log_sd, count = (
        math.sqrt(math.log(1 + node[nodes.ATRIAL_CV] ** 2)),
        math.ceil(1.3 * span_ms / node[nodes.ATRIAL_CYCLE]) + 30,
    )
    log_ratio = log_sd * random.standard_normal(count) - log_sd**2 / 2
    if random.random() < 0.5:
        log_ratio += random.uniform(0, 0.05) * lfilter([0.44], [1, -0.9], random.standard_normal(count))
    about_ms = node[nodes.ATRIAL_CYCLE] * np.arange(count)
    slope = holter_population().slowing[nodes.ATRIAL_CYCLE]
    log_ratio += slope * np.interp(about_ms, STEP_MS * np.arange(len(slowing)), slowing)
    cycle_ms = np.clip(node[nodes.ATRIAL_CYCLE] * np.exp(log_ratio), nodes.SHORTEST_CYCLE_MS, nodes.LONGEST_CYCLE_MS)
    time_ms = np.cumsum(cycle_ms)
    return time_ms[time_ms < span_ms]
