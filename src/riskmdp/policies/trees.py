"""Decision trees: as data, as plain lines, and as policies."""

import math
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from riskmdp.policies.markov import MarkovPolicy
from riskmdp.text import printable, quote

_NUMERAL = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?(e[-+]?[0-9]{1,2})?")  # 007 is a name
_ALIGNED = 40  # letters; a longer condition does not push the other lines' actions to the right


@dataclass(frozen=True)
class Take:
    """A leaf that wants one action."""

    action: Hashable


@dataclass(frozen=True)
class Bring:
    """A leaf that wants the action `level` − `feature`."""

    feature: str
    level: float


@dataclass(frozen=True)
class Remark:
    """A leaf that is only read, and never run: a lottery, or a part of a table that has no pattern."""

    text: str


@dataclass(frozen=True)
class Split:
    """`then` holds where the feature is at most `at_most`; or for text, where it is `among` some values."""

    feature: str
    at_most: float | str
    then: "Node"
    otherwise: "Node"
    among: tuple[str, ...] = ()  # for a feature of text, the values for which `then` holds


Node: TypeAlias = Take | Bring | Remark | Split
Route: TypeAlias = tuple[bool, ...]  # from the root to a node: True for `then`


class Wording(NamedTuple):
    """What it takes to say a leaf in the user's own words."""

    action_variables: tuple[str, ...] = ()
    unmoved: tuple[str, ...] = ()  # features that the action does not add to, so that "bring" would mislead


def numeric(label: object) -> float | None:
    """The number that a label is, or that its text spells, since labels from a file are text."""
    if not (found := _NUMERAL.fullmatch(str(label))):
        return None
    return float(found[0]) if found[2] or found[3] else int(found[0])


def walk(tree: Node, route: Route = ()) -> Iterator[tuple[Route, Node]]:
    """Every node, before those under it."""
    yield route, tree
    if isinstance(tree, Split):
        yield from walk(tree.then, (*route, True))
        yield from walk(tree.otherwise, (*route, False))


def count_leaves(tree: Node) -> int:
    return count_leaves(tree.then) + count_leaves(tree.otherwise) if isinstance(tree, Split) else 1


def node_at(tree: Node, route: Route) -> Node:
    for then in route:
        assert isinstance(tree, Split)
        tree = tree.then if then else tree.otherwise
    return tree


def grafted(tree: Node, route: Route, branch: Node) -> Node:
    """The tree with `branch` in place of the node at `route`."""
    if not route:
        return branch
    assert isinstance(tree, Split)
    if route[0]:
        return replace(tree, then=grafted(tree.then, route[1:], branch))
    return replace(tree, otherwise=grafted(tree.otherwise, route[1:], branch))


def lines_of(tree: Node, wording: Wording) -> list[str]:
    """A line for each leaf."""
    if not isinstance(tree, Split):
        return [f"always {deed(tree, wording)}"]
    rows = list(_rows(tree, ""))
    width = max((len(test) for test, leaf in rows if leaf and len(test) <= _ALIGNED), default=0)
    return [f"{test:<{width}} {deed(leaf, wording)}" if leaf else test for test, leaf in rows]


def deed(leaf: Node, wording: Wording) -> str:
    """What a leaf says to do."""
    names = [printable(name) for name in wording.action_variables]
    verb = names[0] if len(names) == 1 else "take"
    if isinstance(leaf, Bring):
        feature, level = printable(leaf.feature), _shown(leaf.level)
        return f"{verb} {level} minus {feature}" if leaf.feature in wording.unmoved else f"bring {feature} to {level}"
    if isinstance(leaf, Remark):
        return leaf.text
    assert isinstance(leaf, Take)
    if len(names) > 1 and isinstance(leaf.action, tuple):
        return ", ".join(f"{name} {_shown(value)}" for name, value in zip(names, leaf.action, strict=False))
    return f"{verb} {_shown(leaf.action)}"


def leaves_in_words(leaves: int) -> str:
    return f"{leaves} {'leaf' if leaves == 1 else 'leaves'}"


def _rows(tree: Node, indent: str) -> Iterator[tuple[str, Node | None]]:
    """Each test and its leaf; or no leaf, where further tests follow it, indented."""
    word, named = "if", set[tuple[str, str]]()
    while isinstance(tree, Split):
        while isinstance(inner := tree.then, Split) and _narrows(inner, tree):  # ask it first, and save an indentation
            tree = replace(inner, otherwise=replace(tree, then=inner.otherwise))
        if fresh := tuple(x for x in tree.among if (tree.feature, x) not in named):  # an earlier line took the others
            named.update((tree.feature, x) for x in fresh)
            tree = replace(tree, among=fresh)
        test, near, far = _test(tree)
        yield f"{indent}{word} {test}:", None if isinstance(near, Split) else near
        if isinstance(near, Split):
            yield from _rows(near, indent + "    ")
        word, tree = "else if", far
    yield f"{indent}otherwise:", tree


def _narrows(inner: Split, outer: Split) -> bool:
    """Whether one test names only some of the values that another does."""
    return inner.feature == outer.feature and set() < set(inner.among) < set(outer.among)


def _test(split: Split) -> tuple[str, Node, Node]:
    """The test, and the branches for yes and no. It is turned round where that saves a level of indentation."""
    name = printable(split.feature)
    if split.among:
        *others, last = map(quote, split.among)
        return f"{name} is {' or '.join(filter(None, [', '.join(others), last]))}", split.then, split.otherwise
    if isinstance(split.then, Split) and not isinstance(split.otherwise, Split):
        return f"{name} > {_shown(split.at_most)}", split.otherwise, split.then
    return f"{name} <= {_shown(split.at_most)}", split.then, split.otherwise


def _shown(label: object) -> str:
    """Numbers keep every digit, since a rounded threshold would be another rule."""
    if isinstance(label, bool):
        return str(label)
    return quote(label) if numeric(label) is None else str(label).removesuffix(".0")


def tree_to_dict(tree: Node) -> dict[str, Any]:
    if isinstance(tree, Split):
        test = {"if": tree.feature, "at_most": tree.at_most} | ({"among": list(tree.among)} if tree.among else {})
        return test | {"then": tree_to_dict(tree.then), "else": tree_to_dict(tree.otherwise)}
    assert not isinstance(tree, Remark)
    return {"action": tree.action} if isinstance(tree, Take) else {"bring": tree.feature, "to": tree.level}


def tree_from_dict(entry: Mapping[str, Any]) -> Node:
    """From JSON, which has lists for tuples. Raises KeyError, TypeError or ValueError if it is no tree."""
    if "if" in entry:
        among = tuple(map(str, entry.get("among", ())))
        at_most = str(entry["at_most"]) if among else _finite(entry["at_most"])
        return Split(str(entry["if"]), at_most, tree_from_dict(entry["then"]), tree_from_dict(entry["else"]), among)
    if "bring" in entry:
        return Bring(str(entry["bring"]), _finite(entry["to"]))
    return Take(tuple(entry["action"]) if isinstance(entry["action"], list) else entry["action"])


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError(number)
    return number


class TreePolicy(MarkovPolicy):
    """A short rule, together with the look-up table that it spells out. `print` shows the rule."""

    def __init__(self, table: MarkovPolicy, tree: Node, wording: Wording) -> None:
        super().__init__(table.states, table.actions, table.rules, table._absorbing)
        self.tree, self.wording = tree, wording

    def to_dict(self) -> dict[str, Any]:
        """The rule as nested dicts.

        A test is ``{"if": feature, "at_most": x, "then": ..., "else": ...}``. A leaf is ``{"action": label}``, or
        ``{"bring": feature, "to": level}``, which wants the action level − feature. For example::

            {"if": "stock", "at_most": 43, "then": {"bring": "stock", "to": 128}, "else": {"action": 0}}
        """
        return tree_to_dict(self.tree)

    def describe(self) -> str:
        return f"a rule with {leaves_in_words(count_leaves(self.tree))}"

    def __str__(self) -> str:
        return "\n".join(lines_of(self.tree, self.wording))
