"""Running a policy on a simulator, one step at a time."""

import copy
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from riskmdp.errors import PolicyError, UnsupportedError
from riskmdp.model.arguments import StateReader
from riskmdp.model.simulators import Checked, Step
from riskmdp.numerics.tolerances import EPSILON, FADED, without_rounding
from riskmdp.policies import Policy
from riskmdp.policies.given import PolicyLike, as_policy, asking
from riskmdp.simulation.earnings import step_function, terminal_function
from riskmdp.simulation.runs import Batch
from riskmdp.simulation.samples import Sample, drift_of, fading, rates
from riskmdp.simulation.specification import Specification
from riskmdp.text import count, listing, quote

Driver: TypeAlias = Policy | Mapping[Any, Any] | Callable[..., Any]


def driver_of(policy: PolicyLike) -> Driver:
    """With no model to check it against, a dict or a function is asked as the run goes."""
    if isinstance(policy, pd.Series):
        return StateReader(None, PolicyError).by_state(policy.dropna(), "The policy")
    return policy if isinstance(policy, Mapping) or callable(policy) else as_policy(None, policy)


def sample(subject: tuple[Any, Specification, Driver], batch: Batch) -> Sample:
    source, spec, policy = subject
    if spec.horizon == "average" and not all(term.is_additive for term in spec.terms):
        raise UnsupportedError("A long-run entropic rate needs a table. Estimate one with Model.from_samples.")
    simulator = Checked(source if batch.show else copy.deepcopy(source), spec.columns)  # threads would share it
    log: list[dict[str, Any]] | None = [] if batch.paths else None
    early, totals = np.zeros((2, len(batch.numbers), len(spec.terms) + 1))
    ended, unfinished = np.zeros((2, len(batch.numbers)), bool)
    fades = max(fading(term.discount_under(spec.discount)) for term in spec.terms)
    for row, number in enumerate(batch.numbers):
        run = _Run(simulator, spec, policy, batch.seed, number, log)
        if spec.horizon == "average":
            run.advance(int(batch.steps / 10 * (1 + run.own.random())))
            run.totals = [0.0] * len(run.totals)
            run.advance(batch.steps // 2)
            early[row] = run.totals
            run.advance(batch.steps - batch.steps // 2)
            if run.cut and not run.ended:
                raise UnsupportedError(
                    f"The simulator truncated a run after {count(run.stage, 'step')}, so it shows no long-run rate. "
                    "Take off its time limit, or give a finite horizon."
                )
        else:
            run.advance(spec.stages or int(min(batch.steps, fades)))
            run.totals[:-1] = without_rounding(np.array(run.totals[:-1]), EPSILON * np.array(run.sizes)).tolist()
        totals[row], ended[row] = run.totals, run.ended
        unfinished[row] = spec.horizon != "average" and not run.ended and run.stage < fades and run.faded >= FADED
        if batch.show:
            batch.show(f"simulating, run {number + 1:,}")
    paths = None if log is None else pd.DataFrame(log)
    if spec.horizon == "average":
        return Sample(rates(totals, ended), unfinished, drift_of(early, totals, ended), paths=paths)
    return Sample(totals[:, :-1], unfinished, paths=paths)


class _Run:
    def __init__(
        self,
        simulator: Checked,
        spec: Specification,
        policy: Driver,
        seed: int,
        number: int,
        log: list[dict[str, Any]] | None,
    ) -> None:
        self._simulator, self._spec, self._policy, self._number, self._log = simulator, spec, policy, number, log
        luck, self.own = np.random.default_rng([seed, number]).spawn(2)
        state = simulator.reset(luck)
        self._agent = policy.start(state, seed=self.own) if isinstance(policy, Policy) else None
        self._ask = _asking(policy) if self._agent is None else lambda state, stage: self._agent.act()
        self._terms = [
            (step_function(term, spec.discount_rate), term.discount_under(spec.discount)) for term in spec.terms
        ]
        self.totals = [float(str(state) in map(str, term.states)) for term in spec.terms] + [0.0]  # then the time
        self.sizes = [0.0] * len(spec.terms)  # of all the sums so far, for their rounding
        self.stage, self.ended, self.cut = 0, False, False

    @property
    def faded(self) -> float:
        """What the discount rate has left of a unit, by now."""
        return math.exp(-self._spec.discount_rate * self.totals[-1])

    def advance(self, steps: int) -> None:
        simulator, totals = self._simulator, self.totals
        for _ in range(steps):
            if self.ended or self.cut or self.faded < FADED:
                return
            state, action = simulator.state, self._action()
            step = simulator.step(action)
            for term, (value, discount) in enumerate(self._terms):
                amount = self.faded * discount**self.stage * value(step)
                totals[term] += amount
                self.sizes[term] += abs(amount) + abs(totals[term])
            totals[-1] += step.duration
            self._note(state, action, step)
            self.stage += 1
            self.ended, self.cut = bool(step.terminated) or self.stage == self._spec.stages, bool(step.truncated)
            if self.ended:
                for term, each in enumerate(self._spec.terms):
                    totals[term] += (
                        self.faded * self._terms[term][1] ** self.stage * terminal_function(each)(step.next_state)
                    )
            elif self._agent is not None:
                self._agent.observe(step.next_state, step.signals)

    def _action(self) -> Hashable:
        """A state that has only one action needs no entry. A saved policy's labels are text."""
        state, allowed = self._simulator.state, self._simulator.actions()
        if len(allowed) == 1 and self._agent is None:
            return allowed[0]
        if isinstance(self._policy, Policy) and state not in self._policy.states:
            raise PolicyError(
                f"The simulator reached state {quote(state)}, which the policy does not know. Learn for longer, or "
                "pass a function that has an action for states outside `policy.states`."
            )
        choice = self._ask(state, self.stage)
        if isinstance(choice, Mapping):
            choice = list(choice)[self.own.choice(len(choice), p=list(choice.values()))]
        for action in allowed:
            if action == choice or str(action) == str(choice):
                return action
        raise PolicyError(
            f"The policy has no valid action for state {quote(state)} at stage {self.stage}. The actions of that "
            f"state are {listing(allowed)}."
        )

    def _note(self, state: Hashable, action: Hashable, step: Step) -> None:
        if self._log is not None:
            labels = {"run": self._number, "stage": self.stage, "state": state, "action": action}
            row = labels | {"next_state": step.next_state, "duration": step.duration}
            self._log.append(row | {name: value for name, value in step.signals.items() if name not in row})


def _asking(policy: Any) -> Callable[[Hashable, int], Any]:
    if isinstance(policy, Mapping):
        return lambda state, stage: policy[state] if state in policy else policy.get((stage, state))
    return asking(policy)[0]
