"""What a measure needs to know about a fixed policy."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    from riskmdp.measures.distribution import Distribution


class Bounds(NamedTuple):
    """Two numbers between which a value is proved to lie, but for rounding."""

    lower: float
    upper: float

    def scaled(self, factor: float) -> "Bounds":
        return Bounds(*sorted((factor * self.lower, factor * self.upper)))


class Total(Protocol):
    """One signal's total under a fixed policy, as a cost: that of a reward is turned, so that high is bad.

    Each part is computed when it is first asked for, and the distribution only once.
    """

    @property
    def distribution(self) -> "Distribution": ...

    @property
    def mean(self) -> Bounds: ...

    def entropic(self, aversion: float) -> Bounds:
        """log E[exp(aversion × total)] / aversion. At an infinite aversion, the worst case."""

    def nested(self, tail: float) -> Bounds:
        """CVaR taken at every stage, of that step plus the same measure of the rest."""
