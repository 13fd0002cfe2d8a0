import lotteries
import numpy as np
import pytest
import tiny
from hypothesis import given, settings
from hypothesis import strategies as st

import riskmdp as rm
from riskmdp.evaluation.forward import distribution_of
from riskmdp.evaluation.scoring import chain_of

START = {"s0": 0.6, "s1": 0.4}
COST = rm.Cost("cost")


def uniform(rows):
    def chances(state, stage):
        actions = tiny.choices(rows, state, stage)
        return dict.fromkeys(actions, 1 / len(actions))

    return chances


def one_draw(costs, chances):
    draw = {"state": "s", "action": "a", "next_state": "s"}
    return tiny.model_of([draw | {"probability": p, "cost": z} for z, p in zip(costs, chances, strict=True)])


def measured(model, criterion, policy=None, **setting):
    sense = "minimize" if criterion.terms[0].side > 0 else "maximize"
    problem = rm.Problem(model, **{sense: criterion, "horizon": 1, "initial": "s"} | setting)
    return rm.evaluate(problem, policy or {"s": "a"})


@settings(max_examples=16)
@given(st.integers(0, 10**6), st.sampled_from([1, 0.7]), st.sampled_from([0.02, 0.3]), st.booleans(), st.booleans())
def test_measures_agree_with_the_paths_are_ordered_and_shift(seed, discount, tail, reward, whole):
    rows, side, absorbing = tiny.random_rows(seed, whole=whole, low=-2), -1 if reward else 1, ["s2"] * (seed % 2)
    terminal = {"s0": 0, "s1": -1, "s2": 3.5}
    paths = tiny.paths(rows, START, 3, uniform(rows), absorbing)
    lottery = [(p, side * tiny.total(taken, last, "cost", discount, terminal)) for p, taken, last in paths]

    def value(measure, rows, absorbing):
        criterion = getattr((rm.Reward if reward else rm.Cost)("cost", terminal=terminal), measure)(tail=tail)
        setting = {"horizon": 3, "initial": START, "discount": discount, "absorbing": absorbing}
        result = measured(tiny.model_of(rows), criterion, uniform(rows), **setting)
        assert result.exact
        return side * result.value

    found = {measure: value(measure, rows, absorbing) for measure in lotteries.MEASURES}
    assert found == pytest.approx({name: of(lottery, tail) for name, of in lotteries.MEASURES.items()}, abs=1e-8)
    ladder = [max(lotteries.mean(lottery), found["var"]), found["cvar"], found["evar"], max(z for _, z in lottery)]
    assert np.diff(ladder).min() >= -1e-9
    measure = ["var", "cvar", "evar", "nested_cvar"][seed % 4]
    shifted = value(measure, [row | {"cost": row["cost"] + 10} for row in rows], []) - value(measure, rows, [])
    assert shifted == pytest.approx(side * 10 * (1 + discount + discount**2))


def test_the_tail_is_the_worst_share_of_runs():
    model = one_draw([0, 10, 100], [0.9, 0.08, 0.02])
    values = [measured(model, measure(tail=0.05)).value for measure in (COST.var, COST.cvar, COST.evar)]
    assert values == pytest.approx([10, 46, 86.7289], abs=1e-4)


def test_rounding_does_not_move_a_var_on_an_edge():
    assert measured(one_draw([0, 3, 10], [0.7, 0.1, 0.2]), COST.var(tail=0.3)).value == 0


def test_a_tail_out_of_range_is_refused_and_a_large_one_draws_a_warning():
    for measure, tail in [(COST.cvar, 0), (COST.evar, 1.1), (COST.var, 1), (COST.nested_cvar, -0.1)]:
        with pytest.raises(rm.Error, match="tail must be"):
            measure(tail=tail)
    for measure in (COST.cvar, COST.evar, COST.nested_cvar):
        with pytest.warns(UserWarning, match="confidence level"):
            assert measured(one_draw([0, 10], [0.7, 0.3]), measure(tail=1)).value == pytest.approx(3)


def test_the_distribution_on_a_lattice_is_exact():
    from scipy.stats import binom

    distribution = measured(one_draw([0, 0.1], [0.7, 0.3]), COST.mean(), horizon=200).distribution()
    truth = binom(200, 0.3)
    assert distribution.exact
    assert distribution.to_frame().probability.to_numpy() == pytest.approx(truth.pmf(range(201)), rel=1e-9, abs=0)
    assert (distribution.mean, distribution.spread) == pytest.approx((6, 0.1 * truth.std()))
    assert [distribution.quantile(p) for p in (0, 0.05, 0.5, 1)] == pytest.approx([0, *truth.ppf([0.05, 0.5]) / 10, 20])


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_coarse_distribution_brackets_the_truth(seed):
    rows = tiny.random_rows(seed, outcomes=3)
    problem = rm.Problem(tiny.model_of(rows), minimize=COST.mean(), horizon=6, discount=0.9, initial="s0")
    chain, total = chain_of(problem, uniform(rows)), problem.reduction.total(problem.terms[0])
    truth, coarse = distribution_of(chain, total, 6), distribution_of(chain, total, 6, work=1)
    assert truth.exact
    assert not coarse.exact
    assert (coarse.mean, coarse.spread) == pytest.approx((truth.mean, truth.spread), rel=1e-11)
    for tail in (0.01, 0.2, 0.7):
        low, high = coarse.quantile_bounds(1 - tail)
        assert low <= truth.quantile(1 - tail) <= high < 1.1 * low
        low, high = coarse.tail_mean(tail)
        assert low <= truth.tail_mean(tail)[0] <= high < 1.01 * low


def test_a_discounted_total_without_end():
    """Fair coins at discount 1/2 are the binary digits of a uniform draw from 0 to 2."""
    result = measured(one_draw([0, 1], [0.5, 0.5]), COST.cvar(tail=0.1), horizon="infinite", discount=0.5)
    assert 1.9 <= result.value < 1.9 + 1e-7


def test_a_total_until_absorbed():
    model = tiny.table("state,action,next_state,probability,cost\ns,a,s,0.5,1\ns,a,end,0.5,1")
    result = measured(model, COST.cvar(tail=0.125), horizon="infinite", absorbing="end")
    assert (result.value, result.exact) == (pytest.approx(5), True)
    distribution = result.distribution()
    assert (distribution.mean, distribution.spread**2, distribution.quantile(0.875)) == pytest.approx((2, 2, 3))
    with pytest.raises(rm.Error, match="go on changing"):
        measured(one_draw([1], [1]), COST.cvar(tail=0.1), horizon="infinite")


def test_the_distribution_is_of_the_signal_and_not_of_its_shortfall():
    result = measured(one_draw([2, 10], [0.5, 0.5]), 3 * COST.downside(target=5))
    assert result.distribution().totals.tolist() == [2, 10]
    assert result.distribution(rm.Reward("cost", terminal={"s": 1})).totals.tolist() == [3, 11]
    with pytest.raises(rm.Error, match="from 0 to 1"):
        result.distribution().quantile(95)
