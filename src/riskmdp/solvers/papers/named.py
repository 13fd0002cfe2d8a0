"""What the papers' methods share: a limit on their size, and a proof from elsewhere."""

from dataclasses import dataclass
from numbers import Integral

from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.errors import ProblemError
from riskmdp.kernels.backup import over
from riskmdp.policies import Rule
from riskmdp.reductions.truncation import finite_truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.method import Answer, Method
from riskmdp.solvers.programs import method_for
from riskmdp.text import quote


@dataclass(frozen=True, kw_only=True)
class NamedMethod(Method):
    automatic = False

    size_limit: int = 2_000_000
    """The most outcomes, counted over all stages, that the method will write out."""

    def __post_init__(self) -> None:
        require_count("size_limit", self.size_limit)

    def oversize(self, size: int, what: str = "outcomes over all stages") -> str | None:
        if size <= self.size_limit:
            return None
        return f"it would hold {size:,} {what}, past its size_limit of {self.size_limit:,}"


def require_count(name: str, value: object) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise ProblemError(f"{name} must be a whole number from 1, not {quote(value)}.")


def reference(program: Program, bracket: Bracket, policy: PolicyKind = "history") -> Answer:
    """What "auto" finds, for its bound over all policies. It gets half of any time limit, and leaves no trace.

    A solver of linear or bilinear programs works to a tolerance, so its own objective proves nothing.
    """
    assert program.horizon is not None
    if len(program.channels) == 1:
        (part,) = program.objective.parts
        rules = []
        for values, best in Backup(program.process, part.channel).backward(program.horizon):  # noqa: B007
            rules.append(Rule.taking(program.process, best))
        optimum = part.of(over(values, part.channel.start, part.channel.aversion))
        return Answer(rules[::-1], optimum, guarantees=[optimum])
    method = method_for(program, policy)
    if method is None:
        return Answer(None)
    aside = bracket.child(policy=policy, tolerance=bracket.tolerance / 2, time_limit=bracket.share(0.5))
    return method.optimise(program, finite_truncation(program, bracket.tolerance), aside)
