"""A good look-up table for a CVaR or a VaR. The best one is hard to find, and none of this proves anything.

The candidates are the controller's own frequencies, the optima of the means and of entropic criteria, and
what local search makes of those. Under constraints, the best one that meets them is then blended with
better ones that do not.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Offsets, owners
from riskmdp.evaluation.forward import WORK
from riskmdp.evaluation.score import Score
from riskmdp.evaluation.scoring import evaluation_of, scores
from riskmdp.policies import Rule
from riskmdp.policies.controller import Plan
from riskmdp.policies.markov import rules_chain
from riskmdp.solvers.bracket import Bracket, StoppedError
from riskmdp.solvers.tail.descent import Descent
from riskmdp.solvers.tail.question import Question
from riskmdp.solvers.tail.refinement import Candidate
from riskmdp.solvers.tail.table import optimum

_AVERSIONS = 4.0 ** np.arange(6)  # against the span of the total
_PRICE_FACTORS = 2.0 ** np.arange(-3, 3, 0.5)  # on the controller's prices, which a table need not share
_HALVINGS = 16
_MOST_ENTRIES = 2 * 10**7  # stages × choices, after which a table turns to the best for the mean


@dataclass(frozen=True, eq=False)
class _Tried:
    chances: Sequence[Floats]  # by stage, then choice of that stage
    value: float
    feasible: bool
    scores: Sequence[Score]


def best_table(
    question: Question, leader: Candidate | None, bracket: Bracket
) -> tuple[list[Rule], Sequence[Score]] | None:
    """The rules and their scores; None if no table meets the limits. `leader` is the best with memory."""
    tables = _Tables(question, bracket)
    with suppress(StoppedError):
        for chances in tables.candidates(leader):
            tables.consider(chances)
            bracket.carry_on()
        tables.blend()
    if (best := tables.best) is None:
        return None
    if not (bracket.should_stop() or all(score.exact for score in best.scores)):
        again = tables.consider(best.chances, WORK)
        best = again if again.feasible and again.value <= best.value else best
    return tables.rules(best.chances), best.scores


class _Tables:
    def __init__(self, question: Question, bracket: Bracket) -> None:
        self.question, self.bracket, self.process = question, bracket, question.problem.reduction.process
        self.head = question.lattice(question.extent * 1e-5, "nearest").stages
        self.head = min(self.head, _MOST_ENTRIES // int(np.ptp(self.process.choices(0))) + 1)
        self.stages = question.problem.stages or max(self.head, self.process.settled) + 1
        self.tried: list[_Tried] = []

    @property
    def best(self) -> _Tried | None:
        return min((each for each in self.tried if each.feasible), key=lambda each: each.value, default=None)

    def rules(self, chances: Sequence[Floats]) -> list[Rule]:
        return [Rule.mixing(self.process, stage, chance) for stage, chance in enumerate(chances)]

    def consider(self, chances: Sequence[Floats], work: float = WORK / 30) -> _Tried:
        problem = self.question.problem
        measured = scores(problem, rules_chain(self.process, self.rules(chances)), work)
        result = evaluation_of(problem, measured)
        self.tried.append(latest := _Tried(chances, problem.sign * result.value, result.feasible, measured))
        if best := self.best:  # only better ones, which break a limit, are worth blending with it
            self.tried = [best, *(each for each in self.tried if each.value < best.value)]
        return latest

    def candidates(self, leader: Candidate | None) -> Iterator[list[Floats]]:
        question, total = self.question, self.question.total
        if leader:
            yield (frequencies := self._frequencies(leader.plan))
        for table, _ in [*question.tails, *filter(None, [question.safest])]:
            yield self._taking([table.choice(stage) for stage in range(self.stages)])
        starts = [self._likeliest(frequencies)] if leader else []
        cut = replace(total, terminal=question.neutral.value(self.head))
        for aversion in _AVERSIONS / question.extent:
            starts.append(list(optimum(self.process, replace(cut, aversion=aversion), self.head, self.bracket).choices))
        descent, seen = Descent.of(question), set()

        def tables() -> Iterator[list[Offsets]]:
            for start in starts:
                yield start
                if descent:
                    yield descent.improved(start, self.bracket)
            if descent and leader and leader.rates is not None:
                for factor in _PRICE_FACTORS:
                    yield descent.priced(starts[0], leader.level, factor * leader.rates, self.bracket)

        for choices in tables():
            if (key := hash(np.concatenate(choices).tobytes())) not in seen:
                seen.add(key)
                yield self._taking(choices)

    def blend(self) -> None:
        """Move the best table toward the nearest and the farthest better ones, as far as the limits allow."""
        if (best := self.best) is None:
            return
        better = sorted((each for each in self.tried if each.value < best.value), key=lambda each: each.value)
        for other in dict.fromkeys(better[:1] + better[-1:]):
            safe, unsafe = 0.0, 1.0
            for _ in range(_HALVINGS):
                self.bracket.carry_on()
                share = (safe + unsafe) / 2
                chances = [(1 - share) * a + share * b for a, b in zip(best.chances, other.chances, strict=True)]
                safe, unsafe = (share, unsafe) if self.consider(chances).feasible else (safe, share)
                self.tried = [self.best or best]

    def _taking(self, head: Sequence[Offsets]) -> list[Floats]:
        """These choices, and after them the best for the mean. Stages that agree share one array."""
        chances: list[Floats] = []
        before = None
        for stage in range(self.stages):
            first, last = self.process.choices(stage)[[0, -1]]
            choice = head[stage] if stage < len(head) else self.question.neutral.choice(stage)
            same = before is not None and np.array_equal(before, choice)
            chances.append(
                chances[-1] if same else np.bincount(choice - first, minlength=last - first).astype(np.float64)
            )
            before = choice
        return chances

    def _frequencies(self, plan: Plan) -> list[Floats]:
        """How often the controller takes each choice. A table of those has the same means."""
        chain, process = plan.chain(self.process), self.process
        chances = self._taking([self.question.tails[-1].table.choice(stage) for stage in range(self.stages)])
        mass = chain.enter(self.question.total.start)
        for stage, chance in enumerate(chances):
            layer, choices = chain.layer(stage), process.choices(stage)
            choice, state = plan.stages[min(stage, chain.settled)].choice - choices[0], owners(choices)
            taken, there = np.bincount(choice, mass, len(chance)), np.bincount(layer.state, mass, process.size)[state]
            chances[stage] = np.divide(taken, there, out=chance.copy(), where=there > 0)
            flow = mass[owners(layer.start)] * layer.probability
            mass = np.bincount(layer.target, flow, len(chain.layer(stage + 1).state)).astype(np.float64)
        return chances

    def _likeliest(self, chances: Sequence[Floats]) -> list[Offsets]:
        found = []
        for stage, chance in enumerate(chances[: self.head]):
            choices = self.process.choices(stage)
            found.append(choices[0] + np.lexsort((-chance, owners(choices)))[choices[:-1] - choices[0]])
        return found
