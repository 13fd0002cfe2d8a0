"""What every measure knows about itself."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Part
from riskmdp.errors import ProblemError
from riskmdp.measures.losses import Loss
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.total import Bounds, Total
from riskmdp.numerics.tolerances import typical_size
from riskmdp.text import quote


class Steps(NamedTuple):
    """Steps that each pay `lump` at once, and `rate` for each unit of their holding time."""

    lump: Floats
    rate: Floats | None = None
    duration: Floats | None = None  # the mean holding time; 1 if None
    shape: Floats | None = None  # of the holding time's gamma distribution; infinite or None where it is fixed

    @property
    def amount(self) -> Floats:
        """What each pays in all, on average."""
        if self.rate is None:
            return self.lump
        return self.lump + (self.rate if self.duration is None else self.rate * self.duration)


@dataclass(frozen=True)
class Measure(ABC):
    """A number that sums up the random total of a signal.

    A subclass is a frozen dataclass whose first field is its parameter, if it has one. It gives `name`, `value`,
    `estimate` and `meaning`, and whatever else differs from the defaults here, which claim nothing.
    """

    side: int = field(default=1, kw_only=True)  # +1 for a cost, which is bad when high; −1 for a reward

    name: ClassVar[str]  # in problem files and flags
    title: ClassVar[str] = ""  # in words, if that is not the name
    key: ClassVar[str | None] = None  # its parameter's name

    has_channel: ClassVar[bool] = False  # whether `part` reduces it to a channel
    is_of_total: ClassVar[bool] = True  # whether it is of a cost or a reward, and so takes a discount
    judges_steps: ClassVar[bool] = False  # whether `steps` is other than the amounts themselves
    multiplies: ClassVar[bool] = False  # whether the signal is a factor, and the total sums its logarithms
    squares: ClassVar[bool] = False  # whether it is of distances, which may be far smaller than the amounts
    is_tail: ClassVar[bool] = False
    is_penalty: ClassVar[bool] = False  # whether it is risk alone, which a risk-neutral planner would leave out
    in_signal_units: ClassVar[bool] = False  # whether a sure total is its own value, so that it compares with the mean
    needs_memory: ClassVar[bool] = False  # whether its best policy keeps the total so far
    start_matters: ClassVar[bool] = False  # whether its best policy changes with the chances of the first state

    @property
    def is_expectation(self) -> bool:
        """Whether it is linear in a mixture of policies."""
        return False

    @property
    def is_additive(self) -> bool:
        """Whether it is the mean of a sum over the steps."""
        return False

    @property
    def has_rate(self) -> bool:
        """Whether it has a meaning per unit of time in the long run."""
        return self.is_additive

    @property
    def trend(self) -> int:
        """+1 if it rises with the signal, −1 if it falls, and 0 if it may do either."""
        return int(self.in_signal_units)

    @property
    def parameter(self) -> Any:
        return None if self.key is None else getattr(self, self.key)

    @abstractmethod
    def value(self, total: Total) -> Bounds:
        """Proved bounds on its value for a fixed policy, in the user's sign."""

    @abstractmethod
    def estimate(self, totals: Floats) -> Statistic:
        """Its estimate from the totals of independent runs. Both are in the user's sign."""

    @abstractmethod
    def meaning(self, signal: str) -> str:
        """A sentence or two for someone who has not met it."""

    def refusal(self, direction: int, alone: bool) -> str | None:
        """Why it cannot be pushed down (`direction` +1) or up (−1), if so. It is `alone` with no weight and no sum."""
        return None

    def doubt(self) -> str | None:
        """A warning, if the parameter is allowed but is probably not what was meant."""
        return None

    def part(self, total: Channel) -> Part:
        """Itself as a function of one channel, from the channel of its total in the user's sign."""
        raise NotImplementedError(f"The measure {self.name} does not reduce to a channel.")

    def loss(self, weight: float) -> Loss | None:
        """`weight` × itself as the least mean loss of its total, which is turned so that high is bad.

        With one, it can be optimised and limited beside any other measure. One that has a channel needs none.
        """
        return None

    def steps(self, steps: Steps) -> Floats:
        """What each step adds to the total, on average over its holding time."""
        return steps.amount

    def typical(self, step: float) -> float:
        """The size of a typical value, from that of a typical step of the signal."""
        return step

    def typical_of(self, amounts: Floats) -> float:
        """For one that `squares` distances: a typical such square, from what `steps` gives. It is 0 if none shows."""
        return typical_size(amounts)

    def attitudes(self, points: int) -> list[float]:
        """Values of the parameter from no caution to its own, if the parameter sets how cautious it is."""
        return []

    def shown(self, totals: Floats) -> np.ndarray:
        """The totals of runs, as users know them."""
        return totals

    def settings(self) -> list[str]:
        """Its parameters in words."""
        return [] if self.key is None else [f"{self.key.replace('_', ' ')} {self.parameter:g}"]

    def __post_init__(self) -> None:
        """Check the parameter. Unless a subclass says otherwise, it is any finite number."""
        if self.key is not None:
            object.__setattr__(self, self.key, finite(self.parameter, self.key))

    @property
    def worse(self) -> str:
        return "above" if self.side > 0 else "below"

    @property
    def only_cautiously(self) -> str:
        """The one direction in which risk can be pushed, in words."""
        allowed = "a cost can be minimised or capped" if self.side > 0 else "a reward can be maximised or floored"
        return f"{allowed}, and not the other way"


@dataclass(frozen=True)
class Expectation(Measure):
    """The mean of some function of a run. It takes weights of either sign."""

    @property
    def is_expectation(self) -> bool:
        return True


MEASURES: dict[str, type[Measure]] = {}
"""The measures of a cost or a reward, by name."""


def register(measure: type[Measure]) -> None:
    """Make a measure known to `Signal.measure`, problem files and sweeps."""
    MEASURES[measure.name] = measure


def parameter_keys() -> list[str]:
    """The names of all the measures' parameters."""
    return list(dict.fromkeys(each.key for each in MEASURES.values() if each.key))


def finite(value: object, name: str) -> float:
    """`value` as a float, if it is a finite number."""
    try:
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise ProblemError(f"{name} must be a finite number, not {quote(value)}.")


def whole(value: object, name: str, least: int, most: float = math.inf) -> int:
    """`value` as an int, if it is a whole number in this range. 2e6 is one."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        end = f" to {most:,}" if most < math.inf else ""
        raise ProblemError(f"{name} must be a whole number from {least}{end}, not {quote(value)}.")
    return int(value)
