"""Any method for a truncated horizon, applied to an infinite run."""

import math
from dataclasses import dataclass, replace
from functools import partial

from riskmdp import limits
from riskmdp.criteria.program import Program, relative_gap
from riskmdp.model.graph import Graph
from riskmdp.problem import Problem
from riskmdp.reductions.memory import can_remember
from riskmdp.reductions.truncation import Truncation, first_cut, infinite_truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.infinite.additive import as_means, best_of_means
from riskmdp.solvers.infinite.confinement import confined, finite_first
from riskmdp.solvers.infinite.scope import WHOLE_RUN, outside_infinite_expectations, runaway, with_idling
from riskmdp.solvers.method import Answer, Method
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
        return outside_infinite_expectations(problem) or self.method.uncovered(as_means(problem.program), policy)

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        if answer := runaway(problem):
            return answer
        answer = finite_first(as_means(problem.program), partial(self._among_finite, bracket))
        if any(channel.discount == 1 for channel in problem.program.channels):
            answer = replace(answer, guarantees=None)  # the method's figures may hold a stand-in for an infinity
        return with_idling(problem, answer)

    def _among_finite(self, bracket: Bracket, program: Program) -> Answer:
        """A run can wait out any cut for nothing. So where memory gives the whole run's optimum, that is the bound."""
        exact = Answer(None)
        if any(channel.discount == 1 for channel in program.channels) and can_remember(program):
            exact = best_of_means(bracket.child("bounds", policy="history", time_limit=bracket.share(0.5)), program)
        return exact if exact.infeasible else confined(program, partial(self._solve, bracket, exact.bound))

    def _solve(self, bracket: Bracket, bound: float | None, program: Program) -> Answer:
        fades = all(channel.discount < 1 for channel in program.channels)
        stage = max(first_cut(program, bracket.tolerance, bracket.should_stop), 1 if fades else _SHORTEST)
        best, gap = Answer(None, bound=bound), math.inf
        for _ in range(1 if fades else _DOUBLINGS):
            truncation = infinite_truncation(program, stage, bracket.should_stop)
            for each in _each_last(program, truncation) if bracket.policy != "history" and not fades else [truncation]:
                best = _better(best, self.method.optimise(program, each, bracket))
                if best.infeasible or _gap(program, best) <= bracket.tolerance or bracket.should_stop():
                    break
            gap, before, stage = _gap(program, best), gap, 2 * stage
            too_long = stage > limits.stages or stage * program.process.size > limits.stage_states
            if (
                best.infeasible
                or gap <= bracket.tolerance
                or math.inf > gap > 0.7 * before
                or too_long
                or bracket.cut_short
            ):
                break
        if bound is not None and gap <= bracket.tolerance:
            return replace(best, message=WHOLE_RUN)
        if fades or best.infeasible or gap <= bracket.tolerance or bracket.cut_short or bound is not None:
            return best
        note = f"Past stage {stage // 2:,} the bound gives each term its own best future, which may be part of the gap."
        return replace(best, message=f"{best.message} {note}")


def _each_last(program: Program, truncation: Truncation) -> list[Truncation]:
    """A table follows the last tail only. Where tails differ in which states a run stays in, each gets a turn."""
    graph, first = Graph.of(program.process), program.process.choices(program.process.settled)[0]
    turns: dict[bytes, Truncation] = {}
    for tail in reversed(truncation.tails):
        others = [each for each in truncation.tails if each is not tail]
        stays = graph.taking(tail.choices[-1] - first).recurrent
        turns.setdefault(stays.tobytes(), replace(truncation, tails=[*others, tail]))
    return list(turns.values())


def _better(old: Answer, new: Answer) -> Answer:
    """The better policy, with the better bound."""
    keeps = old.policy is not None and (new.policy is None or _value(old) < _value(new))
    pairs = (old.bound, new.bound), (old.markov_bound, new.markov_bound)
    bound, markov_bound = (max((x for x in pair if x is not None), default=None) for pair in pairs)
    return replace(old if keeps else new, bound=bound, markov_bound=markov_bound)


def _value(found: Answer) -> float:
    return math.inf if found.guarantees is None else found.guarantees[0]


def _gap(program: Program, found: Answer) -> float:
    value = _value(found)
    if found.bound is None or value == math.inf:
        return math.inf
    return relative_gap(value, min(value, found.bound), program.objective.floor)
