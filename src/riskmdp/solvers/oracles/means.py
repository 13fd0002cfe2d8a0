"""Means under any number of limits on means: exact, with a Markov policy."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import fold
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup, pushed
from riskmdp.kernels.backup import over
from riskmdp.policies import Rule
from riskmdp.problem import Problem
from riskmdp.reductions.memory import Remembering, can_remember
from riskmdp.reductions.mixing import mixed_rules
from riskmdp.reductions.truncation import Truncation, rules_taking, whole_horizon
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.columns import Column, Mixture, best_of_columns
from riskmdp.solvers.method import TOSSES_COINS, Answer, Draft, outside_expectations
from riskmdp.solvers.program_method import ProgramMethod

_Choices = Sequence[Offsets]  # a deterministic policy: by stage, then state


@dataclass(frozen=True)
class ColumnGeneration(ProgramMethod):
    """Mixes deterministic policies, each of which backward induction finds at the current prices.

    A Markov policy with the mixture's chance of each stage, state and action has the same means.
    With ``policy="history"`` it also takes a few visits and starts, which the state then remembers.
    """

    name = "column-generation"
    shares_laws = True

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        if not program.constraints:
            return "there is no constraint"
        if policy == "deterministic":
            return TOSSES_COINS
        return None if program.is_additive else "it takes only means, all from one start"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if policy == "history" and not outside_expectations(problem):
            program = problem.program
            if len(program.channels) > 1 and can_remember(program):
                return None
        return super().refusal(problem, policy)

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        larger = None if problem.program.is_additive else Remembering.of(problem.program)
        program = larger.program if larger else problem.program
        return self.optimise(program, whole_horizon(program), bracket, larger)

    def optimise(
        self, program: Program, truncation: Truncation, bracket: Bracket, larger: Remembering | None = None
    ) -> Answer:
        """If the program is that of a `larger` process, the policy is a controller for the original."""
        means = _Means(program, truncation)

        def join(mixture: Mixture[_Choices]) -> Draft:
            if larger:
                return larger.plan(mixture.policies, mixture.weights)
            return [*means.rules(mixture), *truncation.tails[-1].rules(program.process)]

        return best_of_columns(program, means.price, join, bracket)


class _Means:
    """Every policy here follows the safest tail."""

    def __init__(self, program: Program, truncation: Truncation) -> None:
        process = self._process = program.process
        self._channels, self._truncation = program.channels, truncation
        self._weights = np.array(
            [[part.weight * (each is goal) for each in program.goals for part in each.parts] for goal in program.goals]
        )
        self._backups = [Backup(process, channel) for channel in self._channels]

    @np.errstate(over="ignore")  # a penalty may become infinite, which keeps it out of use
    def price(self, prices: Floats) -> tuple[Column[_Choices], float]:
        weights, truncation = prices @ self._weights, self._truncation
        channel = fold(self._channels, weights.tolist())
        recursion = Backup(self._process, channel)

        def optimum(ends: Sequence[Floats]) -> tuple[list[Offsets], float]:
            rates = [
                (each.discount / channel.discount if channel.discount else 1) ** truncation.stage
                for each in self._channels
            ]
            choices, values = recursion.optimal(truncation.stage, (weights * rates) @ np.array(ends))
            return choices, over(values, channel.start, 0.0)

        choices, least = optimum(truncation.tails[-1].values)
        if truncation.least is not truncation.tails[-1].values:
            least = optimum(truncation.least)[1]
        return Column(choices, self._weights @ np.nan_to_num(self._earned(choices))), least

    def rules(self, mixture: Mixture[_Choices]) -> list[Rule]:
        if len(mixture.columns) == 1:
            return rules_taking(self._process, mixture.policies[0])
        rules = mixed_rules(self._process, mixture.policies, mixture.weights, self._channels[0].start)
        return [rule for rule, _ in islice(rules, self._truncation.stage)]

    def _earned(self, choices: _Choices) -> Floats:
        earned, mass = np.zeros(len(self._channels)), self._channels[0].start
        for stage, choice in enumerate(choices):
            for index, backup in enumerate(self._backups):
                earned[index] += backup.channel.discount**stage * (mass @ backup.mean_steps(stage, choice))
            mass = pushed(self._process, stage, choice, mass)
        rates = [channel.discount**self._truncation.stage for channel in self._channels]
        return np.asarray(earned + rates * (np.array(self._truncation.tails[-1].values) @ mass))
