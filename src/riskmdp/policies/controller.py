"""Policies with memory, as finite controllers."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Floats, Indices, Integers, Offsets, members, offsets, owners
from riskmdp.criteria.reduction import Reduction
from riskmdp.errors import PolicyError
from riskmdp.formats.archive import write_archive
from riskmdp.labels import Labels
from riskmdp.model import Model, Process
from riskmdp.model.process import NO_ACTION
from riskmdp.policies.chain import Chain, Layer
from riskmdp.policies.outcomes import Outcomes
from riskmdp.policies.policy import Agent, Policy
from riskmdp.text import count, listing, quote

FORMAT_VERSION = 1
IDLE = -1  # in place of a choice: the run is over


@dataclass(frozen=True, eq=False)
class Nodes:
    """One stage of a controller. A node takes one choice, and has a successor for each outcome of it."""

    state: Indices  # (nodes,)
    choice: Offsets  # (nodes,), or IDLE, which has no outcomes
    successor: Indices  # nodes of the next stage, node after node

    def same_as(self, other: "Nodes") -> bool:
        pairs = (self.state, other.state), (self.choice, other.choice), (self.successor, other.successor)
        return all(np.array_equal(*pair) for pair in pairs)


@dataclass(frozen=True, eq=False)
class Plan:
    """A controller before it has labels: its choices are those of a process.

    The last stage leads to itself. A plan for a finite horizon ends with a stage of IDLE nodes.
    Outcomes of a choice that agree in their next state and in `columns` must have one successor.
    """

    stages: Sequence[Nodes]
    roots: Indices  # (branches, states): the first node, by a toss at the start and the first state
    weights: Floats  # (branches,)
    columns: Iterable[str] = ()

    def pruned(self, process: Process) -> "Plan":
        """The same plan without the nodes that no run reaches. The last stage is kept whole."""
        counts, stages = np.append(np.diff(process.outcome_start), 0), []
        if len(self.stages) == 1:
            return self
        kept: Integers
        kept, roots = np.unique(self.roots, return_inverse=True)
        for stage, nodes in enumerate(self.stages[:-1]):
            successor = nodes.successor[members(offsets(counts[nodes.choice]), kept)[0]]
            state, choice = nodes.state[kept], nodes.choice[kept]
            if stage + 2 < len(self.stages):
                reached = np.bincount(successor, minlength=len(self.stages[stage + 1].state)) > 0
                kept, successor = np.flatnonzero(reached), (np.cumsum(reached, dtype=np.int32) - 1)[successor]
            stages.append(Nodes(state, choice, successor))
        return replace(self, stages=[*stages, self.stages[-1]], roots=roots.reshape(self.roots.shape).astype(np.int32))

    def chain(self, process: Process) -> Chain:
        """The chain that the plan makes of the process that it was written for."""

        @lru_cache(maxsize=2)
        def layer(stage: int) -> Layer:
            nodes = self.stages[stage]
            idle = nodes.choice == IDLE
            outcome, start = members(process.outcome_start, np.where(idle, 0, nodes.choice))
            target = np.zeros(len(outcome), np.int32)
            target[~idle[owners(start)]] = nodes.successor
            return Layer(nodes.state, start, outcome, target, process.probability[outcome], idle)

        last = len(self.stages) - 1
        return Chain(process, lambda stage: layer(min(stage, last)), last, self.roots, self.weights)


class Controller(Policy):
    """Tosses one coin at the start, then follows a graph: each node has an action, each outcome an arrow."""

    file_name = "policy.npz"

    def __init__(
        self, states: Labels, actions: Labels, absorbing: frozenset[int], outcomes: Outcomes, plan: Plan
    ) -> None:
        """The plan's choices are positions in `outcomes`."""
        super().__init__(states, actions, absorbing)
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
        position, counts = (np.where(used, np.cumsum(used) - 1, IDLE), np.append(np.diff(process.outcome_start), 0))
        stages = [
            Nodes(
                nodes.state,
                position[nodes.choice],
                nodes.successor[np.repeat(used[nodes.choice], counts[nodes.choice])],
            )
            for nodes in plan.stages
        ]
        outcomes = Outcomes.of(model, process, np.flatnonzero(used), plan.columns)
        absorbing = frozenset(np.flatnonzero(reduction.absorbing).tolist())
        labelled = Plan(stages, plan.roots[:, : len(model.states)], plan.weights)
        return cls(model.states, model.actions, absorbing, outcomes, labelled)

    def start(self, state: Hashable, seed: int | np.random.Generator | None = 0) -> Agent:
        branch = np.random.default_rng(seed).choice(len(self._plan.weights), p=self._plan.weights)
        return _GraphAgent(self, state, int(self._plan.roots[branch, self.locate(state)]))

    def describe(self) -> str:
        nodes = count(sum(len(nodes.state) for nodes in self._plan.stages), "node")
        return f"a controller with memory, of {nodes}" + ", that tosses a coin at the start" * (
            len(self._plan.weights) > 1
        )

    def bind(self, model: Model, process: Process) -> Chain:
        """Each layer gets two more nodes: the sink, and a stuck one for starts that the policy does not know."""
        state = np.append(self.states.positions_in(model.states), np.int32(-1))
        own_state = np.append(model.states.positions_in(self.states), np.int32(-1))
        outcomes, last = self._outcomes, len(self._plan.stages) - 1
        action = self.actions.positions_in(model.actions)[outcomes.action]
        sink = np.int32(-1 if process.sink is None else process.sink)

        @cache
        def translation(stage: int) -> tuple[Offsets, Offsets, Offsets]:
            """Our choices in the process, where their outcomes start, and the place of each in ours."""
            choice = np.where(action < 0, -1, process.find(stage, state[outcomes.state], action))
            theirs = Outcomes.of(model, process, choice[choice >= 0], outcomes.signals)
            place = outcomes.translate(
                replace(theirs, next_state=own_state[theirs.next_state]), np.flatnonzero(choice >= 0)
            )
            return np.append(choice, -1), np.append(theirs.start[np.cumsum(choice >= 0) - 1], 0), place

        @lru_cache(maxsize=2)
        def layer(stage: int) -> Layer:
            nodes, beyond = (self._plan.stages[min(stage, last)], len(self._plan.stages[min(stage + 1, last)].state))
            found, first_place, place = translation(min(stage, process.settled))
            where = np.append(np.where(nodes.state < len(self.states), state[nodes.state], sink), [sink, -1])
            own, leaving = np.append(nodes.choice, [IDLE, IDLE]), process.choices(stage)[np.maximum(where, 0)]
            ended = (where >= 0) & (process.action[leaving] == NO_ACTION)
            choice = np.where(ended, leaving, found[own])
            outcome, start = members(process.outcome_start, np.maximum(choice, 0))
            node = owners(start)
            target = np.where(ended[node], beyond, beyond + 1).astype(np.int32)
            edge = np.flatnonzero((~ended & (choice >= 0))[node])
            slot = place[first_place[own[node[edge]]] + edge - start[node[edge]]]
            edge, slot = edge[slot >= 0], slot[slot >= 0]
            target[edge] = nodes.successor[self._starts[min(stage, last)][node[edge]] + slot]
            for lost in outcome[(target > beyond) & (choice >= 0)[node]][:1]:
                raise PolicyError(
                    f"{model.source} has an outcome, leading to {quote(model.states[process.next_state[lost]])}, "
                    "that this policy has no answer for. A policy with memory fits the outcomes it was made for."
                )
            return Layer(
                np.maximum(where, 0).astype(np.int32), start, outcome, target, process.probability[outcome], choice < 0
            )

        entry, size = own_state[: process.size], len(self._plan.stages[0].state)
        roots = np.where(entry >= 0, self._plan.roots[:, entry], size + 1).astype(np.int32)
        settled = max(last, process.settled)
        first, stages = list(range(settled + 1)), self._plan.stages  # of the stages that have the same layer
        for stage in range(process.settled + 1, last):
            if stages[stage].same_as(stages[stage - 1]) and len(stages[stage + 1].state) == len(stages[stage].state):
                first[stage] = first[stage - 1]
        return Chain(process, lambda stage: layer(first[min(stage, settled)]), settled, roots, self._plan.weights)

    def write(self, path: Path) -> None:
        plan, outcomes = self._plan, self._outcomes
        header = {
            "format_version": FORMAT_VERSION,
            "kind": "controller",
            "states": [str(state) for state in self.states],
            "actions": [str(action) for action in self.actions],
            "absorbing": sorted(self._absorbing),
            "signals": list(outcomes.signals),
        }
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
            "weights": plan.weights,
        }
        write_archive(path, header, arrays)

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> "Controller":
        """The inverse of `write`. Arrays that do not fit together raise IndexError, KeyError or ValueError."""
        states, actions, absorbing = Labels(header["states"]), Labels(header["actions"]), frozenset(header["absorbing"])
        _require(all(isinstance(header[key], list) for key in ("states", "actions", "absorbing", "signals")))
        _require(len(set(states)) == len(states) and len(set(actions)) == len(actions))
        _require(absorbing <= set(range(len(states))))
        _require_consistent(arrays, len(states), len(actions))
        signals = dict(zip(header["signals"], arrays["signals"], strict=True))
        outcomes = Outcomes(
            arrays["choice_state"], arrays["choice_action"], arrays["outcome_start"], arrays["next_state"], signals
        )
        cuts, choice = arrays["stage_start"][1:-1], arrays["node_choice"].astype(np.int64)
        edges = offsets(np.append(np.diff(outcomes.start), 0)[choice])
        _require(arrays["successor"].shape == (edges[-1],))
        parts = (
            np.split(arrays["node_state"], cuts),
            np.split(choice, cuts),
            np.split(arrays["successor"], edges[cuts]),
        )
        stages = [Nodes(*part) for part in zip(*parts, strict=True)]
        _require((stages[0].state[arrays["roots"]] == np.arange(len(states))).all())
        for nodes, following in zip(stages, [*stages[1:], stages[-1]], strict=True):
            acting = nodes.choice != IDLE
            next_state = outcomes.next_state[members(outcomes.start, nodes.choice[acting])[0]]
            _require(np.array_equal(nodes.state[acting], outcomes.state[nodes.choice[acting]]))
            _require(np.array_equal(following.state[nodes.successor], next_state))
        return cls(states, actions, absorbing, outcomes, Plan(stages, arrays["roots"], arrays["weights"]))


def _require_consistent(arrays: Mapping[str, NDArray[Any]], states: int, actions: int) -> None:
    """The shape, type and range of each stored array."""
    choices, outcomes, nodes = (len(arrays[name]) for name in ("choice_state", "next_state", "node_state"))
    weights, signals = arrays["weights"], arrays["signals"]
    positions = {  # the shape, the least entry and the greatest
        "choice_state": ((choices,), 0, states - 1),
        "choice_action": ((choices,), 0, actions - 1),
        "outcome_start": ((choices + 1,), 0, outcomes),
        "next_state": ((outcomes,), 0, states - 1),
        "stage_start": ((len(arrays["stage_start"]),), 0, nodes),
        "node_state": ((nodes,), 0, states),  # with the sink
        "node_choice": ((nodes,), IDLE, choices - 1),
        "successor": ((len(arrays["successor"]),), 0, nodes - 1),
        "roots": ((len(weights), states), 0, nodes - 1),
    }
    for name, (shape, least, greatest) in positions.items():
        array = arrays[name]
        _require(array.shape == shape and array.dtype.kind == "i" and ((array >= least) & (array <= greatest)).all())
    for start, total in ((arrays["outcome_start"], outcomes), (arrays["stage_start"], nodes)):
        _require(start[0] == 0 and start[-1] == total and (np.diff(start) >= 0).all())
    _require(weights.ndim == 1 and (weights >= 0).all() and abs(weights.sum() - 1) < 1e-8)
    _require(signals.shape[1:] == (outcomes,) and np.isfinite(signals).all())


def _require(fits: bool | np.bool_) -> None:
    if not fits:
        raise ValueError("the arrays do not fit together")


class _GraphAgent(Agent):
    def __init__(self, policy: Controller, state: Hashable, node: int) -> None:
        super().__init__(state)
        self._policy, self._node, self._layer = policy, node, 0

    def _decide(self) -> Hashable | None:
        policy, nodes = self._policy, self._policy._plan.stages[self._layer]
        if nodes.choice[self._node] != IDLE:
            return policy.actions[int(policy._outcomes.action[nodes.choice[self._node]])]
        if nodes.state[self._node] not in policy._absorbing:
            raise PolicyError(f"The policy has no action for state {quote(self.state)} at stage {self.stage}.")
        return None

    def _remember(self, next_state: Hashable, signals: Mapping[str, float]) -> None:
        policy, nodes = self._policy, self._policy._plan.stages[self._layer]
        if nodes.choice[self._node] == IDLE:
            return
        places = policy._outcomes.matching(nodes.choice[self._node], policy.locate(next_state), signals)
        successors = set(nodes.successor[policy._starts[self._layer][self._node] + places].tolist())
        if len(successors) != 1:
            step = f"from state {quote(self.state)} to {quote(next_state)} by action {quote(self.act())}"
            needed = listing(name for name in policy._outcomes.signals if name not in signals)
            if successors:
                raise PolicyError(f"Several outcomes lead {step}. To tell them apart, pass signals with {needed}.")
            raise PolicyError(f"No outcome leads {step}{' with these signals' * bool(signals)}.")
        self._node, self._layer = successors.pop(), min(self._layer + 1, len(policy._plan.stages) - 1)
