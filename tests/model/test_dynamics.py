"""A model from dynamics is its table, whatever is asked of it."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from planners import both, prices, seasons, shop, table

import riskmdp as rm
from riskmdp.model import dynamics
from riskmdp.model.process import SharedLawsError
from riskmdp.policies import Controller

cost, lost, fee = rm.Cost("cost"), rm.Cost("lost"), rm.Cost("fee")
MODELS = [shop, seasons, prices]


@cache
def models(make):
    return both(make())


def problems(make, **settings):
    start = models(make)[0].states[1]
    return [rm.Problem(model, **({"horizon": 4, "initial": start} | settings)) for model in models(make)]


@pytest.mark.parametrize("make", MODELS)
@pytest.mark.parametrize("chunk", [5, 1000])
def test_the_frame_is_the_table(make, chunk, monkeypatch):
    monkeypatch.setattr(dynamics, "_CHUNK", chunk)
    pd.testing.assert_frame_equal(rm.Model.from_dynamics(**make()).to_frame(), table(**make()), check_dtype=False)


def test_laws_and_stages_are_stored_once():
    assert len(models(shop)[0].process.next_state) == 6 * 3
    assert len(models(seasons)[0].process.next_state) == 8 * 6 + 8 * 4  # with and without the draws of chance 0
    assert len(models(prices)[0].process.next_state) == 4 * (4 * 2) * 2  # by stage, stock and price
    assert repr(models(seasons)[0]) == repr(models(seasons)[1])


def test_code_for_plain_processes_cannot_run_on_shared_laws():
    problem = problems(shop, minimize=cost.mean())[0]
    for read in (
        lambda: problem.model.process.outcome_start,
        lambda: problem.model.column("cost"),
        lambda: problem.program.channels[0].step,
    ):
        with pytest.raises(SharedLawsError):
            read()


def questions(states):
    ending = {states[0]: 2.5, states[2]: -1}
    return {
        "mean": {"minimize": cost.mean(), "discount": 0.9},
        "two discounts": {"minimize": cost.mean() + 2 * rm.Cost("fee", discount=0.5).mean()},
        "entropic": {"minimize": cost.entropic(aversion=0.7)},
        "seeking": {"minimize": cost.entropic(aversion=-0.7), "discount": 0.8},
        "sure only": {"maximize": rm.Reward("fee").entropic(aversion=0.7)},
        "exponential": {"minimize": cost.exponential(coefficient=0.1)},
        "downside": {"minimize": cost.downside(target=3.2) + 0.1 * cost.semivariance(target=2)},
        "product": {"maximize": rm.Product("keep")},
        "visit": {"minimize": rm.Visit([states[0], states[3]])},
        "terminal": {"minimize": rm.Cost("cost", terminal=ending).entropic(aversion=0.2), "absorbing": [states[0]]},
        "limit": {"minimize": fee.mean() + 0.1 * cost.mean(), "subject_to": [lost.mean() <= 1.5]},
        "risk under a limit": {"minimize": cost.entropic(aversion=0.3), "subject_to": [lost.mean() <= 1.5]},
        "cvar": {"minimize": cost.cvar(tail=0.2)},
        "evar": {"minimize": cost.evar(tail=0.3)},
    }


@pytest.mark.parametrize("make", MODELS)
@pytest.mark.parametrize("name", questions(range(4)))
def test_solutions_agree_with_the_table(make, name):
    shared, plain = problems(make, **questions(models(make)[0].states)[name])
    ours, theirs = (rm.solve(problem, policy="history", tolerance=1e-4) for problem in (shared, plain))
    assert ours.status == theirs.status == "optimal"
    assert ours.value == pytest.approx(theirs.value, rel=2e-4)
    for problem in (shared, plain):
        for solution in (ours, theirs):
            assert rm.evaluate(problem, solution.policy).value == pytest.approx(solution.value, rel=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"minimize": cost.entropic(aversion=0.2), "horizon": "infinite", "discount": 0.8},
        {"minimize": cost.mean(), "subject_to": [lost.mean() <= 0.5], "horizon": "infinite", "discount": 0.8},
        {"minimize": cost.mean(), "subject_to": [lost.mean() <= 0.05], "horizon": "average"},
        {"minimize": cost.entropic(aversion=0.2), "horizon": "average"},
    ],
)
def test_endless_horizons_agree_with_the_table(settings):
    ours, theirs = map(rm.solve, problems(shop, **settings))
    assert ours.status == "optimal"
    assert ours.value == pytest.approx(theirs.value, rel=1e-5)


def test_holding_times_are_those_of_a_table():
    timed = shop() | {"decide": lambda stock, order: {"stock": stock + order, "duration": 1 + order / 2}}
    criterion = rm.Cost("cost", per_time="lost").mean()
    ours, theirs = (rm.solve(rm.Problem(model, minimize=criterion, horizon="average")) for model in both(timed))
    assert ours.value == pytest.approx(theirs.value)


@pytest.mark.parametrize("make", MODELS)
def test_simulation_meets_the_exact_value(make):
    problem = problems(make, minimize=cost.mean(), subject_to=[rm.Visit([models(make)[0].states[0]]) <= 1])[0]
    policy = rm.solve(replace(problem, subject_to=())).policy
    exact, seen = rm.evaluate(problem, policy), rm.simulate(problem, policy, runs=4000, level=0.9999, paths=True)
    assert seen.objective.low <= exact.value <= seen.objective.high
    assert seen.constraints[0].low <= exact.constraints[0].value <= seen.constraints[0].high
    assert seen.paths.groupby("run")["cost"].sum().mean() == pytest.approx(seen.objective.value)


@pytest.mark.parametrize("make", MODELS)
@pytest.mark.parametrize("criterion", [cost.mean(), cost.entropic(aversion=0.2)], ids=str)
def test_learning_meets_the_same_luck_as_on_the_spelled_out_model(make, criterion):
    problem = problems(make, minimize=criterion)[0]
    ours, theirs = (rm.learn(each, steps=3000) for each in (problem, problem.spelled_out))
    pd.testing.assert_frame_equal(ours.q_values, theirs.q_values)


@pytest.mark.parametrize("make", MODELS)
def test_so_does_an_environment(make):
    pytest.importorskip("gymnasium")
    problem, seen = problems(make, minimize=cost.mean())[0], []
    for environment in map(rm.to_gym, (problem, problem.spelled_out)):
        seen.append([])
        for seed in range(20):
            environment.reset(seed=seed)
            for state, reward, *_, info in map(environment.step, [seed % 3, 1, 0, 2]):
                seen[-1].append((state, reward, info["signals"]))
    assert seen[0] == seen[1]


def test_the_other_verbs_take_it(tmp_path):
    shared, plain = problems(shop, minimize=cost.entropic(aversion=0.3), subject_to=[lost.mean() <= 0.5])
    curves = [rm.frontier(problem, policy="history", values=[0.3, 1]).to_frame() for problem in (shared, plain)]
    assert curves[0]["value"].tolist() == pytest.approx(curves[1]["value"].tolist(), rel=2e-4)
    mean = replace(shared, minimize=cost.mean(), subject_to=())
    swept = rm.sweep(mean, {"horizon": [2, 4]}, store=tmp_path / "sweep")
    assert swept["value"][1] == pytest.approx(rm.solve(pickle.loads(pickle.dumps(mean))).value)
    assert rm.evaluate(mean, rm.learn(mean, steps=20_000).policy).value < 1.2 * swept["value"][1]
    rm.write_model(shared.model, tmp_path / "shop.csv")
    assert len(rm.read_model(tmp_path / "shop.csv").to_frame()) == len(table(**shop()))


def test_variables_get_columns_on_request():
    problem = problems(seasons, minimize=cost.mean())[0]
    rows, rules = problem.model.to_frame(variables=True), rm.solve(problem).policy.to_frame(variables=True)
    for frame in (rows, rules):
        assert list(zip(frame["stock"], frame["sky"], strict=True)) == frame["state"].tolist()
        assert frame["use"].tolist() == frame["action"].tolist()
    assert list(zip(rows["next_stock"], rows["next_sky"], strict=True)) == rows["next_state"].tolist()


def test_states_that_no_row_names_are_left_out():
    unreached = shop() | {"states": {"stock": range(9)}}
    assert list(rm.Model.from_dynamics(**unreached).states) == list(range(6))
    model = rm.Model.from_dynamics(**shop() | {"allowed": lambda stock, order: (stock + order <= 5) & (stock > 0)})
    with pytest.raises(rm.ProblemError, match=r"`allowed` leaves a state no action.*'0' has no rows"):
        rm.Problem(model, minimize=cost.mean(), horizon=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": lambda stok: {}}, "`step` names 'stok'.*Did you mean 'stock'"),
        ({"decide": lambda demand: {}}, "`decide` names 'demand', but may name only 'stock', 'order'"),
        ({"probability": lambda stage: 0.25}, "`probability` names 'stage'.*Give `stages`"),
        ({"step": lambda stock: {"cost": np.zeros(7)}}, r"`step` gives 'cost' of shape \(7,\).*stock=0, demand=0"),
        ({"step": lambda stock: {"cost": np.where(stock == 2, np.nan, 1)}}, "`step` gives nan as 'cost' where stock=2"),
        ({"step": lambda stock, demand: {"stock": stock - demand}}, "`step` gives -1 .*stock=0, demand=1.*0 to 5"),
        ({"step": lambda stock: {"stock": stock / 2}}, "`step` gives 0.5 as 'stock' where stock=1"),
        ({"step": lambda: {"stock": "full"}}, "`step` gives 'full' as 'stock'"),
        ({"step": lambda stock: stock}, "`step` must return a dict"),
        ({"step": lambda: {"probability": 1}}, "`step` returns 'probability'"),
        ({"step": lambda stock: {"cost": np.ones(4)[stock]}}, "`step` raised IndexError.*stock=4"),
        ({"allowed": None}, "`decide` gives 6 as 'stock' where stock=1, order=5"),
        ({"allowed": lambda order: order - 1}, "`allowed` gives -1 .*stock=0, order=0"),
        ({"allowed": lambda: False}, "`allowed` leaves no action"),
        ({"probability": lambda stock: 0.25 + (stock == 3) / 8}, "`probability` .* sum to 1.5, not 1, where stock=3"),
        ({"probability": lambda demand: 1 - demand / 2}, "`probability` gives -0.5 as a chance where demand=3"),
        ({"probability": 0.25}, "`probability` must be a function"),
        ({"noise": {"stock": range(4)}}, "'stock' is taken"),
        ({"noise": {"demand": [0, 1, 1]}}, "'demand' lists the value '1' twice"),
        ({"noise": {"demand": [0, "many"]}}, "all finite numbers or all text"),
        ({"noise": {"demand": []}}, "'demand' has no values"),
        ({"states": range(4)}, "states must map names"),
    ],
)
def test_a_fault_names_its_function_and_an_example(change, message):
    with pytest.raises(rm.ModelError, match=message):
        rm.Model.from_dynamics(**shop() | change)


def test_results_of_any_numeric_type_find_their_values():
    model = rm.Model.from_dynamics(
        states={"share": [0.3, 0.1, 0.2], "count": range(-1, 1), "on": [True, False]},
        actions={"wait": [0]},
        noise={},
        probability=lambda: 1,
        step=lambda count, on: {"share": 0.1 + 0.2, "count": (-1 - count).astype(np.int8), "on": 1 - on},
    )
    assert model.to_frame().set_index("state")["next_state"].to_dict()[0.1, -1, True] == (0.3, 0, False)


def test_a_stored_controller_runs_on_the_table(tmp_path):
    risks = cost.exponential(coefficient=0.2) + lost.exponential(coefficient=1) + fee.exponential(coefficient=1)
    shared, plain = problems(seasons, minimize=risks)
    solution = rm.solve(shared, policy="history", tolerance=1e-2)
    assert isinstance(solution.policy, Controller)
    solution.save(tmp_path)
    for problem in (shared, plain):
        assert rm.evaluate(problem, rm.load_policy(tmp_path)).value == pytest.approx(solution.value, rel=1e-9)


def test_chances_are_rescaled_on_request():
    model = rm.Model.from_dynamics(**shop() | {"probability": lambda: 3}, rescale=True)
    assert set(model.to_frame()["probability"]) == {0.25}
    assert "rescaled" in model.notes[0]


def test_sizes_are_checked_before_anything_is_built(monkeypatch):
    huge = {"states": dict.fromkeys(["stock", "b", "c", "d"], range(1000)), "allowed": lambda: pytest.fail("called")}
    with pytest.raises(rm.LimitError, match="States × actions"):
        rm.Model.from_dynamics(**shop() | huge)
    monkeypatch.setattr(rm.limits, "rows", 40)
    model = rm.Model.from_dynamics(**shop())
    with pytest.raises(rm.LimitError, match="in full"):
        model.to_frame()
    with pytest.raises(rm.LimitError, match="outcomes"):
        rm.Model.from_dynamics(**shop() | {"noise": {"demand": range(8)}, "probability": lambda: 1 / 8})


def test_a_policy_function_names_the_variables_that_it_needs():
    model = rm.Model.from_dynamics(
        states={"stock": range(3), "market": range(2)},
        actions={"order": range(2)},
        noise={"coin": range(2)},
        probability=lambda coin: 0.5 + 0 * coin,
        step=lambda coin, order: {"market": coin, "cost": order},
    )
    problem = rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon=2, initial=(2, 1))
    assert rm.evaluate(problem, lambda stock, market: market).value == pytest.approx(1.5)
    assert rm.evaluate(problem, lambda market, stage: market * stage).value == pytest.approx(0.5)
    assert rm.evaluate(problem, lambda state: state[1]).value == pytest.approx(1.5)
    with pytest.raises(rm.Error, match="'price', which is not a variable"):
        rm.evaluate(problem, lambda stock, price: 0)
