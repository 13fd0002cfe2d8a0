"""What the papers' methods share: a limit on their size, and a proof from elsewhere."""

from abc import abstractmethod
from dataclasses import dataclass, replace

from riskmdp.measures.measure import whole
from riskmdp.problem import Problem
from riskmdp.solvers import programs
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.method import Answer, Method, first_able
from riskmdp.solvers.papers.graph import unrolled_edges


@dataclass(frozen=True, kw_only=True)
class NamedMethod(Method):
    """A solver of linear or bilinear programs works to a tolerance, so its own objective proves nothing.

    The bound is that of the method that "auto" picks, which runs first, in at most half of any time limit.
    """

    automatic = False

    size_limit: int = 2_000_000
    """The most outcomes, counted over all stages, that the method will write out."""

    def __post_init__(self) -> None:
        self.require_count("size_limit")

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        aside = bracket.child(
            policy=self.kind_of_proof(), tolerance=bracket.tolerance / 2, time_limit=bracket.share(0.5)
        )
        method = first_able(programs.METHODS, problem, aside.policy)
        proof = method.run(problem, aside) if method else Answer(None)
        if proof.infeasible:
            return proof
        if proof.bound is not None:
            bracket.bound = proof.bound  # with no entry in the trace, which is of the paper's own steps
        return replace(self.search(problem, proof, bracket), bound=proof.bound)

    @abstractmethod
    def search(self, problem: Problem, proof: Answer, bracket: Bracket) -> Answer:
        """The paper's own algorithm."""

    def kind_of_proof(self) -> PolicyKind:
        return "history"

    def require_count(self, setting: str) -> None:
        object.__setattr__(self, setting, whole(getattr(self, setting), setting, 1))

    def oversize(self, problem: Problem, copies: int = 1) -> str | None:
        """The refusal of a problem too large to be written out, in this many copies."""
        return self.past_limit(copies * unrolled_edges(problem), "outcomes over all stages")

    def past_limit(self, size: int, what: str) -> str | None:
        if size <= self.size_limit:
            return None
        return f"it would hold {size:,} {what}, past its size_limit of {self.size_limit:,}"
