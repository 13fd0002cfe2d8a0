"""Short rules, against every small tree and against a reader of `to_dict`."""

import itertools
import json
import signal
from dataclasses import replace

import numpy as np
import pytest

import riskmdp as rm
from riskmdp.policies.trees import Bring, Split, Take, Wording, lines_of
from riskmdp.studies.rules.estimates import Estimator
from riskmdp.studies.rules.growth import Growth
from riskmdp.studies.rules.space import Space

COST, LOST = rm.Cost("cost"), rm.Cost("lost")
ROOM = 4


@pytest.fixture(scope="module")
def shop():
    return rm.examples.warehouse(room=ROOM, sales=1, fee=6, horizon=4, aversion=0.1)


def follow(rule, known, allowed):
    while "if" in rule:
        rule = rule["then" if known[rule["if"]] <= rule["at_most"] else "else"]
    wanted = rule["action"] if "action" in rule else rule["to"] - known[rule["bring"]]
    return min(allowed, key=lambda action: (abs(action - wanted), action))


def stationary_tables():
    """Those of every tree on the stock with two leaves."""
    leaves = [{"action": x} for x in range(ROOM + 1)] + [{"bring": "stock", "to": x} for x in range(ROOM + 1)]
    rules = (
        {"if": "stock", "at_most": edge, "then": then, "else": otherwise}
        for edge, then, otherwise in itertools.product(range(ROOM), leaves, leaves)
    )
    tables = {tuple(follow(rule, {"stock": x}, range(ROOM + 1 - x)) for x in range(ROOM + 1)) for rule in rules}
    return [dict(enumerate(table)) for table in sorted(tables)]


QUESTIONS = {
    "entropic": {},
    "limited": {"subject_to": [LOST.mean() <= 0.2]},
    "cvar": {"minimize": COST.cvar(tail=0.2)},
    "blend under a chance": {
        "minimize": COST.mean() + 0.01 * COST.variance(),
        "subject_to": [LOST.chance(worse_than=0) <= 0.15],
    },
    "discounted": {"minimize": COST.mean(), "horizon": "infinite", "discount": 0.8},
    "long run": {"minimize": COST.mean(), "subject_to": [LOST.mean() <= 0.05], "horizon": "average"},
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_two_leaves_do_as_well_as_every_two_leaves_on_the_stock(shop, question):
    problem = replace(shop, **QUESTIONS[question])
    solution = rm.simplify(problem, leaves=2)
    rivals = (rm.evaluate(problem, table) for table in stationary_tables())
    assert solution.value <= min(rival.value for rival in rivals if rival.feasible) * (1 + 1e-9)
    scored, rule = rm.evaluate(problem, solution.policy), solution.policy.to_dict()
    assert scored.feasible
    assert scored.value == pytest.approx(solution.value, rel=1e-12)
    assert solution.bound is None or solution.bound <= solution.value
    for stock, stage in itertools.product(range(ROOM + 1), range(4)):
        wanted = follow(rule, {"stock": stock, "stage": stage}, range(ROOM + 1 - stock))
        assert solution.policy.action(stock, stage=stage) == wanted


def test_the_curve_falls_to_the_optimum(shop):
    solution = rm.simplify(shop, leaves=12)
    curve = solution.details.simplicity
    assert solution.status == "optimal"
    assert solution.bound == pytest.approx(rm.solve(shop).value)
    assert (curve["leaves"].diff()[1:] > 0).all()
    assert (curve["value"].diff()[1:] < 0).all()
    assert [rm.evaluate(shop, policy).value for policy in curve["policy"]] == pytest.approx(list(curve["value"]))
    assert curve["gap"].iloc[0] == pytest.approx(1 - solution.bound / curve["value"].iloc[0])


@pytest.mark.parametrize("aversion", [0, 1e-12, 0.3, -0.3, 20])
def test_estimates_of_channels_are_exact(shop, aversion):
    cost = rm.Cost("cost", terminal={0: 3.0}).entropic(aversion=aversion)
    problem = replace(shop, minimize=cost, subject_to=[rm.Visit([0]) <= 0.5], discount=0.9, initial={1: 0.5, 3: 0.5})
    space, tree = Space(problem, None), Split("stage", 1, Split("stock", 1, Bring("stock", 3), Take(0)), Take(1))
    scored = rm.evaluate(problem, space.policy(tree))
    estimate = Estimator(space).levels(space.table(tree, 4))[0]
    assert estimate == pytest.approx([scored.value, scored.constraints[0].value], rel=1e-9)


def test_a_leaf_takes_the_nearest_allowed_action_and_the_smaller_on_a_tie():
    rows = {"state": ["0", "0", "1", "1"], "action": ["10", "2", "6", "-1.5"], "next_state": "0", "probability": 1}
    model = rm.Model.from_table({name: np.broadcast_to(x, 4) for name, x in (rows | {"cost": 1}).items()})
    space = Space(rm.Problem(model, minimize=COST.mean(), horizon=1), None)
    for leaf, actions in [
        (Take("6"), ["2", "6"]),
        (Bring("state", 3), ["2", "-1.5"]),
        (Bring("state", 7), ["10", "6"]),
    ]:
        assert [space.policy(leaf).action(state) for state in (0, 1)] == actions


@pytest.fixture(scope="module")
def machine():
    rows = [
        ("good", "run", "worn", 1, 0),
        ("worn", "run", "broken", 1, 1),
        ("worn", "mend", "good", 1, 3),
        ("broken", "mend", "good", 1, 9),
        ("broken", "scrap", "gone", 1, 1e20),
    ]
    columns = dict(zip(("state", "action", "next_state", "probability", "cost"), zip(*rows, strict=True), strict=True))
    model = rm.Model.from_table({name: list(column) for name, column in columns.items()})
    return rm.Problem(model, minimize=COST.mean(), horizon="infinite", discount=0.9, initial="good", absorbing="gone")


def test_named_actions_must_be_allowed_wherever_they_apply(machine):
    refused = rm.simplify(machine, leaves=1)
    assert (refused.status, refused.policy) == ("unknown", None)
    assert "only allowed actions" in refused.message
    solution = rm.simplify(machine, leaves=3, features={"wear": {"good": 0, "worn": 1, "broken": 2}})
    assert str(solution.policy) == "if wear <= 0: take 'run'\notherwise:    take 'mend'"
    assert solution.status == "optimal"


def test_states_that_do_the_same_are_named_together_whatever_their_spelling():
    """In alphabetical order the two actions alternate, which would take four leaves."""
    best = {"a": "left", "b": "right", "c": "left", "d": "right"}
    rows = [(state, action, float(action != best[state])) for state in best for action in ("left", "right")]
    states, actions, costs = map(list, zip(*rows, strict=True))
    model = rm.Model.from_table(
        {"state": states, "action": actions, "next_state": states, "probability": [1] * 8, "cost": costs}
    )
    solution = rm.simplify(rm.Problem(model, minimize=COST.mean(), horizon=2, initial=list(best)), leaves=2)
    assert (solution.status, solution.value) == ("optimal", 0)
    assert solution.policy.to_dict()["among"] == ["a", "c"]
    assert {state: solution.policy.action(state, stage=0) for state in best} == best


def test_named_states_get_a_rule_under_a_limit_with_no_features(machine):
    problem = replace(machine, minimize=COST.cvar(tail=0.3), subject_to=COST.mean() <= 100, horizon=3, discount=1)
    solution = rm.simplify(problem, leaves=2)
    assert "state is " in str(solution.policy)
    assert solution.value == pytest.approx(rm.evaluate(problem, solution.policy.to_frame()).value)


def test_tests_of_names_are_printed_flat_and_name_each_state_once():
    inner = Split("state", "a", Take("x"), Take("y"), ("a",))
    lines = lines_of(Split("state", "c", inner, Take("z"), ("a", "b", "c")), Wording())
    assert [" ".join(line.split()) for line in lines] == [
        "if state is 'a': take 'x'",
        "else if state is 'b' or 'c': take 'y'",
        "otherwise: take 'z'",
    ]


def test_a_share_of_a_fund_is_not_said_to_bring_it_to_a_level():
    space = Space(rm.examples.pension(top=200, horizon=2), None)
    assert str(space.policy(Bring("wealth", 30))) == "always shares 30 minus wealth"


def test_a_rule_uses_the_chance_that_a_limit_allows():
    """A rule that never runs out has a chance of 0, which even the normal approximation gets right."""
    model = rm.examples.warehouse(room=20, sales=3, fee=15).model
    problem = rm.Problem(model, minimize=COST.mean(), subject_to=LOST.chance(worse_than=0) <= 0.1, horizon=4, initial=0)
    by_hand = rm.evaluate(problem, lambda stock: 14 - stock if stock <= 5 else 0)
    assert by_hand.feasible
    assert rm.simplify(problem, leaves=2).value <= by_hand.value + 1e-9


def test_features_may_use_the_stage_and_plain_python(shop):
    features = {"cover": lambda stock, stage: stock / (4 - stage), "low": lambda stock: min(stock, 1)}
    space = Space(shop, features)
    policy = space.policy(Split("cover", 0.5, Split("low", 0, Take(2), Take(1)), Take(0)))
    assert [[policy.action(stock, stage=stage) for stock in range(4)] for stage in (0, 2, 3)] == [
        [2, 1, 1, 0],
        [2, 1, 0, 0],
        [2, 0, 0, 0],
    ]


def test_a_limit_that_no_rule_meets_is_reported_with_the_nearest():
    rows = {"state": [0, 0], "action": ["left", "right"], "next_state": [0, 0], "probability": [1, 1]}
    model = rm.Model.from_table(rows | {"cost": [1, 0], "lost": [0, 1]})
    problem = rm.Problem(
        model, minimize=COST.mean(), subject_to=[LOST.mean() <= 0.75, COST.mean() <= 0.5], horizon=1, initial=0
    )
    solution = rm.simplify(problem, leaves=2)
    assert (solution.status, solution.policy, solution.bound) == ("unknown", None, pytest.approx(0.25))
    assert [each.value for each in solution.constraints] == [1, 0]
    assert "The nearest has mean lost = 1, at most 0.75" in solution.message
    assert rm.simplify(replace(problem, subject_to=[LOST.mean() <= -1])).status == "infeasible"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"leaves": 0}, "leaves must be a whole number from 1"),
        ({"leaves": 2.5}, "not '2.5'"),
        ({"features": {"twice": lambda stok: 2 * stok}}, "'twice' names 'stok'.*Did you mean 'stock'"),
        (
            {"features": {"word": lambda stock: np.where(stock > 1, "a", "b")}},
            "'word' is 'b' in state '0'.*not a number",
        ),
        ({"features": {"share": lambda stock: 1 / stock}}, "'share' is 'inf' in state '0'"),
        ({"features": {"odd": lambda stock: stock.nothing}}, "'odd' failed where stock is '0'"),
        ({"features": {"few": [1, 2]}}, "'few' is a vector of the length 2, and there are 5 states"),
        ({"features": {"part": {0: 1}}}, "'part' has no value for the state '1'"),
        ({"features": {"stock": [1] * 5}}, "already a feature called 'stock'"),
        ({"features": ["stock"]}, "features must map"),
    ],
)
def test_bad_input_is_named(shop, arguments, words):
    with pytest.raises(rm.ProblemError, match=words):
        rm.simplify(shop, **arguments)


def test_a_saved_rule_comes_back_while_its_table_is_unchanged(shop, tmp_path):
    solution = rm.simplify(shop, leaves=2)
    solution.save(tmp_path)
    loaded = rm.load_policy(tmp_path)
    assert (loaded.to_dict(), str(loaded)) == (solution.policy.to_dict(), str(solution.policy))
    assert rm.evaluate(shop, loaded).value == solution.value

    table, rule = tmp_path / "policy.csv", tmp_path / "rule.json"
    table.write_text("state,action\n" + "".join(f"{state},0\n" for state in shop.model.states))
    with pytest.warns(UserWarning, match="has changed since"):
        assert not hasattr(rm.load_policy(tmp_path), "to_dict")
    for record, words in [({"format_version": 99}, "version"), ({"rule": {"if": "stock"}}, "damaged")]:
        solution.save(tmp_path)
        rule.write_text(json.dumps(json.loads(rule.read_text()) | record))
        with pytest.raises(rm.FileError, match=words):
            rm.load_policy(tmp_path)
    rm.solve(shop).save(tmp_path)
    assert not rule.exists()


def test_stopping_early_returns_the_best_so_far(shop, monkeypatch):
    assert "time limit" in rm.simplify(shop, time_limit=0).message
    grow = Growth.grow

    def interrupted(growth, leaves):
        if leaves == 2:
            signal.raise_signal(signal.SIGINT)
        grow(growth, leaves)

    monkeypatch.setattr(Growth, "grow", interrupted)
    solution = rm.simplify(shop, leaves=8)
    assert (solution.interrupted, solution.policy.describe()) == (True, "a rule with 1 leaf")


@pytest.mark.parametrize("changes", [{}, {"horizon": "infinite", "discount_rate": 0.1, "initial": 0}])
def test_rules_count_the_time_that_steps_take(changes):
    rows = [(x, "wait", min(x + 1, 3), 1, 4 - x, x * x) for x in range(4)] + [(x, "mend", 0, 1, 1, 5) for x in range(4)]
    columns = "state", "action", "next_state", "probability", "duration", "cost"
    model = rm.Model.from_table(dict(zip(columns, map(list, zip(*rows, strict=True)), strict=True)))
    problem = rm.Problem(model, **{"minimize": COST.mean(), "horizon": "average"} | changes)
    assert rm.simplify(problem, leaves=2).status == "optimal"


def test_a_problem_that_no_policy_can_meet_comes_back_infeasible(shop):
    assert rm.simplify(replace(shop, subject_to=[LOST.mean() <= -1]), leaves=1).status == "infeasible"
