"""Markov policies that are cheap to find. They start the mixture, and show the other oracles where to look."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Goal
from riskmdp.criteria.program import Program
from riskmdp.kernels.backup import over, select_least
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket, StoppedError
from riskmdp.solvers.method import Answer
from riskmdp.solvers.oracles.weights.lagrangian import Lagrangian, Scored
from riskmdp.solvers.oracles.weights.regrets import Regrets

NOT_STARTED = Answer(None, message="The criteria had not yet been solved one by one.")
_HUGE = 1e200


@dataclass(frozen=True, eq=False)
class Memoryless:
    choices: Sequence[Offsets]  # by stage up to the truncation, then state
    tail: int  # which of the truncation's tails follows


def starting(program: Program, truncation: Truncation, bracket: Bracket) -> Lagrangian | None:
    """With the policy that is best for each channel alone; None if told to stop."""
    if (regrets := Regrets.of(program, truncation, bracket)) is None:
        return None
    tails = np.array([tail.values for tail in truncation.tails])
    alone = [Memoryless(choices, _best_tail(tails[:, index])) for index, choices in enumerate(regrets.choices)]
    try:
        known = [_scored(policy, values_of(policy, regrets, bracket)[0], regrets) for policy in alone]
    except StoppedError:
        return None
    return Lagrangian(regrets, known, bracket)


def values_of(policy: Memoryless, regrets: Regrets, bracket: Bracket) -> list[Sequence[Floats]]:
    """By stage, channel and state."""
    values = [regrets.truncation.tails[policy.tail].values]
    for stage in reversed(range(regrets.truncation.stage)):
        bracket.carry_on()
        backups = zip(regrets.backups, values[-1], strict=True)
        values.append([backup.choice_values(stage, each, policy.choices[stage]) for backup, each in backups])
    return values[::-1]


def greedy(regrets: Regrets, goals: Sequence[Goal], prices: Floats, bracket: Bracket) -> Scored:
    """The policy that weighs the goals' values still to come at these prices, as if nothing had gone before."""
    program, truncation = regrets.program, regrets.truncation
    parts = [(price, part) for price, goal in zip(prices, goals, strict=True) for part in goal.parts]

    def weighted(values: Sequence[Floats], stage: int) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            terms = (
                price * part.of(part.channel.discount**stage * value)
                for (price, part), value in zip(parts, values, strict=True)
                if price
            )
            return np.fmin(sum(terms, np.zeros(len(values[0]))), _HUGE).clip(-_HUGE)

    tail = _best_tail(np.array([weighted(tail.values, truncation.stage) for tail in truncation.tails]))
    values, choices = truncation.tails[tail].values, []
    for stage in reversed(range(truncation.stage)):
        bracket.carry_on()
        own, q_values = program.process.choices(stage), regrets.q_values(stage, values)
        best = select_least(own, weighted(q_values, stage))[1]
        values = [each[best - own[0]] for each in q_values]
        choices.append(best)
    return _scored(Memoryless(choices[::-1], tail), values, regrets)


def _scored(policy: Memoryless, values: Sequence[Floats], regrets: Regrets) -> Scored:
    pairs = zip(values, regrets.program.channels, strict=True)
    return Scored(policy, [over(value, channel.start, channel.aversion) for value, channel in pairs])


def _best_tail(values: Floats) -> int:
    """From (tails, states). Each state judges by its own size, so that one with a vast penalty has one vote."""
    values = values.clip(-_HUGE, _HUGE)
    return int(((values - values.min(axis=0)) / (np.abs(values).max(axis=0) + 1 / _HUGE)).sum(axis=1).argmin())
