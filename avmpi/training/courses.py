"""How the nodes of training patients change: by moves of all parameters, and by autonomic tone and drugs."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.special import ndtr

from avmpi.model.parameters import D_FP, D_SP, LOWER, R_FP, R_SP, UPPER
from avmpi.training.atria import AtrialBank
from avmpi.training.nodes import Nodes, moved
from avmpi.training.recipes import Recipe

Array = NDArray[np.float64]

_TONE_STEP_MS = 2000.0
_LONG_MS = 2 * 3_600_000.0  # in a longer recording, changes take hours
_REFRACTORY = [R_FP, R_FP + 1, R_SP, R_SP + 1]
_DELAYS = [D_FP, D_FP + 1, D_SP, D_SP + 1]


class Courses:
    """Theta over time, for many nodes at once."""

    def __init__(
        self,
        random: np.random.Generator,
        recipe: Recipe,
        nodes: Nodes,
        duration_ms: float,
        bank: AtrialBank,
        coupling_ms: float,
    ) -> None:
        count = len(nodes.theta)
        self._random, self._rows, self._leg = random, np.arange(count), np.zeros(count, np.intp)
        moves, self._at_once = random.random(count) < recipe.moves, random.random(count) < 0.5
        self._waypoint_ms, self._waypoints = _waypoints(random, nodes, moves, duration_ms, bank, coupling_ms)
        self._log_tone, self._surge = _log_tone(random, recipe.surges, count, duration_ms)
        self._struck_share = np.ones(count)  # of the beats in a surge
        if recipe.blocks:
            blocked = np.flatnonzero(random.random(count) < recipe.blocks)
            self._surge[blocked] = np.abs(self._surge[blocked]) * random.uniform(1, 2, (len(blocked), 1))
            self._struck_share[blocked] = random.uniform(0.25, 1, len(blocked))
        # Delays follow the tone as refractory periods do, not at all, or in a measure of their own.
        way = random.choice(3, count, p=(0.5, 0.2, 0.3))
        self._delay_gain = np.where(way == 2, random.uniform(0, 1.5, count), 1 - way)
        self._breath_depth = random.uniform(0.03, 0.16, count) * (random.random(count) < np.where(moves, 0.1, 0.42))
        self._breath_ms, self._breath_phase = random.uniform((2800, 0), (6500, 2 * math.pi), (count, 2)).T.copy()
        self._breath_wander = random.uniform(0, 0.35, count) * (random.random(count) < 0.45)
        self._jitter = random.uniform(0, 0.05, count) * (random.random(count) < 0.1)

    def at(self, time_ms: Array) -> Array:
        """Each node at its own time. Times may only rise from call to call, and there is one call for each beat."""
        rows, last = self._rows, self._waypoint_ms.shape[1] - 2
        self._leg += (self._leg < last) & (time_ms >= self._waypoint_ms[rows, self._leg + 1])
        from_ms, to_ms = self._waypoint_ms[rows, self._leg], self._waypoint_ms[rows, self._leg + 1]
        share = np.where(self._at_once, 0, np.clip((time_ms - from_ms) / (to_ms - from_ms), 0, 1))
        theta = self._waypoints[rows, self._leg]
        theta += share[:, None] * (self._waypoints[rows, self._leg + 1] - theta)

        place = np.clip(time_ms / _TONE_STEP_MS, 0, self._log_tone.shape[1] - 2)
        step, within = place.astype(np.intp), place % 1
        log_tone, surge = (
            (1 - within) * each[rows, step] + within * each[rows, step + 1] for each in (self._log_tone, self._surge)
        )
        noise = self._random.standard_normal(len(rows))
        log_tone += np.where(ndtr(noise) <= self._struck_share, surge, 0)
        self._breath_phase += self._breath_wander * self._random.standard_normal(len(rows))
        breath = self._breath_depth * np.sin(2 * math.pi * time_ms / self._breath_ms + self._breath_phase)
        log_tone += self._jitter * noise
        theta[:, _REFRACTORY] *= ((1 + breath) * np.exp(log_tone))[:, None]
        theta[:, _DELAYS] *= ((1 + breath) * np.exp(self._delay_gain * log_tone))[:, None]
        return np.clip(theta, LOWER, UPPER, out=theta)


def _waypoints(
    random: np.random.Generator,
    nodes: Nodes,
    moves: NDArray[np.bool_],
    duration_ms: float,
    bank: AtrialBank,
    coupling_ms: float,
) -> tuple[Array, Array]:
    """By node and waypoint, the time and theta. Most nodes that move do so every few minutes, and the rest seldom."""
    count, usual = len(moves), random.random(len(moves)) < 0.75
    apart_ms = np.where(usual, random.uniform(75_000, 130_000, count), 60_000 * 40 ** random.uniform(0.2, 1, count))
    if duration_ms > _LONG_MS:
        usual, apart_ms = np.zeros(count, bool), duration_ms / 20 ** random.random(count)
    move_share = np.where(usual, random.uniform(0.1, 0.14, count), random.uniform(0.03, 0.2, count))
    times_ms, thetas = [-apart_ms * random.random(count) / 2], [nodes.theta]
    while len(times_ms) < 2 or (times_ms[-1][moves] < duration_ms).any():
        going, theta = np.flatnonzero(moves & (times_ms[-1] < duration_ms)), thetas[-1].copy()
        own = nodes.only(going)
        theta[going] = moved(random, own, theta[going], move_share[going], bank, coupling_ms)
        times_ms.append(times_ms[-1] + apart_ms * random.uniform(0.5, 1.5, count))
        thetas.append(theta)
    return np.stack(times_ms, axis=1), np.stack(thetas, axis=1)


def _log_tone(random: np.random.Generator, surge_chance: float, count: int, duration_ms: float) -> Array:
    """Logs of two factors on the refractory periods: one wanders or steps, as in a tilt; one surges after a bolus."""
    time_ms = np.arange(0, duration_ms + 2 * _TONE_STEP_MS, _TONE_STEP_MS)
    log_tone = np.zeros((2, count, len(time_ms)))
    for tone, surge in zip(*log_tone, strict=True):
        wanders, steps, surges = random.random(3) < (0.22, 0.1, surge_chance)
        if (
            duration_ms > _LONG_MS and random.random() < 0.7
        ):  # a daily rhythm, of which the recording holds a full swing
            tone += random.uniform(0, 0.15) * np.cos(2 * math.pi * (time_ms / duration_ms + random.random()))
        if wanders:
            memory = math.exp(-_TONE_STEP_MS / (15_000 * 200 ** random.random()))
            noise = random.uniform(0.02, 0.12) * random.standard_normal(len(tone))
            noise[1:] *= math.sqrt(1 - memory**2)
            tone += lfilter([1], [1, -memory], noise)
        if steps:
            for at_ms in random.uniform(0, duration_ms, 1 + random.poisson(min(duration_ms / 1_800_000, 2))):
                tone += random.normal(0, 0.1) * np.clip((time_ms - at_ms) / random.uniform(1000, 30_000), 0, 1)
        if surges:
            for at_ms in random.uniform(-10_000, duration_ms, 1 + random.poisson(duration_ms / 600_000)):
                height = random.uniform(0.1, 0.7) if random.random() < 0.7 else -random.uniform(0.1, 0.3)
                since = np.maximum(time_ms - at_ms, 0) / random.uniform(4000, 25_000)
                surge += height * (since * np.exp(1 - since)) ** 2
    return log_tone
