"""The policy in words says only what is true of the table."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import riskmdp as rm
from riskmdp.errors import PolicyError
from riskmdp.formats.table import Table
from riskmdp.policies.tables import policy_of_table
from riskmdp.policies.words import in_words


def table(*rules):
    """Each rule maps states to an action, or to a dict of their chances."""
    rows = [
        (stage, state, action, chance)
        for stage, rule in enumerate(rules)
        for state, decision in rule.items()
        for action, chance in (decision if isinstance(decision, dict) else {decision: 1.0}).items()
    ]
    frame = pd.DataFrame(rows, columns=["stage", "state", "action", "probability"])
    return policy_of_table(Table.of(frame, "the policy", PolicyError))


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (
            {day: "maintain" if day >= 5 else "produce" for day in range(21)},
            ["if state <= 4: take 'produce'", "otherwise:     take 'maintain'"],
        ),
        (
            {stock: max(3 - stock, 0) for stock in range(6)},
            ["if state <= 3: bring state to 3", "otherwise:     take 0"],
        ),
        ({0: 1, 1: 0}, ["if state <= 0: take 1", "otherwise:     take 0"]),
        (
            {"a": "go", "b": "go", "c": "go", "<d>": "stop"},
            ["if state is '<d>': take 'stop'", "otherwise:         take 'go'"],
        ),
        ({"a": {"x": 0.25, "y": 0.75}}, ["always take 'x' with a chance of about 0.25, else take 'y'"]),
    ],
)
def test_simple_rules(rule, words):
    assert in_words(table(rule)) == words


def test_a_table_with_no_pattern_gets_no_words():
    assert in_words(table({state: state * state % 7 for state in range(40)})) == []


def test_a_rule_that_holds_for_most_stages_is_told_and_the_rest_is_left_to_the_table():
    usual, last = {x: int(x > 20) for x in range(40)}, {x: x * x % 7 + 2 for x in range(40)}
    assert in_words(table(*[usual] * 9, last), 10) == [
        "if stage > 8:        see the table",
        "else if state <= 20: take 0",
        "otherwise:           take 1",
    ]


def test_words_use_the_names_of_the_variables():
    model = rm.Model.from_dynamics(
        states={"stock": range(8), "sky": ["sun", "rain"]},
        actions={"order": range(8)},
        noise={"nothing": [0]},
        probability=lambda nothing: 1 + nothing,
        step=lambda stock, sky, order: {"cost": abs(order - np.where(sky == "rain", np.maximum(5 - stock, 0), 0))},
    )
    solution = rm.solve(rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon=1))
    assert in_words(solution.policy, 1) == [
        "if sky is 'rain':",
        "    if stock <= 5: bring stock to 5",
        "    otherwise:     order 0",
        "otherwise:         order 0",
    ]


def read(lines, known):
    """What a reader of these lines does; None if sent to the table."""
    skipping = None
    for line in lines:
        depth = len(line) - len(line.lstrip())
        if skipping is not None and depth > skipping:
            continue
        test, deed = re.fullmatch(r" *(always |otherwise:|(?:else )?if .*?:) *(.*)", line).groups()
        found = re.search(r"(\w+) (<=|>) (\d+)", test)
        skipping = depth if found and (known[found[1]] <= int(found[3])) != (found[2] == "<=") else None
        if deed and skipping is None:
            number = None if "table" in deed else int(deed.split()[-1])
            return number - known["state"] if deed.startswith("bring") else number
    raise AssertionError("No line applies.")


@settings(max_examples=150)
@given(st.data(), st.sets(st.integers(0, 11), min_size=1, max_size=8), st.integers(1, 9))
def test_a_reader_who_follows_the_words_follows_the_table(data, states, stages):
    def rule():
        level, edge = data.draw(st.tuples(st.integers(0, 6), st.integers(0, 6)))
        odd = data.draw(st.dictionaries(st.sampled_from(sorted(states)), st.sampled_from([0, 1, 2, None]), max_size=2))
        whole = {x: max(level - x, 0) if x < edge else 0 for x in states} | odd
        return {x: action for x, action in whole.items() if action is not None} or {min(states): 0}

    rules = [rule() for _ in range(stages)]
    rules += rules[-1:] * data.draw(st.sampled_from([0, 1, 12]))
    if lines := in_words(table(*rules), len(rules)):
        for stage, each in enumerate(rules):
            for state, action in each.items():
                told = read(lines, {"stage": stage, "state": state})
                assert told == action or (told is None and "see the table" in "".join(lines))
