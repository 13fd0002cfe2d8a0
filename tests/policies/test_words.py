"""The policy in words says only what is true of the table."""

import re

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
            "take 'produce' in states 0 to 4; take 'maintain' from state 5 up",
        ),
        (
            {stock: max(3 - stock, 0) for stock in range(6)},
            "top up to 3 (take 3 minus the state) in states 0 to 2; take 0 from state 3 up",
        ),
        (
            {"a": "go", "b": "go", "c": "go", "<d>": "stop"},
            "take 'stop' in state '<d>'; take 'go' in every other state",
        ),
        ({"a": {"x": 0.25, "y": 0.75}}, "take 'x' with a chance of about 0.25, else 'y', in every state"),
    ],
)
def test_simple_rules(rule, words):
    assert in_words(table(rule)) == [f"At every stage: {words}."]


def test_a_table_with_no_pattern_gets_no_words():
    assert in_words(table({state: state * state % 7 for state in range(40)})) == []


def span(text, noun, every):
    """The stages or states that a phrase speaks of."""
    if found := re.search(rf"{noun}s (\d+) to (\d+)", text):
        return [x for x in every if int(found[1]) <= x <= int(found[2])]
    if found := re.search(rf"from {noun} (\d+) (on|up)", text, re.IGNORECASE):
        return [x for x in every if x >= int(found[1])]
    if found := re.search(rf"{noun}s? (\d+((, | and )\d+)*)", text):
        return [int(x) for x in re.findall(r"\d+", found[1])]
    assert re.search(f"every (other )?{noun}", text)
    return list(every)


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
    lines, told = in_words(table(*rules), len(rules)), {}
    for line in lines:
        if same := re.match("The rule is the same (.*)", line):
            first, *others = (rules[stage] for stage in span(same[1], "stage", range(len(rules))))
            assert all(other == first for other in others)
        head, _, clauses = line.partition(": ")
        said = {}
        for clause in filter(None, clauses.split("; ")):
            level = re.match(r"top up to (\d+) \(.*?\)", clause)
            phrase = f"{head} {clause[level.end() :] if level else clause}"
            for stage in span(phrase, "stage", range(len(rules))):
                for state in span(phrase, "state", {x for each in rules for x in each}):
                    action = int(level[1]) - state if level else int(clause.split()[1])
                    assert "other" in clause or (stage, state) not in said
                    said.setdefault((stage, state), action)
        assert all(rules[stage].get(state) == action for (stage, state), action in said.items())
        told |= said
    if lines and "see the table" not in lines[-1]:
        assert len(told) == sum(map(len, rules))
