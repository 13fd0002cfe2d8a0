"""The certainty equivalent of one distribution."""

import math

import numpy as np
import pytest

from riskmdp.kernels.backup import over


@pytest.mark.parametrize("aversion", [0, 0.5, -0.5, 300])
@pytest.mark.parametrize("impossible", [1e20, -1.79e308, math.inf, -math.inf, math.nan])
def test_a_value_of_weight_zero_moves_nothing(aversion, impossible):
    expected = 2 + math.log(math.cosh(aversion)) / aversion if aversion else 2
    assert over(np.array([impossible, 1, 3]), np.array([0, 0.5, 0.5]), aversion) == pytest.approx(expected, rel=1e-14)
    assert over(np.array([impossible, 7]), np.array([0, 1]), aversion) == 7
