"""What is stored beside the networks: the prior's spread, and the nodes that the filter takes its centres from."""

import numpy as np
from numpy.typing import NDArray

from avmpi.inference.diagnostics import prior_properties
from avmpi.inference.learning.features import USUAL_COUPLING_MS
from avmpi.inference.learning.networks import LEVELS
from avmpi.model.atrial_walk import atria_from_fwaves
from avmpi.training.atria import draw_atria
from avmpi.training.nodes import draw_nodes

CENTRES = 16384


def prior_quantiles(seed: int) -> NDArray[np.float32]:
    """By property and level, for a beat of the population's atria."""
    phi = prior_properties(atria_from_fwaves(np.nan, np.nan, np.nan, 4.0), USUAL_COUPLING_MS, seed)
    return np.nanquantile(phi, LEVELS, axis=0).T.astype(np.float32)


def draw_centres(random: np.random.Generator) -> NDArray[np.float16]:
    """Distinct nodes like the training patients', in random order."""
    centres = np.empty((0, 12))
    while len(centres) < CENTRES:
        nodes = draw_nodes(random, 1024, draw_atria(random, 48, 300_000.0), USUAL_COUPLING_MS)
        centres = np.vstack([centres, np.unique(nodes.theta, axis=0)])
    return random.permutation(centres)[:CENTRES].astype(np.float16)
