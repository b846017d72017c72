"""What is stored beside the networks: the prior's spread, and the nodes that the filter takes its centres from."""

import numpy as np
from numpy.typing import NDArray

from avmpi.inference.diagnostics import prior_properties
from avmpi.inference.learning.centres import MOST_CENTRES, population_series
from avmpi.inference.learning.features import USUAL_COUPLING_MS
from avmpi.inference.learning.networks import LEVELS
from avmpi.model.atrial_walk import atria_from_fwaves
from avmpi.model.parameters import PARAMETER_COUNT
from avmpi.training.atria import AtrialBank, draw_atria
from avmpi.training.nodes import Rhythm, draw_nodes
from avmpi.training.recipes import BROAD


def prior_quantiles(seed: int) -> NDArray[np.float32]:
    """By property and level, for a beat of the population's atria."""
    phi = prior_properties(atria_from_fwaves(np.nan, np.nan, np.nan, 4.0), USUAL_COUPLING_MS, seed)
    return np.nanquantile(phi, LEVELS, axis=0).T.astype(np.float32)


def draw_centres(random: np.random.Generator) -> NDArray[np.float16]:
    """Distinct nodes, in random order: half like the training patients', and half that beat as a real Holter does."""
    span_ms, halves = 3_600_000.0, []
    population = AtrialBank(population_series(span_ms), span_ms, np.zeros(1))
    for like_holters in (False, True):
        centres = np.empty((0, PARAMETER_COUNT))
        while len(centres) < MOST_CENTRES // 2:
            bank = population if like_holters else draw_atria(random, 48, 300_000.0)
            nodes = draw_nodes(random, BROAD, 1024, bank, USUAL_COUPLING_MS)
            wanted = (nodes.rhythm == Rhythm.UNCORRELATED_AF) | (not like_holters)
            centres = np.vstack([centres, np.unique(nodes.theta[wanted], axis=0)])
        halves.append(random.permutation(centres)[: MOST_CENTRES // 2])
    return random.permutation(np.vstack(halves)).astype(np.float16)
