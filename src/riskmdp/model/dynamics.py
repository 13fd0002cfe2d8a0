"""From variables and functions to a process with shared laws, without the table of outcomes in between."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskmdp import limits
from riskmdp.arrays import Flags, Floats, Indices, Integers, Offsets, members, offsets, ranked
from riskmdp.errors import ModelError
from riskmdp.formats.headings import TIME_COLUMNS
from riskmdp.labels import Labels
from riskmdp.model.assembly import Assembly, holding_times
from riskmdp.model.functions import Cases, Function
from riskmdp.model.process import Process, Sharing
from riskmdp.model.sharing import with_drawn
from riskmdp.model.variables import Variables
from riskmdp.numerics.tolerances import CHANCE_SUM, LEAST_MASS, UNNOTICED
from riskmdp.progress import status_line
from riskmdp.text import option, quote

_CHUNK = 1 << 16  # cases in one call of a function: its temporaries then stay in the processor's cache
_SLOW = 1.0  # seconds, after which progress is shown
_OUTCOMES = "The number of outcomes, with shared ones counted once,"


@dataclass(frozen=True, eq=False)
class _Choices:
    """One stage's choices. A law is a state that `decide` leaves, with the actions that later functions name."""

    start: Offsets  # (states + 1,)
    action: Indices
    law: Indices
    sure: dict[str, Floats]
    law_state: Offsets  # (laws,)
    law_action: Offsets  # (laws,)


@dataclass(frozen=True, eq=False)
class _Block:
    choices: _Choices
    law_start: Offsets
    next_state: Indices
    draw: Indices  # (outcomes,) a place in each of `chances`
    drawn: dict[str, Floats]
    chances: dict[int, Floats]  # by stage


class Dynamics:
    """The arguments of `Model.from_dynamics`, checked."""

    def __init__(
        self, variables: Mapping[str, Any], functions: Mapping[str, Callable[..., Any] | None], stages: int | None
    ) -> None:
        self.states, self.actions, self.noise = (Variables.of(role, given) for role, given in variables.items())
        self.stages = stages
        if not (self.states and self.actions):
            raise ModelError("states and actions need at least one variable each.")
        names = [*self.states, *self.actions, *self.noise, "stage"]
        if clash := next((name for name in names if names.count(name) > 1), None):
            raise ModelError(f"The name {quote(clash)} is taken. Give each variable its own, and none 'stage'.")
        early = [*self.states, *self.actions, *["stage"] * bool(stages)]
        self.allowed, self.decide = (
            None if (given := functions[role]) is None else Function(role, given, early)
            for role in ("allowed", "decide")
        )
        self.probability, self.step = (
            Function(role, functions[role], [*early, *self.noise]) for role in ("probability", "step")
        )
        self._early, self._late = early, {*self.states, *self.noise, *self.probability.names, *self.step.names}
        self._dated = any(each and "stage" in each.names for each in (self.allowed, self.decide, self.step))
        self._sizes = defaultdict[str, int](int)
        self._miss = 0.0
        self._show: Callable[[str], None] = lambda line: None

    def assemble(self, *, rescale: bool, progress: bool) -> Assembly:
        repeats = (self.stages or 1) if self._dated else 1
        limits.require("stages", self.stages or 0, "The number of stages")
        limits.require("stage_states", (self.stages or 0) * self.states.size, "Stages × states")
        limits.require(
            "rows", repeats * self.states.size * self.actions.size, "Stages × " * self._dated + "States × actions"
        )
        named = math.prod(len(variable) for name, variable in self.actions.each.items() if name in self._late)
        laws = 1 if self.allowed or self.decide else repeats * self.states.size * named  # or more
        limits.require("rows", laws * self.noise.size, _OUTCOMES)
        with ExitStack() as stack:
            self._show = _when_slow(stack, progress)
            every = list(range(self.stages or 1))
            groups = [[stage] for stage in every] if self._dated else [every]
            blocks = [block for stages in groups for block in self._blocks(stages, rescale)]
        return self._assembly(blocks)

    def _choices(self, stage: int) -> _Choices:
        states, actions = self.states, self.actions
        named = [name for name in actions if name in self._late]
        width, counts = actions.size if named else 1, np.zeros(states.size, np.int64)
        found: list[tuple[Indices, Integers, dict[str, NDArray[Any]]]] = []
        for low, high in self._chunks("actions", stage, states.size * actions.size, _CHUNK):
            state, action = np.divmod(np.arange(low, high), actions.size)
            if self.allowed:
                kept = self.allowed.flags(Cases(stage, ((states, state), (actions, action)), self._early))
                state, action = state[kept], action[kept]
            if len(state):
                cases = Cases(stage, ((states, state), (actions, action)), self._early)
                after, sure = self.decide.changes(cases) if self.decide else (state, {})
                counts[state[0] : state[-1] + 1] += np.bincount(state - state[0])
                found.append((action.astype(np.int32), after * width + actions.restricted(named, action), sure))
        if not found:
            raise ModelError(f"`allowed` leaves no action in any state{f' at stage {stage}' * self._dated}.")
        action, key, signals = zip(*found, strict=True)
        keys, law = ranked(np.concatenate(key))
        sure = _joined(signals, [len(each) for each in action])
        return _Choices(offsets(counts), np.concatenate(action), law, sure, *np.divmod(keys, width))

    def _blocks(self, stages: list[int], rescale: bool) -> Iterator[_Block]:
        """These stages have the same choices. Those in which the same draws are possible are one block."""
        choices, names = self._choices(stages[0]), self.probability.names
        limits.require("rows", len(choices.law_state) * self.noise.size, _OUTCOMES)
        # Laws that agree in the variables that `probability` names are of one kind, and have the same chances.
        key = self.states.restricted(names, choices.law_state) * self.actions.size
        keys, kind = np.unique(key + self.actions.restricted(names, choices.law_action), return_inverse=True)
        asked = stages if "stage" in names else stages[:1]
        self._count("The number of chances to ask for", len(asked) * len(keys) * self.noise.size)
        alike = defaultdict[bytes, dict[int, Floats]](dict)
        for stage in asked:
            table = self._chances(stage, *np.divmod(keys, self.actions.size), rescale)
            alike[(table > 0).tobytes()] |= dict.fromkeys([stage] if "stage" in names else stages, table[table > 0])
        for support, chances in alike.items():
            yield self._block(choices, kind, np.frombuffer(support, bool).reshape(len(keys), -1), chances)

    def _chances(self, stage: int, state: Offsets, action: Offsets, rescale: bool) -> Floats:
        """(kinds, noise)"""
        table, names = np.empty((len(state), self.noise.size)), self.probability.names
        for low, high in self._chunks("chances", stage, table.size, _CHUNK):
            kind, noise = np.divmod(np.arange(low, high), self.noise.size)
            groups = (self.states, state[kind]), (self.actions, action[kind]), (self.noise, noise)
            table.ravel()[low:high] = self.probability.chances(Cases(stage, groups, names))
        total = table.sum(axis=1)
        miss, empty = np.abs(total - 1), (total < LEAST_MASS) | np.isinf(total)
        if (bad := empty if rescale else miss > CHANCE_SUM + UNNOTICED).any():
            row = int(bad.argmax())
            where = Cases(stage, ((self.states, state), (self.actions, action)), names).show(row)
            advice = "" if empty[row] else f" Correct them, or have them rescaled with {option('rescale', True)}."
            raise ModelError(f"`probability` gives chances that sum to {total[row]:.10g}, not 1, {where}.{advice}")
        self._miss = max(self._miss, float(miss.max()))
        table /= total[:, None]
        return table

    def _block(self, choices: _Choices, kind: Integers, possible: Flags, chances: dict[int, Floats]) -> _Block:
        stage, noise, kind_start = min(chances), np.nonzero(possible)[1], offsets(possible.sum(axis=1))
        law_start = offsets(np.diff(kind_start)[kind])
        self._count("The number of choices", len(choices.action))
        self._count(_OUTCOMES, int(law_start[-1]))
        next_state, draw = np.empty(law_start[-1], np.int32), np.empty(law_start[-1], np.int32)
        drawn = defaultdict[str, Floats](partial(np.zeros, len(draw)))
        for low, high in self._chunks("outcomes", stage, len(kind), max(_CHUNK // self.noise.size, 1)):
            rows, (place, start) = slice(law_start[low], law_start[high]), members(kind_start, kind[low:high])
            state, action = (np.repeat(x[low:high], np.diff(start)) for x in (choices.law_state, choices.law_action))
            groups = (self.states, state), (self.actions, action), (self.noise, noise[place])
            draw[rows], (next_state[rows], signals) = place, self.step.changes(Cases(stage, groups, self._late))
            for name, values in signals.items():
                drawn[name][rows] = values
        return _Block(choices, law_start, next_state, draw, dict(drawn), chances)

    def _assembly(self, blocks: list[_Block]) -> Assembly:
        process = _process(blocks, self.states.size, self.stages)
        sure = _joined([block.choices.sure for block in blocks], [len(block.choices.action) for block in blocks])
        drawn = _joined([block.drawn for block in blocks], [len(block.draw) for block in blocks])
        acting = np.diff(process.choice_start).reshape(-1, process.size).sum(axis=0) > 0
        process, state, action = _without_unused(process, acting)
        notes = (f"The chances of `probability` missed 1 by up to {self._miss:.2g}, and were rescaled.",)
        parts = Assembly(
            source="the model",
            states=_labels(self.states, state),
            actions=_labels(self.actions, action),
            process=process,
            drawn={name: drawn.get(name, np.zeros(len(process.next_state))) for name in sure | drawn},
            dead_ends=dict.fromkeys(np.flatnonzero(~acting[state]).tolist(), "`allowed` leaves a state no action"),
            notes=notes * (self._miss > UNNOTICED),
            sure={name: values for name, values in sure.items() if values.any()},
        )
        for name in sure.keys() & drawn.keys():
            vast = np.isinf(float(np.abs(sure[name]).max()) + float(np.abs(drawn[name]).max()))
            if vast and np.isinf(parts.extremes(name)).any():
                raise ModelError(
                    f"The parts of {quote(name)} from `decide` and `step` add up to more than a double holds."
                )
        parts = with_drawn(parts, TIME_COLUMNS)  # these mean what they do in a table
        duration, shape = holding_times(parts.drawn, parts.source)
        signals = {name: values for name, values in parts.drawn.items() if name not in TIME_COLUMNS}
        return replace(parts, drawn=signals, duration=duration, shape=shape)

    def _chunks(self, what: str, stage: int, count: int, size: int) -> Iterator[tuple[int, int]]:
        when = f" of stage {stage:,}" if self.stages else ""
        for low in range(0, count, size):
            self._show(f"building the model: {what}{when}, {low / count:.0%}")
            yield low, min(low + size, count)

    def _count(self, what: str, more: int) -> None:
        self._sizes[what] += more
        limits.require("rows", self._sizes[what], what)


def _when_slow(stack: ExitStack, wanted: bool) -> Callable[[str], None]:
    """Shows a line of progress, once the work has proved slow."""
    began, lines = time.perf_counter(), list[Callable[[str], None]]()

    def show(line: str) -> None:
        if not lines and time.perf_counter() - began > _SLOW:
            lines.append(stack.enter_context(status_line(wanted)))
        for each in lines:
            each(line)

    return show


def _end_to_end(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _joined(parts: Sequence[Mapping[str, NDArray[Any]]], sizes: Sequence[int]) -> dict[str, Floats]:
    """Each signal, end to end. It is 0 in a part that does not give it."""
    return {
        name: np.require(
            _end_to_end(
                [part[name] if name in part else np.zeros(size) for part, size in zip(parts, sizes, strict=True)]
            ),
            np.float64,
            ("C", "W"),
        )
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def _process(blocks: Sequence[_Block], size: int, stages: int | None) -> Process:
    """With `stages`, a last block without choices holds from then on."""
    last = [np.zeros(size, np.int64)] * bool(stages)
    first_law = offsets(np.array([len(block.law_start) - 1 for block in blocks] + [0] * len(last)))
    block_of, chances = np.full((stages or 0) + 1, len(blocks), np.int32), [np.zeros(0)] * ((stages or 0) + 1)
    for position, block in enumerate(blocks):
        for stage, values in block.chances.items():
            block_of[stage], chances[stage] = position, values
    law = _end_to_end([block.choices.law + np.int32(first) for block, first in zip(blocks, first_law, strict=False)])
    sharing = Sharing(law, block_of, first_law)
    if all(np.array_equal(each, chances[min(block.chances)]) for block in blocks for each in block.chances.values()):
        probability = _end_to_end([chances[min(block.chances)][block.draw] for block in blocks])
    else:
        draw = _end_to_end([block.draw for block in blocks]).astype(np.int64)  # which NumPy gathers by the quickest
        sharing, probability = replace(sharing, chances=tuple(chances), draw=draw), np.full(len(draw), np.nan)
    return Process(
        size,
        offsets(_end_to_end([np.diff(block.choices.start) for block in blocks] + last)),
        _end_to_end([block.choices.action for block in blocks]),
        offsets(_end_to_end([np.diff(block.law_start) for block in blocks])),
        _end_to_end([block.next_state for block in blocks]),
        probability,
        np.arange(stages or 0),
        sharing=sharing,
    )


def _without_unused(process: Process, acting: Flags) -> tuple[Process, Offsets, Offsets]:
    """Forget what no row of the table would name. Returns the states and the actions that are left, too."""
    used, (actions, action) = acting.copy(), ranked(process.action)
    process = replace(process, action=action)
    if not acting.all():
        used[process.next_state] = True
        process = replace(
            process,
            size=int(used.sum()),
            choice_start=offsets(np.diff(process.choice_start).reshape(-1, process.size)[:, used].ravel()),
            next_state=(np.cumsum(used, dtype=np.int32) - 1)[process.next_state],
        )
    return process, np.flatnonzero(used), actions


def _labels(variables: Variables, kept: Offsets) -> Labels:
    labels = variables.labels()
    if len(kept) < len(labels):
        labels = [labels[position] for position in kept.tolist()]
    return Labels(labels, {name: values[kept] for name, values in variables.items()})
