"""The words in which users name criteria."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, ClassVar, Literal, NoReturn, TypedDict, Unpack

from riskmdp.criteria.criterion import Criterion
from riskmdp.criteria.term import AMBIGUOUS_KEYS, PARAMETER, Term, discount_factor, finite
from riskmdp.errors import ProblemError
from riskmdp.model.model import Start
from riskmdp.text import quote, suggestion

_REQUIRED: Any = None  # a default, so that a wrong keyword gets our message and not Python's


class Setting(TypedDict, total=False):
    """What any term may have of its own, in place of the problem's."""

    discount: float | None
    initial: Start | None


class Options(Setting, total=False):
    """What a cost or a reward may have. Give them to the signal, or to one measure of it."""

    terminal: Mapping[Any, float] | None  # by state, paid at the horizon or on being absorbed
    per_time: str | None  # a column that accrues per unit of holding time


class Signal:
    """A column of the model, whose discounted total over a run is C."""

    side: ClassVar[int]

    def __init__(self, column: str | None = None, **options: Unpack[Options]) -> None:
        self._column = column
        self._options = _checked(options, Options)

    def mean(self, **options: Unpack[Options]) -> Criterion:
        """E[C]."""
        return self.measure("mean", None, options)

    def entropic(self, *, aversion: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """log E[exp(aversion × C)] / aversion: the mean at 0, cautious above it, risk-seeking below."""
        return self.measure("entropic", aversion, options)

    def cvar(self, *, tail: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """The mean of the worst `tail` share of runs."""
        return self.measure("cvar", tail, options)

    def var(self, *, tail: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """The best level that is passed with a chance of at most `tail`."""
        return self.measure("var", tail, options)

    def evar(self, *, tail: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """The least, over aversions a > 0, of entropic(a) − log(tail) / a."""
        return self.measure("evar", tail, options)

    def nested_cvar(self, *, tail: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """CVaR taken at every stage, of that step's signal plus the same measure of the rest."""
        return self.measure("nested_cvar", tail, options)

    def exponential(self, *, coefficient: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """E[exp(coefficient × C)], the same for a cost and a reward."""
        return self.measure("exponential", coefficient, options)

    def downside(
        self, *, target: float = _REQUIRED, per: Literal["step", "time"] = "step", **options: Unpack[Options]
    ) -> Criterion:
        """The mean count of steps strictly worse than `target`, or than target × duration."""
        return self.measure("downside", target, options, per)

    def semivariance(
        self, *, target: float = _REQUIRED, per: Literal["step", "time"] = "step", **options: Unpack[Options]
    ) -> Criterion:
        """The mean sum of the squared amounts by which steps are worse than `target`."""
        return self.measure("semivariance", target, options, per)

    def measure(self, name: str, parameter: float | None, options: Mapping[str, Any], per: str = "step") -> Criterion:
        """Any measure by its name, for problem files and flags. Not part of the public interface."""
        key = PARAMETER[name]
        fields = self._options | _checked(options, Options, key)
        if not all(isinstance(x, str | None) for x in (self._column, fields.get("per_time"))):
            raise ProblemError("A cost or a reward is named by its column, as text.")
        if self._column is None and "per_time" not in fields:
            raise ProblemError("A cost or a reward needs a column, a per_time column, or both.")
        if key is not None:
            if parameter is None:
                raise ProblemError(f"The measure {quote(name)} needs {quote(key)}.")
            fields[key] = finite(parameter, key)
        if key == "tail":
            _check_tail(name, fields[key])
        if key == "target":
            if per not in ("step", "time"):
                raise ProblemError(f"per must be 'step' or 'time', not {quote(per)}.")
            if options.get("terminal") is not None:
                raise ProblemError(f"The measure {quote(name)} judges steps, and a terminal value is not a step.")
            fields |= {"per": per, "terminal": None}
        return Criterion((Term(name, self._column, self.side, **fields),))

    def __le__(self, limit: object) -> NoReturn:
        raise ProblemError(f"Say which measure of {self!r} is meant, as in {self!r}.mean().")

    __ge__ = __le__

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._column!r})"


class Cost(Signal):
    """A signal that is bad when high."""

    side = 1


class Reward(Signal):
    """A signal that is bad when low. Each risk measure is minus that of the cost −R."""

    side = -1


class Product(Criterion):
    """E[∏ signal], over the steps of a run. No factor may be negative."""

    def __init__(self, column: str, **setting: Unpack[Setting]) -> None:
        super().__init__((Term("product", column, **_undiscounted(setting, "A product")),))


class Visit(Criterion):
    """The chance of being in one of `states` at some stage, the first and the last included."""

    def __init__(self, states: Iterable[Hashable] | Hashable, **setting: Unpack[Setting]) -> None:
        super().__init__((Term("visit", states=several(states), **_undiscounted(setting, "A visit")),))


def several(states: Iterable[Hashable] | Hashable) -> tuple[Hashable, ...]:
    """One state or many, as a tuple."""
    return tuple(states) if isinstance(states, Iterable) and not isinstance(states, str) else (states,)


def _checked(options: Mapping[str, Any], kind: Any, parameter: str | None = None) -> dict[str, Any]:
    allowed = list(kind.__annotations__)
    for key in options:
        if key in AMBIGUOUS_KEYS:
            raise ProblemError(f"{quote(key)} means different things to different authors. {AMBIGUOUS_KEYS[key]}")
        if key not in allowed:
            raise ProblemError(
                f"{quote(key)} does not apply here.{suggestion(key, filter(None, [parameter, *allowed]))}"
            )
    fields = {key: value for key, value in options.items() if value is not None}
    if "discount" in fields:
        fields["discount"] = discount_factor(fields["discount"])
    if isinstance(fields.get("initial"), Mapping):
        fields["initial"] = dict(fields["initial"])
    if "terminal" in fields:
        if not isinstance(fields["terminal"], Mapping):
            raise ProblemError(f"terminal must map states to values, not be {quote(fields['terminal'])}.")
        fields["terminal"] = {x: finite(v, f"The terminal value of {quote(x)}") for x, v in fields["terminal"].items()}
    return fields


def _undiscounted(setting: Mapping[str, Any], what: str) -> dict[str, Any]:
    fields = _checked(setting, Setting)
    if fields.pop("discount", 1) != 1:
        raise ProblemError(f"{what} is not a total of signals, so a discount does not apply to it.")
    return fields


def _check_tail(measure: str, tail: float) -> None:
    if not 0 < tail <= 1 or (measure == "var" and tail == 1):
        interval = "above 0 and below 1" if measure == "var" else "above 0 and at most 1"
        raise ProblemError(f"tail must be {interval}, not {tail:g}. The worst 5% of runs is tail = 0.05.")
    if tail > 0.5:
        warnings.warn(
            f"tail = {tail:g} is the worst {tail:.0%} of runs. If it is a confidence level, use tail = {1 - tail:g}.",
            stacklevel=4,
        )
