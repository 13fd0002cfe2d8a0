"""A policy in words. A look-up table is read as the short rule that is exactly true of it, if there is one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Floats, Integers
from riskmdp.model.process import NO_ACTION
from riskmdp.policies.features import STAGE, Feature, tidy, variables_of
from riskmdp.policies.markov import MarkovPolicy, Rule
from riskmdp.policies.policy import Policy
from riskmdp.policies.trees import (
    Bring,
    Node,
    Remark,
    Split,
    Take,
    TreePolicy,
    Wording,
    count_leaves,
    deed,
    lines_of,
    numeric,
)

SEE_THE_TABLE = "see the table"

_UNTOLD, _UNCHANGING = NO_ACTION - 1, NO_ACTION - 2  # decisions that stand for a part that is left to the table
_MOST_LEAVES = 10
_LEAST_TOLD = 0.25  # of the states at some stage; words for fewer would only distract
_MOST_NAMED = 6  # states in a test
_MOST_STATES = 100_000
_MOST_ENTRIES = 2_000_000
_FEWEST_BROUGHT = 3  # distinct actions; two that add up with the state to one level are a coincidence


def in_words(policy: Policy, stages: int | None = None) -> list[str]:
    """A few lines, or none if the policy is not that simple. `stages` is the horizon, if it has an end."""
    if isinstance(policy, TreePolicy):
        return lines_of(policy.tree, policy.wording)
    if not isinstance(policy, MarkovPolicy) or len(policy.states) > _MOST_STATES:
        return []
    rules = policy.rules[:stages]
    firsts = [stage for stage, rule in enumerate(rules) if not stage or rule is not rules[stage - 1]]
    if len(firsts) * len(policy.states) > _MOST_ENTRIES:
        return []
    reader = _Reader(policy)
    table = np.array([reader.decisions(rules[stage]) for stage in firsts])
    lengths = np.diff([*firsts, stages or np.inf])
    for told in _parts(table, lengths):
        said = ((told >= 0) | (told == _UNCHANGING)).sum(axis=1)
        if (said > _LEAST_TOLD * (told != NO_ACTION).sum(axis=1)).any():
            tree = reader.tree(
                _DecisionGrid.of(policy, told, np.array([*firsts[1:], firsts[-1] + 1]) - 1), _MOST_LEAVES, 2
            )
            if tree is not None:
                return lines_of(tree, reader.wording)
    return []


def _parts(table: Integers, lengths: Floats) -> Iterator[Integers]:
    """The whole table. Then the states whose decision never changes, and the stages of a rule that holds for most."""
    yield table
    if len(table) > 1:
        usual = (lengths >= max(2, lengths.sum() / 2))[:, None]
        steady, vacant = (table == table[0]).all(axis=0), table == NO_ACTION
        for told in (usual | steady, usual, steady) if usual.any() else (steady,):
            yield np.where(told | vacant, table, _UNTOLD)
        yield np.where(vacant, table, np.where(usual, _UNCHANGING, _UNTOLD))


class _Dimension(NamedTuple):
    name: str
    values: NDArray[Any]  # for the stage, the last of each run of stages that share a rule
    is_amount: bool  # whether a leaf can bring it to a level


@dataclass(frozen=True, eq=False)
class _DecisionGrid:
    """Decisions on a grid, with an axis for the stage and for each variable."""

    decisions: Integers
    axes: tuple[_Dimension, ...]
    free: frozenset[int]  # the axes that no test above has used

    @classmethod
    def of(cls, policy: MarkovPolicy, table: Integers, last_stages: Integers) -> "_DecisionGrid":
        kept = np.flatnonzero((table != NO_ACTION).any(axis=0))
        variables = variables_of(policy.states, kept) or {
            "state": np.array([str(policy.states[x]) for x in kept.tolist()])
        }
        features = [Feature.of(name, values) for name, values in variables.items()]
        grid = np.full((len(table), *(len(feature.values) for feature in features)), NO_ACTION)
        grid[:, *(feature.rank[0] for feature in features)] = table[:, kept]
        axes = _Dimension(STAGE, last_stages, False), *(_Dimension(x.name, x.values, not x.is_text) for x in features)
        return cls(grid, axes, frozenset(range(grid.ndim)))

    def part(self, axis: int, places: Integers) -> "_DecisionGrid":
        axes = list(self.axes)
        axes[axis] = axes[axis]._replace(values=axes[axis].values[places])
        return _DecisionGrid(self.decisions.take(places, axis), tuple(axes), self.free - {axis})

    def slices(self, axis: int, grid: NDArray[Any]) -> NDArray[Any]:
        """A row of this grid for each value on the axis."""
        return np.moveaxis(grid, axis, 0).reshape(grid.shape[axis], -1)


class _Reader:
    """A decision is an action's position, NO_ACTION, or past the actions, one particular lottery over them."""

    def __init__(self, policy: MarkovPolicy) -> None:
        self._actions, self._lotteries = policy.actions, dict[tuple[tuple[int, float], ...], int]()
        self.wording = Wording(tuple(policy.actions.variables))
        self._ended = [policy.locate(state) for state in policy.absorbing]
        numbers = [numeric(action) for action in policy.actions]
        self._numbers = None if None in numbers else np.array([*numbers, np.nan])

    def decisions(self, rule: Rule) -> Integers:
        used = (rule.action != NO_ACTION) & (rule.chance > 0)
        decisions = np.where(used, rule.action, NO_ACTION).max(axis=1)
        for state in np.flatnonzero(used.sum(axis=1) > 1):
            entries = zip(*(each[state, used[state]].tolist() for each in (rule.action, rule.chance)), strict=True)
            lottery = self._lotteries.setdefault(tuple(sorted(entries)), len(self._lotteries))
            decisions[state] = len(self._actions) + lottery
        decisions[self._ended] = NO_ACTION
        return np.asarray(decisions)

    def tree(self, block: _DecisionGrid, room: int, tries: int = 1) -> Node | None:
        """With at most `room` leaves. The axes that fall into the fewest runs are tried."""
        readings = list(self._readings(block))
        for axis, reading in readings:
            if _extent(*_ends(reading.reshape(1, -1), block.decisions.reshape(1, -1))):
                if axis is None:
                    return self._leaf(int(block.decisions[block.decisions != NO_ACTION][0]))
                if len(np.unique(block.decisions[block.decisions >= 0])) >= _FEWEST_BROUGHT:
                    return Bring(block.axes[axis].name, tidy(reading[block.decisions >= 0][:1])[0].item())
        cuts = [(runs, axis) for axis in sorted(block.free) if (runs := _runs(block, axis, readings, room))]
        cuts.sort(key=lambda cut: len(cut[0]))
        trees = [tree for runs, axis in cuts[:tries] if (tree := self._chain(block, axis, runs, room))]
        return min(trees, key=count_leaves, default=None)

    def _chain(self, block: _DecisionGrid, axis: int, runs: list[Integers], room: int) -> Node | None:
        """A test for each run but the last."""
        tree, (name, values, _) = None, block.axes[axis]
        for waiting, run in reversed(list(enumerate(runs))):
            if (branch := self.tree(block.part(axis, run), room - waiting)) is None:
                return None
            room -= count_leaves(branch)
            among = tuple(values[run].tolist()) if values.dtype.kind == "U" else ()
            tree = branch if tree in (None, branch) else Split(name, values[run[-1]].item(), branch, tree, among)
        return tree

    def _readings(self, block: _DecisionGrid) -> Iterator[tuple[int | None, Floats]]:
        """Grids that are constant wherever one leaf holds: the decision, and each amount plus the action."""
        yield None, block.decisions.astype(float)
        if self._numbers is not None:
            taken = self._numbers[np.clip(block.decisions, -1, len(self._actions))]
            for axis, (_, values, is_amount) in enumerate(block.axes):
                if is_amount and len(values) >= _FEWEST_BROUGHT:
                    yield axis, taken + values.reshape(-1, *[1] * (taken.ndim - axis - 1))

    def _leaf(self, decision: int) -> Node:
        if decision < 0:
            return Remark(SEE_THE_TABLE + ", which stays the same" * (decision == _UNCHANGING))
        if decision < len(self._actions):
            return Take(self._actions[decision])
        lottery = sorted(list(self._lotteries)[decision - len(self._actions)], key=lambda pair: pair[1])
        *others, last = (deed(Take(self._actions[action]), self.wording) for action, _ in lottery)
        chances = (f"{x} with a chance of about {chance:.3g}" for x, (_, chance) in zip(others, lottery, strict=False))
        return Remark(f"{', '.join(chances)}, else {last}")


def _runs(block: _DecisionGrid, axis: int, readings: list[tuple[int | None, Floats]], most: int) -> list[Integers]:
    """The axis in from 2 to `most` pieces, each of equal slices or of one leaf; or no pieces, if that cannot be."""
    slices = block.slices(axis, block.decisions)
    present = np.flatnonzero((slices != NO_ACTION).any(axis=1))
    slices, runs = slices[present], list[Integers]()
    if block.axes[axis].values.dtype.kind == "U":  # names have no order; the commonest goes last, unnamed
        groups: dict[bytes, list[int]] = {}
        for place, row in zip(present.tolist(), slices, strict=True):
            groups.setdefault(row.tobytes(), []).append(place)
        runs = [np.array(group) for group in sorted(groups.values(), key=len)]
        return runs if 2 <= len(runs) <= most and len(runs[-2]) <= _MOST_NAMED else []
    repeats = np.append(0, np.cumsum((slices[1:] != slices[:-1]).any(axis=1))) * 1.0
    ends = [(repeats, repeats), *(_ends(block.slices(axis, reading)[present], slices) for _, reading in readings)]
    first = 0
    while first < len(present) and len(runs) < most:
        same, taken, *brought = (_extent(low[first:], high[first:]) for low, high in ends)
        lengths = (x for x in brought if len(np.unique(repeats[first : first + x])) >= _FEWEST_BROUGHT)
        length = max(same, taken, *lengths)
        runs.append(present[first : first + length])
        first += length
    return runs if first == len(present) and len(runs) > 1 else []


def _ends(rows: Floats, decisions: Integers) -> tuple[Floats, Floats]:
    """The least and the greatest of each row, where something is decided."""
    decided = decisions != NO_ACTION
    return rows.min(axis=1, where=decided, initial=np.inf), rows.max(axis=1, where=decided, initial=-np.inf)


def _extent(low: Floats, high: Floats) -> int:
    """How many of the first rows hold nothing but one number."""
    return int(np.append((low == low[0]) & (high == low[0]), False).argmin())
