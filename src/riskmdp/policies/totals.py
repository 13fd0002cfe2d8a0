"""The compact policy that keeps the total so far: running it, storing it, and binding it to a model."""

import math
from bisect import bisect_left
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskmdp import limits
from riskmdp.arrays import Floats, Indices, Offsets, members, offsets, owners
from riskmdp.channels import Channel
from riskmdp.criteria import Term
from riskmdp.criteria.reduction import Reduction
from riskmdp.criteria.steps import step_amounts
from riskmdp.errors import PolicyError
from riskmdp.measures import Mean
from riskmdp.model import Model, Process
from riskmdp.model.process import NO_ACTION
from riskmdp.policies.chain import Chain
from riskmdp.policies.memory import MemoryPolicy, PolicyLabels, labels_of, read_shared, require
from riskmdp.policies.plans import IDLE, Plan
from riskmdp.policies.policy import Agent
from riskmdp.policies.tallies import LONGEST_STEP, Accrual, Lookup, Meter, Tallying, choices_of
from riskmdp.text import count, listing, quote

_MOST_KNOWN = 4_000_000  # outcomes that are looked through, for the steps whose signals go without saying


class Known(NamedTuple):
    """The steps whose signals follow from the state, the action and the next state, which make up a key."""

    keys: Offsets  # (steps,) rising
    amounts: Floats  # (steps, columns)


class TotalsPolicy(MemoryPolicy):
    """Tosses one coin at the start. Each branch then acts on the stage, the state and the total so far."""

    kind, format_version = "totals", 2  # version 1 of policy.npz holds only controllers

    def __init__(self, labels: PolicyLabels, branches: Sequence[Tallying], weights: Floats, known: Known) -> None:
        """The branches keep the same columns."""
        super().__init__(labels, weights)
        self._branches, self._known = branches, known
        self.columns = branches[0].meter.columns

    @classmethod
    def of(cls, reduction: Reduction, branches: Sequence[Tallying], weights: Floats) -> "TotalsPolicy":
        """Label the branches that a solver wrote for the problem's process."""
        model, process, states = reduction.model, reduction.process, np.arange(len(reduction.model.states))
        known = _known(model, process, branches, signals_of(model, process, branches[0].meter.columns))
        labelled = [_renumbered(each, states, np.arange(len(model.actions))) for each in branches]
        return cls(labels_of(reduction), labelled, weights, known)

    def start(self, state: Hashable, seed: int | np.random.Generator | None = 0) -> Agent:
        return _TallyAgent(self, self._branches[self._tossed(seed)], state)

    def describe(self) -> str:
        entries = count(sum(len(lookup.until) for each in self._branches for lookup in each.lookups), "range")
        names = listing(dict.fromkeys(name for column in self.columns for name in column if name))
        return f"a table by stage, state and the total of {names} so far, of {entries}{self._toss_in_words}"

    def branches(self, model: Model, process: Process) -> list[Tallying]:
        """In the numbering of this process. Labels are matched by look-up."""
        states = np.append(model.states.positions_in(self.states), np.int32(-1))[: process.size]
        return [_renumbered(each, states, self.actions.positions_in(model.actions)) for each in self._branches]

    def bind(self, model: Model, process: Process) -> Chain:
        branches, signals = self.branches(model, process), signals_of(model, process, self.columns)
        limits.require("rows", self.edges(process), "The number of arrows in this policy, spelled out as a graph,")
        plans = [each.plan(process, signals) for each in branches]
        return Plan.joined(plans, self.weights).chain(process)

    def edges(self, process: Process) -> int:
        """About how many its chain has."""
        return int(sum(each.nodes for each in self._branches) * np.diff(process.at(0).law_start).mean())

    def write(self, path: Path) -> None:
        arrays = {f"known_{name}": array for name, array in self._known._asdict().items()}
        for number, branch in enumerate(self._branches):
            parts = dict(zip(Lookup._fields, map(np.concatenate, zip(*branch.lookups, strict=True)), strict=True))
            parts |= {"weights": branch.meter.weights, "biases": branch.meter.biases}
            parts["tail"] = np.array(branch.tail, np.int32).reshape(-1, len(self.states))
            arrays |= {f"{name}_{number}": array for name, array in parts.items()}
        self._write(path, {"columns": self.columns}, arrays)

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> "TotalsPolicy":
        """The inverse of `write`. Arrays that do not fit together raise IndexError, KeyError or ValueError."""
        (states, actions, absorbing), weights = read_shared(header, arrays)
        columns = tuple(Accrual(*each) for each in header["columns"])
        known = Known(_whole(arrays["known_keys"]), arrays["known_amounts"].astype(np.float64))
        branches = []
        for number in range(len(weights)):
            own = {name: arrays[f"{name}_{number}"] for name in (*Lookup._fields, "weights", "biases", "tail")}
            branches.append(_restored(own, columns, len(states), len(actions)))
        require(known.amounts.shape == (len(known.keys), len(columns)) and (np.diff(known.keys) > 0).all())
        require(all(isinstance(name, str | None) for column in columns for name in column))
        return cls((states, actions, absorbing), branches, weights, known)


class _TallyAgent(Agent):
    """`Tallying.decisions` and `steps` for one run, from the signals that it is told and with no model."""

    def __init__(self, policy: TotalsPolicy, branch: Tallying, state: Hashable) -> None:
        super().__init__(state)
        self._policy, self._branch, self._position = policy, branch, policy.locate(state)
        self._tally, self._action, self._sure = int(branch.lookups[0].low[self._position]), NO_ACTION, 0.0

    def _decide(self) -> Hashable | None:
        branch, state, later = self._branch, self._position, self.stage - len(self._branch.lookups)
        self._action = NO_ACTION
        if state in self._policy._absorbing:
            return None
        if later < 0:
            lookup = branch.lookups[self.stage]
            self._tally = min(max(self._tally, int(lookup.low[state])), int(lookup.high[state]))
            entry = bisect_left(lookup.until, self._tally, lookup.start[state], lookup.start[state + 1])
            self._action, self._sure = int(lookup.action[entry]), float(lookup.sure[entry])
        elif branch.tail:
            self._action = int(branch.tail[min(later, len(branch.tail) - 1)][state])
        if self._action == NO_ACTION:
            raise PolicyError(f"The policy has no action for state {quote(self.state)} at stage {self.stage}.")
        return self._policy.actions[self._action]

    def _remember(self, next_state: Hashable, signals: Mapping[str, float]) -> None:
        following, meter = self._policy.locate(next_state), self._branch.meter
        if self._action != NO_ACTION and self.stage + 1 < len(self._branch.lookups):
            amounts = zip(meter.weights[self.stage].tolist(), self._amounts(following, signals), strict=True)
            drawn = sum(weight * amount for weight, amount in amounts) - self._sure
            for part, bias in zip((self._sure, drawn), meter.biases[self.stage].tolist(), strict=True):
                self._tally += math.floor(min(max(part + bias, -LONGEST_STEP), LONGEST_STEP))
        self._position = following

    def _amounts(self, following: int, signals: Mapping[str, float]) -> list[float]:
        policy = self._policy
        needed = [name for own, rate in policy.columns for name in (own, rate, rate and "duration") if name]
        if all(name in signals for name in needed):
            for name in needed:
                if not (isinstance(signals[name], Real) and math.isfinite(signals[name])):
                    raise PolicyError(f"The signal {quote(name)} must be a finite number, not {quote(signals[name])}.")
            return [
                (signals[own] if own else 0) + (signals[rate] * signals["duration"] if rate else 0)
                for own, rate in policy.columns
            ]
        key = (self._position * len(policy.actions) + self._action) * len(policy.states) + following
        place = policy._known.keys.searchsorted(key)
        if key not in policy._known.keys[place : place + 1]:
            missing = listing(name for name in needed if name not in signals)
            raise PolicyError(
                f"This policy keeps the total so far. To tell it this step's, pass signals with {missing}."
            )
        return list(policy._known.amounts[place])


def signals_of(model: Model, process: Process, columns: Sequence[Accrual]) -> list[Channel]:
    """A channel for each column, of which only the amounts count."""
    signals, nothing = [], np.zeros(process.size)
    for name, per_time in columns:
        sure, drawn = step_amounts(model, Term(Mean(), name, per_time=per_time))
        signals.append(Channel(0.0, 1.0, process.lift(drawn), nothing, nothing, sure=process.lift_sure(sure)))
    return signals


def columns_of(model: Model, term: Term) -> tuple[Accrual, ...]:
    """Those whose sum is the term's signal. Where no step has a duration, one per unit of time is like any other."""
    return tuple(map(Accrual, term.columns)) if model.duration is None else (Accrual(term.column, term.per_time),)


def _known(model: Model, process: Process, branches: Sequence[Tallying], signals: Sequence[Channel]) -> Known:
    used: dict[int, tuple[int, list[Offsets]]] = {}  # by layer: one of its stages, and the choices in use
    for stage, lookup in (each for branch in branches for each in enumerate(branch.lookups)):
        choice = choices_of(process, stage, owners(lookup.start), lookup.action)
        used.setdefault(process.layer(stage), (stage, []))[1].append(np.unique(choice[choice != IDLE]))
    keys, amounts, room = [], [], _MOST_KNOWN
    for stage, choices in used.values():
        now, choice = process.at(stage), np.unique(np.concatenate(choices))
        choice = choice[process.action[choice] != NO_ACTION]
        if (room := room - int(np.diff(now.law_start)[now.law[choice - now.first]].sum())) < 0:
            return Known(np.zeros(0, np.int64), np.zeros((0, len(signals))))
        outcome, start = members(now.law_start, now.law[choice - now.first])
        choice, parts = choice[owners(start)], [each.amounts(process, stage) for each in signals]
        pair = process.owner[choice].astype(np.int64) * len(model.actions) + process.action[choice]
        keys.append(pair * len(model.states) + now.next_state[outcome])
        amounts.append(np.column_stack([sure[choice - now.first] + drawn[outcome] for sure, drawn in parts]))
    distinct, first, which = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    table = np.concatenate(amounts)
    plain = np.bincount(which, (table != table[first][which]).any(axis=1), len(distinct)) == 0
    return Known(distinct[plain], table[first[plain]])


def _renumbered(branch: Tallying, states: NDArray[Any], actions: NDArray[Any]) -> Tallying:
    """`states` has our number for each new state, and `actions` the new number for each of ours; −1 for none."""

    def translated(action: Indices) -> Indices:
        return np.append(actions, NO_ACTION).astype(np.int32)[action]

    lookups = [each.of_states(states) for each in branch.lookups]
    return replace(
        branch,
        lookups=[each._replace(action=translated(each.action)) for each in lookups],
        tail=[translated(np.append(each, np.int32(NO_ACTION))[states]) for each in branch.tail],
    )


def _restored(arrays: Mapping[str, NDArray[Any]], columns: tuple[Accrual, ...], states: int, actions: int) -> Tallying:
    meter = Meter(columns, arrays["weights"].astype(np.float64), arrays["biases"].astype(np.float64))
    low, high, start = (_whole(arrays[name]).reshape(len(meter.weights), -1) for name in ("low", "high", "start"))
    until, action, tail = (_whole(arrays[name]) for name in ("until", "action", "tail"))
    sure, cuts = arrays["sure"].astype(np.float64), offsets(start[:, -1])
    require(meter.weights.shape == (len(low), len(columns)) and meter.biases.shape == (len(low), 2))
    require(low.shape == high.shape == (len(low), states) and start.shape[1] == states + 1 and tail.shape[1] == states)
    require(until.shape == action.shape == sure.shape == (cuts[-1],))
    require((np.diff(start) > 0).all() and not start[:, 0].any())
    require(all(np.isfinite(each).all() for each in (meter.weights, meter.biases, sure)) and (low <= high).all())
    require(all(((each >= NO_ACTION) & (each < actions)).all() for each in (action, tail)))
    entries = (np.split(each, cuts[1:-1]) for each in (until, action.astype(np.int32), sure))
    lookups = [Lookup(*parts) for parts in zip(low, high, start, *entries, strict=True)]
    for each in lookups:
        rising = (np.diff(each.until) > 0) | (np.diff(owners(each.start)) > 0)
        require(rising.all() and (each.until[each.start[1:] - 1] >= each.high).all())
    return Tallying(meter, lookups, list(tail.astype(np.int32)))


def _whole(array: NDArray[Any]) -> Offsets:
    return array.astype(np.int64, casting="safe")
