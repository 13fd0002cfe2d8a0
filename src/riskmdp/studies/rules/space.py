"""The trees that a problem allows, and what each of them does."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Flags, Floats, Indices, owners
from riskmdp.errors import ProblemError
from riskmdp.model import Process
from riskmdp.model.process import NO_ACTION
from riskmdp.policies import MarkovPolicy, Policy, Rule
from riskmdp.policies.features import FeatureLike, features_of, names_of, tidy, variables_of
from riskmdp.policies.trees import Bring, Node, Split, Take, TreePolicy, Wording, grafted, numeric, walk
from riskmdp.problem import Problem

_KEPT_ENTRIES = 50_000_000  # of the choices of leaves
_MOST_LEVELS = 1_000_000  # sums of a feature and an action that are listed
_MOST_NAMES = 30  # states that a rule may tell apart by name; a test that lists more is not short
_ADDS = 0.2, 1.2  # the least and most that a unit of an action leaves in a feature that it adds to
_LEVEL_DIGITS = 12  # so that a level is 0.3, and not 0.1 + 0.2


class Menu:
    """The choices of the stages that have the same ones, numbered from the stage's first."""

    def __init__(self, process: Process, stage: int, numbers: Floats | None) -> None:
        choices = process.choices(stage)
        self.start, self.action = choices - choices[0], process.action[choices[0] : choices[-1]]
        self.deciding: Flags = self.action[self.start[:-1]] != NO_ACTION
        self._numbers = numbers
        self._scale = np.unique(numbers) if numbers is not None else np.arange(self.action.max() + 2.0)
        self.number = self.action * 1.0 if numbers is None else numbers[self.action]
        keys = owners(self.start) * (len(self._scale) + 1) + np.searchsorted(self._scale, self.number)
        self._order = np.argsort(keys, kind="stable").astype(np.int32)
        self._keys = keys[self._order]

    def serves(self, process: Process, stage: int) -> bool:
        choices = process.choices(stage)
        return np.array_equal(self.start, choices - choices[0]) and np.array_equal(
            self.action, process.action[choices[0] : choices[-1]]
        )

    def nearest(self, wanted: Floats | float) -> Indices:
        """Each state's choice whose number is nearest to this, the smaller on a tie."""
        keys = np.arange(len(self.deciding)) * (len(self._scale) + 1) + np.searchsorted(self._scale, wanted)
        place, first, last = np.searchsorted(self._keys, keys), self.start[:-1], self.start[1:] - 1
        below, above = self._order[np.clip(place - 1, first, last)], self._order[np.clip(place, first, last)]
        return np.where(abs(self.number[below] - wanted) <= abs(self.number[above] - wanted), below, above)

    def taking(self, action: int) -> Indices:
        """Each state's choice for this action. Where a name is not allowed, the complement ~c of some choice c."""
        if self._numbers is not None:
            return self.nearest(self._numbers[action])
        choice = self.nearest(action)
        return np.where((self.action[choice] == action) | ~self.deciding, choice, ~choice)


@dataclass(frozen=True, eq=False)
class ChoiceTable:
    """A policy without coins: for each stage, each state's choice on that stage's menu."""

    choices: list[Indices]
    misfits: int = 0  # places where the tree named an action that is not allowed, and another stands in

    @cached_property
    def digest(self) -> bytes:
        """The same for equal tables."""
        digest = hashlib.blake2b(digest_size=16)
        for stage, (last, choice) in enumerate(pairwise([self.choices[0][:0], *self.choices])):
            if choice is not last and not np.array_equal(choice, last):
                digest.update(stage.to_bytes(4) + choice.tobytes())
        return digest.digest()


class Space:
    """A problem's features and leaves. Each leaf's setting is one rung of a ladder, which a search can climb."""

    def __init__(self, problem: Problem, features: Mapping[str, FeatureLike] | None) -> None:
        self.problem, self.process = problem, (problem.reduction.by_decision or problem.reduction).process
        self.actions = problem.model.actions
        numbers = [numeric(action) for action in self.actions]
        self.numbers = None if None in numbers or len(set(numbers)) < len(numbers) else np.array(numbers, float)
        self._menus = [Menu(self.process, 0, self.numbers)]
        for stage in range(1, min(self.process.settled + 1, problem.stages or self.process.settled + 1)):
            last, same = self._menus[-1], self.process.block(stage) == self.process.block(stage - 1)
            self._menus.append(
                last if same or last.serves(self.process, stage) else Menu(self.process, stage, self.numbers)
            )
        self._deciding = deciding = np.any([menu.deciding for menu in self.menus], axis=0)
        if not deciding.any():
            raise ProblemError("Every state is absorbing, so there is nothing for a rule to decide.")
        self.stages = problem.stages or len(self._menus)  # that a tree's look-up table lists
        self.features = features_of(problem.model.states, deciding, problem.stages, features)
        order = np.arange(len(self.actions)) if self.numbers is None else np.argsort(self.numbers)
        self.takes = [Take(self.actions[action]) for action in order.tolist()]
        self._rungs = {take: rung for rung, take in enumerate(self.takes)}
        self.levels = {name: self._levels(name) for name in self._amounts()}
        unmoved = (name for name in self.levels if name not in (features or {}) and not self._is_moved(name))
        self._wording = Wording(tuple(self.actions.variables), tuple(unmoved))
        self.choice_of = lru_cache(max(_KEPT_ENTRIES // self.process.size, 64))(self._choice_of)

    @property
    def menus(self) -> list[Menu]:
        return list(dict.fromkeys(self._menus))

    @property
    def needs_names(self) -> bool:
        """Whether only their names tell the states apart, and they are few enough to list."""
        states, kept = self.problem.model.states, np.flatnonzero(self._deciding)
        if len(kept) > _MOST_NAMES or variables_of(states, kept):
            return False
        return len({str(states[state]) for state in kept.tolist()}) == len(kept)

    def add_names(self, table: Policy | None) -> None:
        """Let tests name states. Those where this `table` does the same are the easiest to name together."""
        self.features["state"] = names_of(self.problem.model.states, self._deciding, table)

    @cached_property
    def is_restricted(self) -> bool:
        """Whether a leaf can name an action that some state does not allow."""
        counts = (np.diff(menu.start)[menu.deciding] for menu in self.menus)
        return self.numbers is None and any((each < len(self.actions)).any() for each in counts)

    def menu(self, stage: int) -> Menu:
        return self._menus[min(stage, len(self._menus) - 1)]

    def table(self, tree: Node, stages: int) -> ChoiceTable:
        """Stages that no test tells apart share their array."""
        changes = np.zeros(stages, bool)
        changes[: len(self._menus)] = [
            menu is not last for last, menu in zip([None, *self._menus], self._menus[:stages], strict=False)
        ]
        for split in (node for _, node in walk(tree) if isinstance(node, Split)):
            if (feature := self.features[split.feature]).is_dated:
                holds = feature.rank <= feature.rank_of(split.at_most)
                changes[1:] |= (holds[1:] != holds[:-1]).any(axis=1)
        firsts, choices, misfits = np.flatnonzero(changes).tolist(), [], 0
        for first, stop in zip(firsts, [*firsts[1:], stages], strict=True):
            choice = self._follow(tree, first)
            if self.numbers is None and (unfit := choice < 0).any():
                choice, misfits = np.where(unfit, ~choice, choice), misfits + int(unfit.sum()) * (stop - first)
            choices += [choice] * (stop - first)
        return ChoiceTable(choices, misfits)

    def look_up_table(self, table: ChoiceTable) -> MarkovPolicy:
        rules = [Rule.taking(self.process, self.process.choices(0)[0] + table.choices[0])]
        for stage, choice in enumerate(table.choices[1:], 1):
            same = choice is table.choices[stage - 1]
            rules.append(rules[-1] if same else Rule.taking(self.process, self.process.choices(stage)[0] + choice))
        return MarkovPolicy.of(self.problem.reduction, rules)

    def policy(self, tree: Node) -> TreePolicy:
        return TreePolicy(self.look_up_table(self.table(tree, self.stages)), tree, self._wording)

    def plainest(self, tree: Node, stages: int) -> Node:
        """With an action in place of any level that only ever asks for the least action, the greatest, or none."""
        if self.numbers is None:
            return tree
        digest, idle = self.table(tree, stages).digest, self.actions[int(abs(self.numbers).argmin())]
        for route in [route for route, node in walk(tree) if isinstance(node, Bring)]:
            plainer = (grafted(tree, route, take) for take in (Take(idle), self.takes[0], self.takes[-1]))
            tree = next((x for x in plainer if self.table(x, stages).digest == digest), tree)
        return tree

    def ladder(self, node: Node) -> tuple[int, int]:
        """The node's rung, and how many there are. Actions that are names have no order, and so no ladder."""
        if isinstance(node, Split):
            feature = self.features[node.feature]
            return feature.rank_of(node.at_most), len(feature.values) - 1
        if isinstance(node, Bring):
            return int(np.searchsorted(self.levels[node.feature], node.level)), len(self.levels[node.feature])
        assert isinstance(node, Take)
        return (0, 1) if self.numbers is None else (self._rungs[node], len(self.takes))

    def at_rung(self, node: Node, rung: int) -> Node:
        if isinstance(node, Split):
            return self.features[node.feature].split(rung, node.then, node.otherwise)
        return (
            Bring(node.feature, self.levels[node.feature][rung].item()) if isinstance(node, Bring) else self.takes[rung]
        )

    def amount(self, name: str) -> NDArray[Any]:
        """By state, a feature that a leaf can bring to a level."""
        return np.asarray(self.features[name].values[self.features[name].rank[0]])

    def _amounts(self) -> list[str]:
        usable = (x for x in self.features.values() if not (x.is_text or x.is_dated) and len(x.values) > 1)
        return [] if self.numbers is None else [feature.name for feature in usable]

    def _is_moved(self, name: str) -> bool:
        """Whether the action adds to this feature, as an order does to a stock, by regression within each state.

        It must do so where the feature is least too, which a share of a fund that is put at risk does not.
        """
        now, menu = self.process.at(0), self.menu(0)
        following = np.add.reduceat(now.probability * self.amount(name)[now.next_state], now.law_start[:-1])[now.law]
        counts = np.diff(menu.start)
        number = menu.number - np.repeat(np.add.reduceat(menu.number, menu.start[:-1]) / counts, counts)
        least = np.repeat(self.amount(name) == self.amount(name).min(), counts)
        return all(_ADDS[0] * (x @ x) <= x @ following <= _ADDS[1] * (x @ x) for x in (number, number * least))

    def _levels(self, name: str) -> NDArray[Any]:
        assert self.numbers is not None
        values = self.features[name].values
        spaced = values[:: len(values) * len(self.numbers) // _MOST_LEVELS + 1]
        sums = np.unique(np.add.outer(spaced, self.numbers))
        return tidy(np.unique([float(f"{level:.{_LEVEL_DIGITS}g}") for level in sums.tolist()]))

    def _choice_of(self, menu: Menu, leaf: Node) -> Indices:
        if isinstance(leaf, Bring):
            return menu.nearest(leaf.level - self.amount(leaf.feature))
        assert isinstance(leaf, Take)
        action = self.actions.find(leaf.action)
        assert action is not None
        return menu.taking(action)

    def _follow(self, node: Node, stage: int) -> Indices:
        if not isinstance(node, Split):
            return self.choice_of(self.menu(stage), node)
        feature = self.features[node.feature]
        holds = feature.at(stage, slice(None)) <= feature.rank_of(node.at_most)
        if not holds.ndim:
            return self._follow(node.then if holds else node.otherwise, stage)
        return np.where(holds, self._follow(node.then, stage), self._follow(node.otherwise, stage))
