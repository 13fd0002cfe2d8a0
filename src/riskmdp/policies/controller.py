"""Policies with memory, as finite controllers."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Offsets, members, offsets
from riskmdp.criteria.reduction import Reduction
from riskmdp.errors import PolicyError
from riskmdp.model import Model, Process
from riskmdp.model.process import NO_ACTION
from riskmdp.policies.chain import Chain, Layer
from riskmdp.policies.memory import MemoryPolicy, PolicyLabels, labels_of, read_shared, require
from riskmdp.policies.outcomes import Outcomes
from riskmdp.policies.plans import IDLE, Nodes, Plan
from riskmdp.policies.policy import Agent
from riskmdp.text import count, listing, quote


class Controller(MemoryPolicy):
    """Tosses one coin at the start, then follows a graph: each node has an action, each outcome an arrow."""

    kind, format_version = "controller", 1

    def __init__(self, labels: PolicyLabels, outcomes: Outcomes, plan: Plan) -> None:
        """The plan's choices are positions in `outcomes`."""
        super().__init__(labels, plan.weights)
        self._outcomes, self._plan = outcomes, plan
        counts = np.append(np.diff(outcomes.start), 0)
        self._starts = [offsets(counts[nodes.choice]) for nodes in plan.stages]

    @classmethod
    def of(cls, reduction: Reduction, plan: Plan) -> "Controller":
        """Label a plan that a solver wrote for the problem's process."""
        model, process = reduction.model, reduction.process
        used = np.zeros(len(process.action) + 1, bool)
        for nodes in plan.stages:
            used[nodes.choice] = True
        used &= np.append(process.action != NO_ACTION, False)
        position, counts = (np.where(used, np.cumsum(used) - 1, IDLE), np.append(process.widths, 0))
        stages = []
        for nodes in plan.stages:
            kept, successor = used[nodes.choice], nodes.successor
            if not kept.all():
                successor = successor[np.repeat(kept, counts[nodes.choice])]
            stages.append(Nodes(nodes.state, position[nodes.choice], successor))
        outcomes = Outcomes.of(model, process, np.flatnonzero(used), plan.columns)
        return cls(labels_of(reduction), outcomes, Plan(stages, plan.roots[:, : len(model.states)], plan.weights))

    def start(self, state: Hashable, seed: int | np.random.Generator | None = 0) -> Agent:
        return _GraphAgent(self, state, int(self._plan.roots[self._tossed(seed), self.locate(state)]))

    def describe(self) -> str:
        nodes = count(sum(len(nodes.state) for nodes in self._plan.stages), "node")
        return f"a controller with memory, of {nodes}{self._toss_in_words}"

    def bind(self, model: Model, process: Process) -> Chain:
        return _Binding(self, model, process).chain()

    def write(self, path: Path) -> None:
        plan, outcomes = self._plan, self._outcomes
        arrays: dict[str, NDArray[Any]] = {
            "choice_state": outcomes.state,
            "choice_action": outcomes.action,
            "outcome_start": outcomes.start,
            "next_state": outcomes.next_state,
            "signals": np.reshape(list(outcomes.signals.values()), (len(outcomes.signals), len(outcomes.next_state))),
            "stage_start": offsets(np.array([len(nodes.state) for nodes in plan.stages])),
            "node_state": np.concatenate([nodes.state for nodes in plan.stages]),
            "node_choice": np.concatenate([nodes.choice for nodes in plan.stages]).astype(np.int32),
            "successor": np.concatenate([nodes.successor for nodes in plan.stages]),
            "roots": plan.roots,
        }
        self._write(path, {"signals": list(outcomes.signals)}, arrays)

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> "Controller":
        """The inverse of `write`. Arrays that do not fit together raise IndexError, KeyError or ValueError."""
        (states, actions, absorbing), weights = read_shared(header, arrays)
        require(isinstance(header["signals"], list))
        _require_consistent(arrays, len(states), len(actions))
        signals = dict(zip(header["signals"], arrays["signals"], strict=True))
        outcomes = Outcomes(
            arrays["choice_state"], arrays["choice_action"], arrays["outcome_start"], arrays["next_state"], signals
        )
        cuts, choice = arrays["stage_start"][1:-1], arrays["node_choice"].astype(np.int64)
        edges = offsets(np.append(np.diff(outcomes.start), 0)[choice])
        require(arrays["successor"].shape == (edges[-1],))
        parts = (
            np.split(arrays["node_state"], cuts),
            np.split(choice, cuts),
            np.split(arrays["successor"], edges[cuts]),
        )
        stages = [Nodes(*part) for part in zip(*parts, strict=True)]
        require((stages[0].state[arrays["roots"]] == np.arange(len(states))).all())
        for nodes, following in zip(stages, [*stages[1:], stages[-1]], strict=True):
            acting = nodes.choice != IDLE
            next_state = outcomes.next_state[members(outcomes.start, nodes.choice[acting])[0]]
            require(np.array_equal(nodes.state[acting], outcomes.state[nodes.choice[acting]]))
            require(np.array_equal(following.state[nodes.successor], next_state))
        return cls((states, actions, absorbing), outcomes, Plan(stages, arrays["roots"], weights))


def _require_consistent(arrays: Mapping[str, NDArray[Any]], states: int, actions: int) -> None:
    """The shape, type and range of each stored array."""
    choices, outcomes, nodes = (len(arrays[name]) for name in ("choice_state", "next_state", "node_state"))
    positions = {  # the shape, the least entry and the greatest
        "choice_state": ((choices,), 0, states - 1),
        "choice_action": ((choices,), 0, actions - 1),
        "outcome_start": ((choices + 1,), 0, outcomes),
        "next_state": ((outcomes,), 0, states - 1),
        "stage_start": ((len(arrays["stage_start"]),), 0, nodes),
        "node_state": ((nodes,), 0, states),  # with the sink
        "node_choice": ((nodes,), IDLE, choices - 1),
        "successor": ((len(arrays["successor"]),), 0, nodes - 1),
        "roots": ((len(arrays["weights"]), states), 0, nodes - 1),
    }
    for name, (shape, least, greatest) in positions.items():
        array = arrays[name]
        require(array.shape == shape and array.dtype.kind == "i" and ((array >= least) & (array <= greatest)).all())
    for start, total in ((arrays["outcome_start"], outcomes), (arrays["stage_start"], nodes)):
        require(start[0] == 0 and start[-1] == total and (np.diff(start) >= 0).all())
    require(arrays["signals"].shape[1:] == (outcomes,) and np.isfinite(arrays["signals"]).all())


class _Translation(NamedTuple):
    """Some of a controller's own choices, as found in a process."""

    own: Offsets  # in order, and IDLE first
    choice: Offsets  # of the process, or −1
    start: Offsets  # where the outcomes of that choice start in `place`
    place: Offsets | None  # of each outcome within the controller's own choice, or −1; None where they are the same


class _Binding:
    """A controller on a process. Each layer gets two more nodes: the sink, and a stuck one for unknown starts."""

    def __init__(self, policy: Controller, model: Model, process: Process) -> None:
        self._policy, self._model, self._process, self._stages = policy, model, process, policy._plan.stages
        self._state = np.append(policy.states.positions_in(model.states), np.int32(-1))
        self._own_state = np.append(model.states.positions_in(policy.states), np.int32(-1))
        self._action = policy.actions.positions_in(model.actions)
        self._settled = max(len(self._stages) - 1, process.settled)
        self._blocks = np.array([process.block(stage) for stage in range(self._settled + 1)])
        self._translations = dict[int, _Translation]()

    def chain(self) -> Chain:
        plan, process, stages, settled = self._policy._plan, self._process, self._stages, self._settled
        entry = self._own_state[: process.size]
        roots = np.where(entry >= 0, plan.roots[:, entry], len(stages[0].state) + 1).astype(np.int32)
        first = list(range(settled + 1))  # of the stages that have the same layer
        for stage in range(process.settled + 1, len(stages) - 1):
            if stages[stage].same_as(stages[stage - 1]) and len(stages[stage + 1].state) == len(stages[stage].state):
                first[stage] = first[stage - 1]
        layer = lru_cache(maxsize=2)(self._layer)
        return Chain(process, lambda stage: layer(first[min(stage, settled)]), settled, roots, plan.weights)

    def _nodes(self, stage: int) -> Nodes:
        return self._stages[min(stage, len(self._stages) - 1)]

    def _layer(self, stage: int) -> Layer:
        process, nodes, beyond = self._process, self._nodes(stage), len(self._nodes(stage + 1).state)
        if (block := process.block(stage)) not in self._translations:
            self._translations[block] = self._translate(stage)
        found, sink = self._translations[block], -1 if process.sink is None else process.sink
        where = np.append(np.where(nodes.state < len(self._policy.states), self._state[nodes.state], sink), [sink, -1])
        own = np.searchsorted(found.own, np.append(nodes.choice, [IDLE, IDLE]))
        leaving = process.choices(stage)[np.maximum(where, 0)]
        ended = (where >= 0) & (process.action[leaving] == NO_ACTION)
        acting = ~ended & (found.choice[own] >= 0)
        choice = np.where(acting, found.choice[own], leaving)
        widths = process.widths[choice]
        target = np.repeat(np.where(ended, beyond, beyond + 1).astype(np.int32), widths)
        if found.place is None and np.array_equal(acting, own > 0):
            target[np.repeat(acting, widths)] = nodes.successor
        else:
            node, start = np.repeat(np.flatnonzero(acting), widths[acting]), offsets(widths)
            edge = members(start, np.flatnonzero(acting))[0]
            slot = (
                edge - start[node] if found.place is None else found.place[found.start[own[node]] + edge - start[node]]
            )
            for lost in np.flatnonzero(slot < 0)[:1]:
                self._refuse(int(process.outcomes_of(choice[acting])[0][lost]))
            target[edge] = nodes.successor[self._policy._starts[min(stage, len(self._stages) - 1)][node] + slot]
        return Layer(process, stage, np.maximum(where, 0).astype(np.int32), choice, ~(acting | ended), target)

    def _translate(self, stage: int) -> _Translation:
        """The choices that the controller takes at any stage of this one's block."""
        process, outcomes = self._process, self._policy._outcomes
        alike = np.flatnonzero(self._blocks == process.block(stage)).tolist()
        own = np.unique(np.concatenate([self._nodes(each).choice for each in alike]))
        own = own[own != IDLE]
        action = self._action[outcomes.action[own]]
        choice = np.where(action < 0, -1, process.find(stage, self._state[outcomes.state[own]], action))
        theirs = Outcomes.of(self._model, process, choice[choice >= 0], outcomes.signals)
        place = outcomes.translate(replace(theirs, next_state=self._own_state[theirs.next_state]), own[choice >= 0])
        start = theirs.start[np.cumsum(choice >= 0) - 1]
        return _Translation(np.append(IDLE, own), np.append(-1, choice), np.append(0, start), place)

    def _refuse(self, outcome: int) -> None:
        model = self._model
        raise PolicyError(
            f"{model.source} has an outcome, leading to {quote(model.states[self._process.next_state[outcome]])}, "
            "that this policy has no answer for. A policy with memory fits the outcomes it was made for."
        )


class _GraphAgent(Agent):
    def __init__(self, policy: Controller, state: Hashable, node: int) -> None:
        super().__init__(state)
        self._policy, self._node, self._layer = policy, node, 0

    def _decide(self) -> Hashable | None:
        policy, nodes = self._policy, self._policy._plan.stages[self._layer]
        if (choice := nodes.choice.item(self._node)) != IDLE:
            return policy.actions[int(policy._outcomes.action.item(choice))]
        if nodes.state[self._node] not in policy._absorbing:
            raise PolicyError(f"The policy has no action for state {quote(self.state)} at stage {self.stage}.")
        return None

    def _remember(self, next_state: Hashable, signals: Mapping[str, float]) -> None:
        policy, nodes = self._policy, self._policy._plan.stages[self._layer]
        if (choice := nodes.choice.item(self._node)) == IDLE:
            return
        places = policy._outcomes.matching(choice, policy.locate(next_state), signals)
        first = policy._starts[self._layer].item(self._node)
        successors = {nodes.successor.item(first + place) for place in places}
        if len(successors) != 1:
            step = f"from state {quote(self.state)} to {quote(next_state)} by action {quote(self.act())}"
            needed = listing(name for name in policy._outcomes.signals if name not in signals)
            if successors:
                raise PolicyError(f"Several outcomes lead {step}. To tell them apart, pass signals with {needed}.")
            raise PolicyError(f"No outcome leads {step}{' with these signals' * bool(signals)}.")
        self._node, self._layer = successors.pop(), min(self._layer + 1, len(policy._plan.stages) - 1)
