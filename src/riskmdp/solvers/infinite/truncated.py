"""Any method for a truncated horizon, applied to an infinite run."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from riskmdp import limits
from riskmdp.criteria.program import Program
from riskmdp.model.graph import Graph
from riskmdp.problem import Problem
from riskmdp.reductions.memory import can_remember
from riskmdp.reductions.truncation import Truncation, first_cut, infinite_truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.infinite.additive import as_means, best_of_means
from riskmdp.solvers.infinite.confinement import confined, finite_first
from riskmdp.solvers.infinite.scope import WHOLE_RUN, runaway, with_idling
from riskmdp.solvers.method import Answer, Method, outside_expectations
from riskmdp.solvers.program_method import ProgramMethod

_SHORTEST, _DOUBLINGS = 16, 6  # of the truncated horizon, where a term has no discount


@dataclass(frozen=True)
class Truncated(Method):
    """Runs `method` up to a cut. Where a term has no discount, the cut doubles while that narrows the gap."""

    method: ProgramMethod

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.method.name)
        object.__setattr__(self, "automatic", self.method.automatic)

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return outside_expectations(problem, endless=True) or self.method.uncovered(as_means(problem.program), policy)

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        if answer := runaway(problem):
            return answer
        program = as_means(problem.program)
        if program.fades:
            stage = first_cut(program, bracket.tolerance, bracket.should_stop)
            return self.method.optimise(program, infinite_truncation(program, stage, bracket.should_stop), bracket)
        answer = finite_first(program, bracket, self._among_finite)
        return with_idling(problem, replace(answer, guarantees=None))  # they may hold a stand-in for an infinity

    def _among_finite(self, program: Program, bracket: Bracket) -> Answer:
        """A run can wait out any cut for nothing. So where memory gives the whole run's optimum, that is the bound."""
        exact = Answer(None)
        if can_remember(program):
            exact = best_of_means(program, bracket.child("bounds", policy="history", time_limit=bracket.share(0.5)))
        return exact if exact.infeasible else confined(program, bracket, partial(self._doubling, exact.bound))

    def _doubling(self, whole_run: float | None, program: Program, bracket: Bracket) -> Answer:
        """`whole_run` is a bound that owes nothing to a cut."""
        best, latest, gap = bracket.child("bounds"), Answer(None), math.inf
        best.prove(whole_run)

        def should_stop() -> bool:
            if best.incumbent:  # then a further cut is not worth finishing
                best.carry_on()
            return best.should_stop()

        first = max(first_cut(program, bracket.tolerance, should_stop), _SHORTEST)
        with suppress(StoppedError):
            for stage in (first << doublings for doublings in range(_DOUBLINGS)):
                for truncation in _each_last(program, infinite_truncation(program, stage, should_stop), bracket.policy):
                    latest = self.method.optimise(program, truncation, bracket)
                    best.prove(latest.bound)
                    if latest.guarantees is not None:
                        best.offer(latest.guarantees[0], latest)
                    elif latest.infeasible and not best.incumbent:
                        return latest
                    if (best.incumbent and best.closed) or best.should_stop():
                        break
                gap, before = best.gap, gap
                too_long = 2 * stage > min(limits.stages, limits.stage_states / program.process.size)
                if gap <= best.tolerance or math.inf > gap > 0.7 * before or too_long or best.cut_short:
                    break
        answer: Answer = replace(best.incumbent or latest, bound=best.proved)
        if gap <= best.tolerance:
            return answer if whole_run is None else replace(answer, message=WHOLE_RUN)
        note = f" Past stage {stage:,} the bound gives each term its own best future, which may be part of the gap."
        return replace(answer, message=answer.message + note * (whole_run is None and not best.cut_short))


def _each_last(program: Program, truncation: Truncation, policy: PolicyKind) -> list[Truncation]:
    """A table follows the last tail only. Where tails differ in which states a run stays in, each gets a turn."""
    if policy == "history":
        return [truncation]
    graph, first = Graph.of(program.process), program.process.choices(program.process.settled)[0]
    turns: dict[bytes, Truncation] = {}
    for tail in reversed(truncation.tails):
        others = [each for each in truncation.tails if each is not tail]
        stays = graph.taking(tail.choices[-1] - first).recurrent
        turns.setdefault(stays.tobytes(), replace(truncation, tails=[*others, tail]))
    return list(turns.values())
