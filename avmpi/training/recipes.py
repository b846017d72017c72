"""The two mixes of patients that the networks learn from."""

from typing import NamedTuple


class Recipe(NamedTuple):
    """Shares and chances. `rhythm_shares` follow `nodes.Rhythm`."""

    rhythm_shares: tuple[float, float, float]
    uncorrelated_draws: float  # of the prior's draws are tried for that rhythm, which is the rarest
    draws_per_node: int
    retrials: int  # most nodes that pass one trial for that rhythm do so by luck
    moves: float
    surges: float
    blocks: float  # of the surges are up to twice as high, and strike only some beats, as adenosine does


BROAD = Recipe(
    rhythm_shares=(0.55, 0.33, 0.12),
    uncorrelated_draws=0.5,
    draws_per_node=28,
    retrials=0,
    moves=0.48,
    surges=0.1,
    blocks=0.0,
)
"""Any rhythm like AF, and nodes that often change by much."""

CLINICAL = Recipe(
    rhythm_shares=(0.1, 0.85, 0.05),
    uncorrelated_draws=0.95,
    draws_per_node=64,
    retrials=2,
    moves=0.15,
    surges=0.25,
    blocks=0.8,
)
"""Successive intervals as unrelated as in real recordings, calmer nodes, and drugs."""
