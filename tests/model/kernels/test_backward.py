import numpy as np
import pytest

from avmpi.inference.particle.dynamics import RandomWalk
from avmpi.model.backward import plain_choose
from avmpi.model.parameters import SIGMA
from tests.patients import THETA


@pytest.mark.parametrize(("count", "scale"), [(1, 1.0), (33, 1.0), (1500, 1.0), (1500, 0.01)])
def test_the_kernel_picks_what_the_twin_picks(count, scale):
    random = np.random.default_rng(count)
    candidates, later = (np.float32(random.multivariate_normal(THETA, SIGMA * scale, size)) for size in (count, 203))
    later[50:90] = later[50]
    later[-1] += 3000  # so far from every candidate that a plain exponential would underflow
    weight, uniforms = np.float32(random.integers(1, 50, count)), random.random(len(later))
    walk = RandomWalk(0, scale, None)
    picks, log_totals = walk.chooser(candidates, weight)(later, uniforms)
    assert np.mean(picks == plain_choose(candidates, weight, later, walk.inverse_root, uniforms)) > 0.97
    alone = walk.chooser(candidates, weight)(later[61:63], uniforms[61:63])
    assert np.array_equal(alone[0], picks[61:63]) and np.array_equal(alone[1], log_totals[61:63])
