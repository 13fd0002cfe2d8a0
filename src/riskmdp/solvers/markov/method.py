"""The best Markov policy that a search can find, beside the bound on all policies."""

from dataclasses import dataclass

from riskmdp.criteria.program import Program
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.markov.search import KICKS, WORK, search_tables
from riskmdp.solvers.program_method import Found, ProgramMethod
from riskmdp.solvers.with_memory import method_with_memory


@dataclass(frozen=True)
class MarkovSearch(ProgramMethod):
    """Descends from a few starts with one price for each limit, then kicks the leader and descends again.

    The problem is not convex, so nothing proves that the result is the best table. `kicks` and `work` (outcome
    visits) cap the effort.
    """

    kicks: int = KICKS
    work: float = WORK

    name = "markov-search"

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        if policy != "markov":
            return "it gives a look-up table, so it needs policy='markov'"
        return None if len(program.channels) > 1 else "one criterion with no constraint needs no search"

    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Found:
        return search_tables(
            program,
            truncation,
            bracket,
            lambda: _over_all_policies(program, truncation, bracket),
            self.kicks,
            self.work,
        )


def _over_all_policies(program: Program, truncation: Truncation, bracket: Bracket) -> Found:
    """The optimum with memory, in at most half of the time. Its progress is progress of the bound only."""
    method = method_with_memory(program)
    if method is None:
        return Found(None)
    limit = None if bracket.time_limit is None else (bracket.seconds + bracket.time_limit) / 2
    return method.optimise(program, truncation, bracket.part("history", 0.5 * bracket.tolerance, limit))
