"""Each measure's value for a fixed policy: against the paths, by the axioms, and beside huge penalties."""

import math
from dataclasses import replace
from types import SimpleNamespace

import lotteries
import numpy as np
import planners
import pytest
import tiny

import riskmdp as rm
from riskmdp.evaluation.forward import distribution_of
from riskmdp.evaluation.scoring import chain_of, scores
from riskmdp.evaluation.tails import ChainTotal

COST, REWARD = rm.Cost("cost"), rm.Reward("cost")
POINTS = [(0, 3), (2, -1), (4, 0), (7, 9)]
HEADER = "state,action,next_state,probability,cost\n"


def utility(total):
    return np.interp(total, *zip((-1e3, 2003), *POINTS, (1007, 3009), strict=True))


def by_definition(signal, lottery):
    """Pairs of a criterion and its value, on a list of (probability, total)."""
    side, mean = signal.side, lotteries.mean(lottery)
    costs = [(p, side * z) for p, z in lottery]
    return [
        (signal.mean(), mean),
        (signal.chance(worse_than=4), sum(p for p, z in lottery if side * (z - 4) > 1e-11)),
        (signal.utility(points=POINTS), sum(p * utility(z) for p, z in lottery)),
        (side * signal.variance(), side * sum(p * (z - mean) ** 2 for p, z in lottery)),
        (signal.cvar(tail=0.2), side * lotteries.cvar(costs, 0.2)),
        (signal.var(tail=0.2), side * lotteries.var(costs, 0.2)),
        (signal.evar(tail=0.2), side * lotteries.evar(costs, 0.2)),
        (signal.entropic(aversion=0.3), side * tiny.entropic(costs, 0.3)),
    ]


def posed(model, criterion, side=1, **keys):
    return rm.Problem(model, **{"minimize" if side > 0 else "maximize": criterion, "initial": "s"} | keys)


def scored(model, criterion, side=1, policy=lambda state: "a", **keys):
    return rm.evaluate(posed(model, criterion, side, **keys), policy)


def draws(lottery):
    return tiny.table(HEADER + "\n".join(f"s,a,s,{p!r},{z!r}" for p, z in lottery))


@pytest.mark.parametrize("seed", range(8))
def test_every_measure_and_their_sum_agree_with_the_paths(seed):
    signal, discount, start = (COST, REWARD)[seed % 2], (1, 0.8)[seed // 4], {"s0": 0.6, "s1": 0.4}
    rows = tiny.random_rows(seed, whole=seed % 4 < 2, low=-1)

    def policy(state, stage):
        actions = tiny.choices(rows, state, stage)
        return dict.fromkeys(actions, 1 / len(actions))

    paths = tiny.paths(rows, start, 3, policy)
    pairs = by_definition(signal, [(p, tiny.total(taken, last, "cost", discount)) for p, taken, last in paths])
    pairs.append((sum(k * x for k, (x, _) in enumerate(pairs)), sum(k * x for k, (_, x) in enumerate(pairs))))
    for criterion, value in pairs:
        found = scored(tiny.model_of(rows), criterion, signal.side, policy, horizon=3, discount=discount, initial=start)
        assert (found.value, found.exact) == (pytest.approx(value, rel=1e-9, abs=1e-12), True), criterion


@pytest.mark.parametrize("discount", [1, 0.9])
def test_without_an_end_they_agree_with_the_geometric_law(discount):
    model = tiny.table(HEADER + "s,a,s,0.6,1\ns,a,end,0.4,1")
    lottery = [(0.4 * 0.6 ** (n - 1), sum(discount**t for t in range(n))) for n in range(1, 400)]
    pairs = by_definition(COST, lottery[:120])
    pairs[6] = COST.evar(tail=0.2), lotteries.evar(lottery, 0.2)
    for criterion, value in pairs:
        found = scored(model, criterion, horizon="infinite", discount=discount, absorbing="end")
        assert (found.value, found.exact) == (pytest.approx(value, rel=1e-8), True), criterion


def test_a_total_that_never_stops_changing_is_refused():
    with pytest.raises(rm.UnsupportedError, match="may go on changing"):
        scored(draws([(0.5, 0), (0.5, 1)]), COST.variance(), horizon="infinite")


@pytest.mark.parametrize("signal", [COST, REWARD])
@pytest.mark.parametrize("penalty", [0, 1e9])
def test_bounds_from_groups_hold_the_exact_value(signal, penalty):
    lottery = [(0.3, 0.0), (0.3, 1.0), (0.2, math.sqrt(2)), (0.199, -0.7), (0.001, penalty)]
    problem = posed(draws(lottery), COST.mean(), horizon=8, discount=0.93)
    chain, total = chain_of(problem, {"s": "a"}), problem.reduction.total(problem.terms[0]).scaled(signal.side)
    exact, coarse = (SimpleNamespace(distribution=distribution_of(chain, total, 8, work)) for work in (1e8, 1))
    assert (exact.distribution.exact, coarse.distribution.exact) == (True, False)
    for criterion, width in [
        (signal.chance(worse_than=3), 0.03),
        (signal.utility(points=[(0, 0), (2, 0), (3, 2), (4, 1), (5, 1)]), 2e-3),
        (signal.var(tail=0.1), 0.15),
    ]:
        measure = criterion.terms[0].measure
        low, high = measure.value(coarse)
        assert low - 1e-12 <= measure.value(exact).lower <= high + 1e-12 < low + width
    assert coarse.distribution.variance_bounds() == pytest.approx(exact.distribution.variance_bounds())


def test_a_value_that_is_not_exact_is_on_the_safe_side():
    """At a discount of a half, tosses of 0 and 1 make a total that is uniform from 0 to 2."""

    def coarse(criterion, side):
        problem = posed(draws([(0.5, 0), (0.5, 1)]), criterion, side, horizon="infinite", discount=0.5)
        return scores(problem, chain_of(problem, {"s": "a"}), work=2e5)[0]

    least, most = (coarse(COST.chance(worse_than=0.6), side) for side in (-1, 1))
    assert 0.699 < least.value <= 0.7 <= most.value < 0.701
    assert not least.exact
    assert coarse(COST.variance(), 1) == (pytest.approx(1 / 3, rel=1e-12), True)


@pytest.mark.parametrize(
    ("steps", "level"), [((0.1, 0.2), 0.3), ((0.1, 0.2, -0.3), 0), ((1e6 + 0.1, -1e6), 0.1), ((0.1,) * 300, 30)]
)
def test_a_total_that_is_the_level_but_for_rounding_is_not_worse(steps, level):
    lines = [f"{at},a,{at + 1},1,{step!r}" for at, step in enumerate(steps)]
    model = tiny.table(HEADER + "\n".join([*lines, "0,unused,1,1,1e-12" * (level == 0) or "0,unused,1,1,1e20"]))
    for signal in (COST, REWARD):
        for worse_than, chance in ((level, 0), (level - signal.side * 1e-7, 1)):
            keys = {"horizon": len(steps), "initial": 0, "absorbing": len(steps)}
            problem = posed(model, signal.chance(worse_than=worse_than), **keys)
            assert rm.evaluate(problem, lambda state: "a").value == chance
            assert rm.simulate(problem, lambda state: "a", runs=2).objective.value == chance


@pytest.mark.parametrize("penalty", [1e20, -1e20, 1.7e308])
@pytest.mark.parametrize(("horizon", "discount"), [(4, 1), ("infinite", 0.5), ("infinite", 1)])
def test_penalties_that_are_not_taken_change_nothing(penalty, horizon, discount):
    plain = "s,a,s,0.3,1\ns,a,end,0.5,2.5\ns,a,end,0.2,-1\n"
    unused = "".join(f"s,b{k},pit,1,{penalty!r}\npit,a,end,0.2,{penalty!r}\n" for k in range(5))
    for criterion, _ in by_definition(COST, [(1, 0)])[1:7]:
        keys = {"horizon": horizon, "discount": discount, "absorbing": "end"}
        clean, found = (posed(tiny.table(HEADER + rows), criterion, **keys) for rows in (plain, plain + unused))
        assert found.reduction.floor(criterion) == clean.reduction.floor(criterion)
        clean, found = (rm.evaluate(each, lambda state: "a") for each in (clean, found))
        assert (found.value, found.exact) == (pytest.approx(clean.value, rel=1e-9), True), criterion


@pytest.mark.parametrize("penalty", [1e20, 1.7e308])
def test_a_rare_penalty_does_not_blur_the_other_totals(penalty):
    model = draws([(0.5, 0.0), (0.499, 1.0), (0.001, penalty)])
    chance, level = (scored(model, each, horizon=3) for each in (COST.chance(worse_than=2), COST.var(tail=0.2)))
    assert (chance.value, chance.exact) == (pytest.approx(1 - 0.999**3 + 0.499**3), True)
    assert (level.value, level.exact) == (2, True)


def test_a_rare_windfall_does_not_hide_the_evar():
    lottery = [(0.5, 1.0), (0.4, 3.0), (0.09, 4.0), (0.01, -1e20)]
    found = scored(draws(lottery), COST.evar(tail=0.4), horizon=1)
    assert (found.value, found.exact) == (pytest.approx(lotteries.evar(lottery, 0.4), rel=1e-9), True)


def test_the_floor_leaves_out_a_column_of_penalties_and_any_number_of_rows():
    size = 40_000  # so that a sample with an even stride would meet only the first action
    columns = {"state": np.arange(size) // 2, "action": np.arange(size) % 2, "next_state": np.zeros(size, int)}
    signals = {"cost": np.tile([1e20, 2], size // 2), "fine": np.tile([1e20, 0], size // 2)}
    model = rm.Model.from_table(columns | {"probability": np.ones(size)} | signals)
    for criterion in (COST.mean() + rm.Cost("fine").mean(), COST.mean(terminal={1: 1e20})):
        assert posed(model, criterion, horizon=2, initial=0).reduction.floor(criterion) == 2e-6


@pytest.mark.parametrize("seed", range(4))
def test_the_axioms(seed):
    random = np.random.default_rng(seed)
    chances, costs, others = random.dirichlet(np.ones(6)), random.normal(size=6), random.normal(size=6)

    def value(criterion, costs, side=1):
        return scored(draws(zip(chances.tolist(), costs.tolist(), strict=True)), criterion, side, horizon=1).value

    for name, parameter in [("cvar", 0.3), ("var", 0.3), ("evar", 0.3), ("nested_cvar", 0.3), ("entropic", 0.7)]:
        risk = COST.measure(name, parameter)
        own = value(risk, costs)
        assert value(risk, costs + 5) == pytest.approx(own + 5)
        assert value(risk, costs + np.abs(others)) > own
        assert value(REWARD.measure(name, parameter), -costs, -1) == pytest.approx(-own)
        assert (value(risk, 3 * costs) == pytest.approx(3 * own)) == (name != "entropic")
        assert name == "var" or value(risk, (costs + others) / 2) <= (own + value(risk, others)) / 2 + 1e-12
    mean, variance = value(COST.mean(), costs), value(COST.variance(), costs)
    var, cvar, evar = (value(COST.measure(name, 0.3), costs) for name in ("var", "cvar", "evar"))
    assert max(mean, var) <= cvar <= evar + 1e-12 <= costs.max() + 2e-12
    assert value(COST.chance(worse_than=var), costs) <= 0.3 < value(COST.chance(worse_than=var - 1e-9), costs)
    assert value(REWARD.variance(), 5 - 3 * costs) == pytest.approx(9 * variance)
    assert value(COST.entropic(aversion=1e-5), costs) - mean == pytest.approx(variance * 1e-5 / 2, rel=1e-3)
    assert value(COST.utility(points=[(0, 1), (1, 3)]), costs) == pytest.approx(1 + 2 * mean)
    hinge = COST.utility(points=[(var - 1, var), (var, var), (var + 0.3, var + 1)])
    assert value(hinge, costs) == pytest.approx(cvar)


def test_measures_that_reduce_to_channels_have_the_same_value_from_their_total():
    model = tiny.model_of(tiny.random_rows(3))
    reward = rm.Reward("wear")
    others = [rm.Visit("s1"), rm.Product("wear"), reward.downside(target=2), reward.semivariance(target=2)]
    for criterion in [reward.mean(), reward.entropic(aversion=-1), reward.exponential(coefficient=-0.4), *others]:
        problem, (term,) = posed(model, criterion, horizon=3, initial="s0"), criterion.terms
        total = ChainTotal(problem, chain_of(problem, lambda state: "a0"), term)
        assert term.measure.value(total) == pytest.approx([rm.evaluate(problem, lambda state: "a0").value] * 2)


def test_a_distribution_is_computed_once_for_each_total(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "riskmdp.evaluation.tails.distribution_of", lambda *given: calls.append(1) or distribution_of(*given)
    )
    limits = [COST.chance(worse_than=2) <= 1, COST.var(tail=0.1, discount=0.5) <= 9]
    scored(draws([(0.5, 0), (0.5, 1)]), COST.cvar(tail=0.1) + 2 * COST.variance(), horizon=3, subject_to=limits)
    assert len(calls) == 2


def test_shared_laws_give_what_their_table_gives():
    blend = COST.cvar(tail=0.1) + COST.evar(tail=0.2) + COST.variance() + rm.Cost("lost").chance(worse_than=1)
    problems = [posed(model, blend, horizon=5, initial=0) for model in planners.both(planners.shop())]

    def policy(stock):
        return 3 * (stock < 2)

    shared, table = (rm.evaluate(each, policy).value for each in problems)
    assert shared == pytest.approx(table)
    runs = [rm.simulate(each, policy, runs=3000, paths=True) for each in problems]
    assert runs[0].objective.low < shared < runs[0].objective.high
    assert runs[0].paths.groupby("run")["cost"].sum().tolist() == runs[0].totals.iloc[:, 0].tolist()
    assert runs[0].paths.columns.tolist() == runs[1].paths.columns.tolist()
    endless = [replace(each, horizon="infinite", discount=0.1) for each in problems]
    assert rm.evaluate(endless[0], policy).value == pytest.approx(rm.evaluate(endless[1], policy).value, rel=1e-6)
    assert "_plain" not in vars(problems[0])


def test_cells_go_where_runs_are_likely():
    """A step of 300 at a chance of 1e-9 would take most of the cells, if all had one width."""
    lottery = [(0.5, 0.0), (0.3, 1.0), (0.2 - 1e-9, math.sqrt(2)), (1e-9, 300.0)]
    problem = posed(draws(lottery), COST.mean(), horizon=40, discount=0.99)
    total = problem.reduction.total(problem.terms[0])
    low, high = distribution_of(chain_of(problem, {"s": "a"}), total, 40, work=1).tail_mean(0.05)
    assert low <= high < 1.005 * low
