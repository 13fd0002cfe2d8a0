"""Any method for a finite head, applied to an infinite run."""

import math
from dataclasses import dataclass, replace

from riskmdp import limits
from riskmdp.criteria.program import Program, relative_gap
from riskmdp.problem import Problem
from riskmdp.solvers.finite.program_method import Found, ProgramMethod
from riskmdp.solvers.infinite.additive import as_means
from riskmdp.solvers.infinite.ending import first_cut, infinite_ending
from riskmdp.solvers.infinite.scope import outside_infinite_expectations, runaway, with_idling
from riskmdp.solvers.method import Answer, Method, PolicyKind, Run

_SHORTEST, _DOUBLINGS = 16, 6  # of the head, where a term has no discount


@dataclass(frozen=True)
class OnHead(Method):
    """Runs `method` up to a cut. Where a term has no discount, the head doubles while that narrows the gap."""

    method: ProgramMethod

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.method.name)
        object.__setattr__(self, "automatic", self.method.automatic)

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return outside_infinite_expectations(problem) or self.method.uncovered(as_means(problem.program), policy)

    def run(self, problem: Problem, run: Run) -> Answer:
        return runaway(problem, run) or with_idling(
            problem, self._solve(as_means(problem.program), run).answer(problem.reduction)
        )

    def _solve(self, program: Program, run: Run) -> Found:
        fades = all(channel.discount < 1 for channel in program.channels)
        stage = max(first_cut(program, run.tolerance, run.should_stop), 1 if fades else _SHORTEST)
        best, gap = Found(None), math.inf
        for _ in range(1 if fades else _DOUBLINGS):
            ending = infinite_ending(program, stage, run.should_stop)
            best = _better(best, self.method.optimise(program, ending, run))
            gap, before, stage = _gap(program, best), gap, 2 * stage
            too_long = stage > limits.stages or stage * program.process.size > limits.stage_states
            if best.infeasible or gap <= run.tolerance or math.inf > gap > 0.7 * before or too_long or run.cut_short:
                break
        if fades or best.infeasible or gap <= run.tolerance or run.cut_short:
            return best
        note = f"Past stage {stage // 2:,} the bound gives each term its own best future, which may be part of the gap."
        return replace(best, message=f"{best.message} {note}")


def _better(old: Found, new: Found) -> Found:
    """The better policy, with the better bound."""
    keeps = old.policy is not None and (new.policy is None or _value(old) < _value(new))
    bounds = [each.bound for each in (old, new) if each.bound is not None]
    return replace(old if keeps else new, bound=max(bounds, default=None))


def _value(found: Found) -> float:
    return math.inf if found.policy is None or found.values is None else found.values[0]


def _gap(program: Program, found: Found) -> float:
    value = _value(found)
    if found.bound is None or value == math.inf:
        return math.inf
    return relative_gap(value, min(value, found.bound), program.objective.floor)
