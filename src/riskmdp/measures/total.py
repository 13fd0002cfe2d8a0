"""What a measure needs to know about a fixed policy."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from riskmdp.measures.distribution import Distribution


class Bounds(NamedTuple):
    """Two numbers between which a value is proved to lie, but for rounding."""

    lower: float
    upper: float

    def scaled(self, factor: float) -> "Bounds":
        return Bounds(*sorted((factor * self.lower, factor * self.upper)))


class Total(ABC):
    """One signal's total under a fixed policy, as a cost: that of a reward is turned, so that high is bad.

    Each part is computed when it is first asked for, and the distribution only once.
    """

    @property
    @abstractmethod
    def distribution(self) -> "Distribution": ...

    @abstractmethod
    def entropic(self, aversion: float) -> Bounds:
        """log E[exp(aversion × total)] / aversion. At an infinite aversion, the worst case."""

    @cached_property
    def mean(self) -> Bounds:
        return self.entropic(0.0)

    def variance(self) -> Bounds:
        return self.distribution.variance_bounds()

    def nested(self, tail: float) -> Bounds:
        """CVaR taken at every stage, of that step plus the same measure of the rest."""
        raise NotImplementedError("A nested measure needs every step and toss, so it is evaluated on the whole chain.")
