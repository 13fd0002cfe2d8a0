"""The best look-up table, beside the bound on all policies."""

from dataclasses import dataclass

from riskmdp.criteria.program import Program
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.markov.search import PERTURBATIONS, WORK, search_tables
from riskmdp.solvers.method import Answer
from riskmdp.solvers.oracles.means import ColumnGeneration
from riskmdp.solvers.program_method import ProgramMethod
from riskmdp.solvers.with_memory import method_with_memory
from riskmdp.text import option


@dataclass(frozen=True)
class MarkovSearch(ProgramMethod):
    """A local search for the best look-up table, and then a branch and bound that proves how near it came.

    It descends from a few starts with one price for each limit, then perturbs the incumbent and descends again.
    `kicks` caps the perturbations, and `work` the outcomes visited. The proof takes a share of the same work, or
    all of a time limit, and gives ``details.markov_bound``.

    >>> method = rm.methods.MarkovSearch(kicks=50)
    """

    kicks: int = PERTURBATIONS
    work: float = WORK

    name = "markov-search"

    def posed(self, problem: Problem) -> Problem:
        """The search works on shared laws, if the method for the bound on all policies does."""
        method = _for_all_policies(problem.program) if problem.has_program else None
        return problem if method is None else method.posed(problem)

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        if policy == "history":
            return f"it gives a look-up table, so it needs {option('policy', 'markov')} or 'deterministic'"
        return None if len(program.channels) > 1 else "one criterion with no constraint needs no search"

    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Answer:
        return search_tables(
            program,
            truncation,
            bracket,
            lambda: _over_all_policies(program, truncation, bracket),
            self.kicks,
            self.work,
        )


def _for_all_policies(program: Program) -> ProgramMethod | None:
    return ColumnGeneration() if program.is_additive else method_with_memory(program)


def _over_all_policies(program: Program, truncation: Truncation, bracket: Bracket) -> Answer:
    """The optimum of every kind, in at most half of the time. Its progress is progress of the bound only."""
    if (method := _for_all_policies(program)) is None:
        return Answer(None)
    freer = bracket.child("bounds", policy="history", tolerance=0.5 * bracket.tolerance, time_limit=bracket.share(0.5))
    return method.optimise(program, truncation, freer)
