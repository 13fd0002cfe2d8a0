import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from riskmdp.solvers.columns import Column, best_mixture


def mix(table, limits, floors=None, tolerance=1e-9, should_stop=lambda: False):
    """Column generation over a listed set of policies."""
    table = np.array(table, float)

    def pricing(weights):
        with np.errstate(over="ignore"):
            totals = table[:, weights > 0] @ weights[weights > 0]
        return Column(int(totals.argmin()), table[totals.argmin()]), totals.min()

    floors = [1e-6] * table.shape[1] if floors is None else floors
    return best_mixture(pricing, limits, floors, tolerance, should_stop)


@given(st.integers(0, 10**6), st.integers(1, 6), st.booleans())
def test_the_mixture_is_the_linear_programs_in_any_units(seed, count, whole):
    random = np.random.default_rng(seed)
    table, limits = random.normal(size=(60, count + 1)), random.normal(-0.5, 0.6, count)
    if whole:
        table, limits = table.round(), limits.round()
    truth = linprog(table[:, 0], table[:, 1:].T, limits, np.ones((1, 60)), [1])
    units = 10.0 ** random.integers(-12, 13, count + 1)
    found = mix(table * units, limits * units[1:], 1e-6 * units)
    assert found.feasible == truth.success
    if truth.success:
        assert [found.values[0] / units[0], found.bound / units[0]] == pytest.approx([truth.fun] * 2, abs=1e-8)
        assert (found.values[1:] / units[1:] <= limits + 1e-9 * np.maximum(abs(limits), 1e-6)).all()
    else:
        assert found.bound == np.inf


@pytest.mark.parametrize("steepness", [1, 30, 100, 300])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_values_may_span_hundreds_of_orders_of_magnitude(steepness, count):
    """The logarithms sum to 0, so with every limit at 1 nothing beats the policy whose values are all 1."""
    logs = np.random.default_rng(count).uniform(-1, 1, (400, count + 1)) * steepness
    logs[0] = 0
    found = mix(np.exp(logs - logs.mean(axis=1, keepdims=True)), [1] * count, [0] * (count + 1))
    assert found.feasible
    assert [found.values[0], found.bound] == pytest.approx([1, 1], rel=1e-6)


@pytest.mark.parametrize("seed", [2, 270])
def test_a_limit_tightened_against_rounding_does_not_cost_the_best_policy(seed):
    random = np.random.default_rng(seed)
    count, steepness = random.integers(1, 5), random.choice([10, 30, 100, 200])
    logs = random.uniform(-1, 1, (400, count + 1)) * steepness
    logs[0] = 0
    found = mix(np.exp(logs - logs.mean(axis=1, keepdims=True)), [1] * count, [0] * (count + 1))
    assert found.bound <= 1
    assert found.values[0] == pytest.approx(1)


@pytest.mark.parametrize(("budget", "value", "price"), [(2, -2, None), (3, -4, 2), (7, -10, 0)])
def test_a_budget_is_met_at_its_edge_and_by_mixing(budget, value, price):
    found = mix([[-10, 6], [-2, 2]], [budget])
    assert [found.values[0], found.bound] == pytest.approx([value, value])
    assert price is None or found.prices == pytest.approx([price])


def test_infeasible_limits_come_with_the_nearest_mixture():
    found = mix([[0, 4, 0], [1, 0, 4], [2, 5, 5]], [1, 1])
    assert (found.feasible, found.bound) == (False, np.inf)
    assert found.values[1:] == pytest.approx([2, 2])


def test_two_limits_may_pin_a_value():
    found = mix([[0, 1, -1], [1, 0.1, -0.1], [5, 0.3, -0.3]], [1 / 3, -1 / 3])
    assert found.feasible
    assert found.values == pytest.approx([20 / 27, 1 / 3, -1 / 3])


def test_a_policy_of_infinite_usage_gets_no_weight_under_a_limit():
    found = mix([[0, np.inf], [1, 2], [3, 0]], [1])
    assert found.values == pytest.approx([2, 1])


def test_stopping_early_leaves_a_true_bound():
    table = np.random.default_rng(0).normal(size=(200, 3))
    found = mix(table, [0, 0], should_stop=lambda: True)
    assert found.bound <= mix(table, [0, 0]).values[0]
