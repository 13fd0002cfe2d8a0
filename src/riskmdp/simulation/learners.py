"""Q-learning on a model, in compiled code, and on a simulator. Both use one update."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from riskmdp import limits
from riskmdp.arrays import Floats, Integers, Offsets, members, offsets, owners
from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.kernels import learning as kernel
from riskmdp.kernels.backup import over
from riskmdp.kernels.sampling import cumulate
from riskmdp.labels import Labels
from riskmdp.model.process import NO_ACTION, Process
from riskmdp.model.simulators import Checked
from riskmdp.numerics.tolerances import UNNOTICED
from riskmdp.policies.markov import MarkovPolicy, Rule
from riskmdp.problem import Problem
from riskmdp.simulation.earnings import earnings_of, step_function, terminal_function
from riskmdp.simulation.specification import Specification
from riskmdp.text import quote

_MODEL_EPISODE, _SIMULATOR_EPISODE = 100, 1_000  # steps before a restart, where the horizon has no end
_FORGOTTEN = 5.0  # an error of this much in aversion × value soon fades, on either side
_EARLY = 10  # a simulator's first guesses are revised during the first 1 / _EARLY of the steps


@dataclass(frozen=True, eq=False)
class Slots:
    """What each Q-value stands for. A *place* is a state at a stage."""

    states: Labels
    actions: Labels
    start: Offsets  # (places + 1,) into the slots
    stage: Integers  # (places,)
    state: Integers  # (places,)
    action: Integers  # (slots,)


class Learner(ABC):
    """Values are costs: less is better."""

    stride: int  # steps that take well under a second

    def __init__(self, spec: Specification, schedule: kernel.Schedule, slots: int) -> None:
        self.spec, self.schedule, self.steps = spec, schedule, 0
        self.q, self.visits = np.zeros(slots), np.zeros(slots, np.int64)
        self.memory = np.array([0, 0, 0, 0.01])  # as in `kernel.Memory`

    @abstractmethod
    def practise(self, until: int) -> None:
        """Go on until this many steps have been taken."""

    @abstractmethod
    def slots(self) -> Slots: ...

    @abstractmethod
    def policy(self, slots: Slots, best: Offsets) -> MarkovPolicy:
        """From the slot to take in each place."""

    @abstractmethod
    def _starts(self) -> tuple[Offsets, Floats]:
        """(places, 2): the first and the last slot + 1 of each place where runs begin; and its chance."""

    def doubts(self, policy: MarkovPolicy) -> list[str]:
        return []

    def _guess(self, stage: Any, step: float, terminal: float) -> Any:
        """The Q-value to begin with, given the least `_toward_risk` of a step and of a terminal value.

        An entropic Q-value averages exponentials, so a guess that is too large in aversion × value outweighs
        every sample for good, and one that is too small is gone at once.
        """
        aversion, discount = self.schedule.aversion, self.schedule.discount
        if not aversion:
            return 0.0
        left = self.spec.horizon - stage
        reach = left if discount == 1 else (1 - discount**left) / (1 - discount)
        least = min(step, 0) * reach + min(terminal, 0)
        slack = _FORGOTTEN / np.maximum(abs(aversion) * discount**stage, 1e-300)
        return self._toward_risk(np.minimum(least + slack, 0))

    def _toward_risk(self, value: Any) -> Any:
        return np.sign(self.schedule.aversion) * value

    def estimate(self) -> float:
        """The objective as the Q-values have it, in the user's sign."""
        if self.schedule.long_run:
            return self.spec.sign * float(self.memory[0]) + 0.0
        ranges, chance = self._starts()
        slot, start = members(ranges.ravel(), 2 * np.arange(len(chance)))
        values = np.minimum.reduceat(np.where(self.visits[slot] > 0, self.q[slot], np.inf), start[:-1])
        tried = values < np.inf
        if not tried.any():
            return np.nan
        return self.spec.sign * float(over(values[tried], chance[tried] / chance[tried].sum(), self.schedule.aversion))

    def best(self, slots: Slots) -> Offsets:
        """In each place, the best of the slots that were tried, or else the first."""
        size = slots.start[-1]
        values = np.where(self.visits[:size] > 0, self.q[:size], np.inf)
        least = np.minimum.reduceat(values, slots.start[:-1])[owners(slots.start)]
        return np.minimum.reduceat(np.where(values == least, np.arange(size), size), slots.start[:-1])


class ModelLearner(Learner):
    stride = 1_000_000

    def __init__(
        self, problem: Problem, spec: Specification, schedule: kernel.Schedule, seed: int, *, jumps: bool
    ) -> None:
        self._problem, reduction = problem, problem.reduction
        self._process = process = reduction.process
        if spec.horizon == "average" and reduction.absorbing.any():
            raise UnsupportedError("Long-run Q-learning needs a process that never ends. Give a discount below 1.")
        block = np.array([process.block(stage) for stage in range(spec.stages or process.settled + 1)])
        first, last = process.choice_start[block * process.size], process.choice_start[(block + 1) * process.size]
        self._first_slot = offsets(last - first)
        limits.require("stage_states", int(self._first_slot[-1]), "The number of Q-values")
        super().__init__(spec, schedule, self._first_slot[-1])
        sums, shift = _running_sums(process, len(block))
        self._places = np.column_stack([block * process.size, self._first_slot[:-1] - first, shift])
        start = np.mean([reduction.start(term) for term in spec.terms], axis=0)
        if any(not np.allclose(reduction.start(term), start, rtol=UNNOTICED, atol=0) for term in spec.terms):
            raise UnsupportedError("Q-learning needs one start for all terms.")
        self._start, self._earnings = start, earnings_of(reduction, spec.terms)
        self._weight = np.array([spec.sign * term.weight for term in spec.terms], float)
        self._sampler = kernel.Sampler(
            process.choice_start,
            process.law_of(slice(0, len(process.action))).astype(np.int32, copy=False),
            process.law_start,
            sums,
            process.next_state,
            sink=-1 if process.sink is None else process.sink,
            places=self._places,
            horizon=spec.stages or 0,
            start=np.cumsum(start),
            episode=_MODEL_EPISODE * jumps,
            key=np.random.SeedSequence(seed).generate_state(1, np.uint64)[0],
        )
        if schedule.aversion:
            least = (self._toward_risk(x).min() for x in (self._mean_steps(), self._earnings.terminal @ self._weight))
            self.q += self._guess(owners(self._first_slot), *least)
        self._met, self._cursor = np.zeros(len(block) * process.size, np.int64), np.array([0, -1, 0, 0])

    def practise(self, until: int) -> None:
        knowledge = kernel.Knowledge(self.q, self.visits, self.memory, self._met, self._cursor)
        kernel.practise(self._sampler, self._earnings, self._weight, self.schedule, knowledge, self.steps, until)
        self.steps = until

    def slots(self) -> Slots:
        process, model = self._process, self._problem.model
        stage, state = np.divmod(np.arange(len(self._places) * process.size), process.size)
        start = np.append(process.choice_start[self._places[stage, 0] + state] + self._places[stage, 1], len(self.q))
        choice = np.arange(len(self.q)) - self._places[owners(self._first_slot), 1]
        return Slots(model.states, model.actions, start, stage, state, process.action[choice])

    def policy(self, slots: Slots, best: Offsets) -> MarkovPolicy:
        choices = best.reshape(len(self._places), -1) - self._places[:, 1:2]
        return MarkovPolicy.of(self._problem.reduction, [Rule.taking(self._process, choice) for choice in choices])

    def doubts(self, policy: MarkovPolicy) -> list[str]:
        if self.spec.horizon != "average":
            return []
        chain = policy.bind(self._problem.model, self._process)
        graph, met = chain.layer(chain.settled).graph, self._met[: self._cursor[3]] % self._process.size
        if len(np.unique(graph.group[met[graph.recurrent[met]]])) < 2:
            return []
        return [
            "The policy has several recurrent classes, and Q-learning assumes one: trust neither it nor the estimate."
        ]

    def _mean_steps(self) -> Floats:
        """The least and the greatest cost of each choice, where the one term is a plain total."""
        (base, slope), clock, sure = self._earnings.amounts[:, 0].T, self._earnings.clock, self._earnings.sure
        drawn, first = base + slope * (clock[:, 0] if len(clock) else 1), self._process.law_start[:-1]
        ends = np.array([end.reduceat(drawn, first)[self._sampler.law] for end in (np.minimum, np.maximum)])
        return np.asarray(self._weight[0] * (ends + sure[:, 0] if len(sure) else ends))

    def _starts(self) -> tuple[Offsets, Floats]:
        state = np.flatnonzero(self._start)
        return self._process.choices(0)[np.column_stack([state, state + 1])] + self._places[0, 1], self._start[state]


def _running_sums(process: Process, stages: int) -> tuple[Floats, Offsets]:
    """Of each law's chances; and by stage, what to add to an outcome for its place among them."""
    if not process.chances_vary:
        return cumulate(process.law_start, process.probability), np.zeros(stages, np.int64)
    sums = [cumulate(now.law_start, now.probability) for now in map(process.at, range(stages))]
    first = [process.outcomes(stage).start for stage in range(stages)]
    return np.concatenate(sums), offsets(np.array([len(each) for each in sums]))[:-1] - np.array(first, np.int64)


class SimulatorLearner(Learner):
    """A place gets its slots when it is first met."""

    stride = 10_000

    def __init__(self, source: Any, spec: Specification, schedule: kernel.Schedule, seed: int, steps: int) -> None:
        super().__init__(spec, schedule, 1024)
        self._simulator = Checked(source, spec.columns)
        self._random, self._own = np.random.default_rng(seed).spawn(2)
        self._terms = [(spec.sign * term.weight, step_function(term), terminal_function(term)) for term in spec.terms]
        self._places: dict[tuple[int, Hashable], tuple[int, int, Sequence[Hashable]]] = {}
        self._size = self._age = 0
        self._first_states: Counter[Hashable] = Counter()
        self._ends: dict[Hashable, None] = {}
        reach = 1 / (1 - schedule.discount) if spec.horizon == "infinite" else np.inf
        ends = (spec.sign * term.weight * x for term in spec.terms for x in (term.terminal or {}).values())
        self._least_terminal = min(map(self._toward_risk, ends), default=0.0)
        self._least_step, self._early = 0.0, steps // _EARLY if schedule.aversion else 0
        self._episode = max(_SIMULATOR_EPISODE, 10 * reach)

    def practise(self, until: int) -> None:
        simulator, schedule, horizon = self._simulator, self.schedule, self.spec.stages
        for draw in self._own.random(until - self.steps).tolist():
            if self._age == 0:
                simulator.reset(self._random)
            stage = self._age if horizon else 0
            low, high, actions = self._place(stage)
            if self._age == 0:
                self._first_states[simulator.state] += 1
            slot = kernel.choose(
                self.q, self.visits, low, high, schedule.exploration / (1 + schedule.fade * self.steps), draw
            )
            greedy = (
                schedule.long_run and schedule.discount < 1 and bool(self.q[slot] == kernel.least(self.q, low, high))
            )
            step = simulator.step(actions[slot - low])
            cost = float(sum(weight * value(step) for weight, value, _ in self._terms))
            if self.steps < self._early and self._toward_risk(cost) < self._least_step:
                self._guess_again(self._toward_risk(cost))
            ended = step.terminated or stage + 1 == horizon
            if ended:
                following = self._terminal(step.next_state, step.terminated)
            else:  # a run that is truncated would have gone on, so its next state counts
                low, high, _ = self._place(stage + 1 if horizon else 0)
                following = kernel.least(self.q, low, high)
            aversion = schedule.aversion * schedule.discount**stage
            seen = kernel.Experience(self.steps, greedy, cost, float(step.duration), following, aversion)
            self.visits[slot], self.steps = self.visits[slot] + 1, self.steps + 1
            known = self.q.item(slot), self.visits.item(slot), schedule, tuple(self.memory.tolist())
            self.q[slot], self.memory[:] = kernel.updated(*known, seen)
            self._age = 0 if ended or step.truncated or self._age + 1 >= self._episode else self._age + 1

    def _guess_again(self, least_step: float) -> None:
        """Every Q-value so far may rest on the old guesses, so it moves as they do."""
        old, new = (
            self._guess(np.arange(self.spec.stages or 0), step, self._least_terminal)
            for step in (self._least_step, least_step)
        )
        for (stage, _), (low, high, _) in self._places.items():
            self.q[low:high] += new[stage] - old[stage]
        self._least_step = least_step

    def slots(self) -> Slots:
        states = Labels(list(dict.fromkeys([*(state for _, state in self._places), *self._ends])))
        listed = [action for *_, actions in self._places.values() for action in actions]
        actions = Labels(list(dict.fromkeys(listed)))
        states.refuse_collisions("state")
        actions.refuse_collisions("action")
        return Slots(
            states,
            actions,
            np.array([*(low for low, _, _ in self._places.values()), self._size]),
            np.array([stage for stage, _ in self._places], int),
            np.array([states.find(state) for _, state in self._places], int),
            np.array([actions.find(action) for action in listed], np.int32),
        )

    def policy(self, slots: Slots, best: Offsets) -> MarkovPolicy:
        """At a stage where a state was not met, it takes the action of the nearest earlier one, or later."""
        shape = int(slots.stage.max(initial=0)) + 1, len(slots.states)
        limits.require("stage_states", shape[0] * shape[1], "Stages × states")
        table = np.full(shape, np.nan)
        table[slots.stage, slots.state] = slots.action[best]
        filled = pd.DataFrame(table).ffill().bfill().fillna(NO_ACTION).to_numpy(np.int32)
        rules = [Rule(action[:, None], (action[:, None] != NO_ACTION).astype(float)) for action in filled]
        return MarkovPolicy(slots.states, slots.actions, rules, frozenset(np.flatnonzero(filled[0] < 0).tolist()))

    def _place(self, stage: int) -> tuple[int, int, Sequence[Hashable]]:
        key = stage, self._simulator.state
        if (place := self._places.get(key)) is None:
            limits.require("explored_states", len(self._places) + 1, "The number of states met")
            actions = self._simulator.actions()
            place = self._size, self._size + len(actions), actions
            if place[1] > len(self.q):
                self.q, self.visits = np.pad(self.q, (0, place[1])), np.pad(self.visits, (0, place[1]))
            self.q[place[0] : place[1]] = self._guess(stage, self._least_step, self._least_terminal)
            self._places[key], self._size = place, place[1]
        return place

    def _terminal(self, state: Hashable, terminated: bool) -> float:
        if terminated:
            self._ends[state] = None
        if self.spec.horizon == "average":
            raise ProblemError(
                f"The simulator terminated in state {quote(state)}, so it has no long-run rate. Use a finite "
                "horizon, or 'infinite' with a discount."
            )
        return float(sum(weight * terminal(state) for weight, _, terminal in self._terms))

    def _starts(self) -> tuple[Offsets, Floats]:
        ranges = np.array([self._places[0, state][:2] for state in self._first_states], np.int64)
        return ranges, np.array(list(self._first_states.values()), float)
