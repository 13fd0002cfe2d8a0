"""The words in which users name criteria."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NoReturn, TypedDict, Unpack

from numpy.typing import ArrayLike

from riskmdp import doubts
from riskmdp.criteria.criterion import Criterion
from riskmdp.criteria.term import AMBIGUOUS_KEYS, Term, discount_factor, terminal_values
from riskmdp.errors import ProblemError
from riskmdp.measures import MEASURES, Measure
from riskmdp.measures.product import MeanProduct
from riskmdp.measures.visit import VisitChance
from riskmdp.model.arguments import StateReader, held
from riskmdp.model.rows import Start
from riskmdp.text import quote, suggestion

_REQUIRED: Any = None  # a default, so that a wrong keyword gets our message and not Python's


class Setting(TypedDict, total=False):
    """What any term may have of its own, in place of the problem's."""

    discount: float | None
    initial: Start | ArrayLike | None


class Options(Setting, total=False):
    """What a cost or a reward may have. Give them to the signal, or to one measure of it."""

    terminal: Mapping[Any, float] | ArrayLike | None  # by state, paid at the horizon or on being absorbed
    per_time: str | None  # a column that accrues per unit of holding time


class Signal:
    """A column of the model, whose discounted total over a run is C."""

    side: ClassVar[int]

    def __init__(self, column: str | None = None, **options: Unpack[Options]) -> None:
        self._column = column
        self._options = _checked(options, Options)

    def mean(self, **options: Unpack[Options]) -> Criterion:
        """E[C].

        Returns a `Criterion`.

        >>> objective = rm.Cost("cost").mean() + 12 * rm.Cost("lost").mean()
        """
        return self.measure("mean", None, options)

    def entropic(self, *, aversion: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """log E[exp(aversion × C)] / aversion: the mean at 0, cautious above it, risk-seeking below.

        `aversion` is in units of 1 / cost: 0.01 suits a planner to whom 100 is a large sum. Returns a `Criterion`.

        >>> objective = rm.Cost("cost").entropic(aversion=0.01)
        """
        return self.measure("entropic", aversion, options)

    def cvar(self, *, tail: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """The mean of the worst `tail` share of runs.

        Returns a `Criterion`.

        >>> worst_twentieth = rm.Cost("cost").cvar(tail=0.05)
        """
        return self.measure("cvar", tail, options)

    def var(self, *, tail: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """The best level that is passed with a chance of at most `tail`.

        Returns a `Criterion`.

        >>> limit = rm.Cost("cost").var(tail=0.05) <= 500
        """
        return self.measure("var", tail, options)

    def evar(self, *, tail: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """The least, over aversions a > 0, of entropic(a) − log(tail) / a.

        `tail` is the share of runs, as for `cvar`, which it never falls below. Returns a `Criterion`.

        >>> objective = rm.Cost("cost").evar(tail=0.05)
        """
        return self.measure("evar", tail, options)

    def nested_cvar(self, *, tail: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """CVaR taken at every stage, of that step's signal plus the same measure of the rest.

        `tail` is the worst share of each stage's outcomes. Returns a `Criterion`.

        >>> objective = rm.Cost("cost").nested_cvar(tail=0.5)
        """
        return self.measure("nested_cvar", tail, options)

    def exponential(self, *, coefficient: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """E[exp(coefficient × C)], the same for a cost and a reward.

        `coefficient` may have either sign. Returns a `Criterion`.

        >>> objective = rm.Cost("cost").exponential(coefficient=0.1)
        """
        return self.measure("exponential", coefficient, options)

    def downside(
        self, *, target: float = _REQUIRED, per: Literal["step", "time"] = "step", **options: Unpack[Options]
    ) -> Criterion:
        """The mean count of steps strictly worse than `target`, or than target × duration.

        `per` is "step" for the former, and "time" for the latter. Returns a `Criterion`.

        >>> bad_days = rm.Reward("profit").downside(target=0)
        """
        return self.measure("downside", target, options, per)

    def semivariance(
        self, *, target: float = _REQUIRED, per: Literal["step", "time"] = "step", **options: Unpack[Options]
    ) -> Criterion:
        """The mean sum of the squared amounts by which steps are worse than `target`.

        `per` is as for `downside`. Returns a `Criterion`.

        >>> penalty = rm.Reward("profit").semivariance(target=0)
        """
        return self.measure("semivariance", target, options, per)

    def chance(self, *, worse_than: float = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """The chance that the total is strictly worse than `worse_than`: above it for a cost, below it for a reward.

        A total that equals it but for rounding is not worse.

        Returns a `Criterion`.

        >>> limit = rm.Cost("lost").chance(worse_than=60) <= 0.05
        """
        return self.measure("chance", worse_than, options)

    def variance(self, **options: Unpack[Options]) -> Criterion:
        """The variance of C, to minimise or cap, as in ``maximize=profit.mean() - 0.01 * profit.variance()``.

        Returns a `Criterion`.

        >>> limit = rm.Reward("profit").variance() <= 400
        """
        return self.measure("variance", None, options)

    def utility(self, *, points: Iterable[Sequence[float]] = _REQUIRED, **options: Unpack[Options]) -> Criterion:
        """E[u(C)], for the curve u through `points`, which are pairs of a total and its utility.

        The curve is straight between the points and beyond the ends, and is the same for a cost and a reward.
        In ``Reward("profit").utility(points=[(-1, -3), (0, 0), (1, 1)])`` a loss counts three times as much as a gain.

        Returns a `Criterion`.

        >>> objective = rm.Reward("profit").utility(points=[(-1, -3), (0, 0), (1, 1)])
        """
        return self.measure("utility", points, options)

    def measure(
        self, name: str, parameter: Any = None, options: Mapping[str, Any] | None = None, per: str = "step"
    ) -> Criterion:
        """Any registered measure by its name, as problem files and flags give it: ``measure("cvar", 0.05)``.

        `name` is the measure's, and `parameter` its one setting. `options` are those of `Cost`, and `per` is as for
        `downside`. Returns a `Criterion`.

        >>> print(rm.Cost("cost").measure("cvar", 0.05))
        CVaR cost (tail 0.05)
        """
        kind, options = measure_named(name), options or {}
        fields = self._options | _checked(options, Options, kind.key)
        if not all(isinstance(x, str | None) for x in (self._column, fields.get("per_time"))):
            raise ProblemError("A cost or a reward is named by its column, as text.")
        if self._column is None and "per_time" not in fields:
            raise ProblemError("A cost or a reward needs a column, a per_time column, or both.")
        if kind.key is not None and parameter is None:
            raise ProblemError(f"The measure {quote(name)} needs {quote(kind.key)}.")
        parameters = {} if kind.key is None else {kind.key: parameter}
        if kind.judges_steps:
            if options.get("terminal") is not None:
                raise ProblemError(f"The measure {quote(name)} judges steps, and a terminal value is not a step.")
            parameters["per"], fields["terminal"] = per, None
        measure = kind(**parameters, side=self.side)
        if doubt := measure.doubt():
            doubts.warn(doubt, stacklevel=3)
        return Criterion((Term(measure, self._column, **fields),))

    def __le__(self, limit: object) -> NoReturn:
        raise ProblemError(f"Say which measure of {self!r} is meant, as in {self!r}.mean().")

    __ge__ = __le__

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._column!r})"


class Cost(Signal):
    """A signal that is bad when high.

    `column` names the signal. Its total over a run, C, is discounted by `discount` and starts from `initial`, which
    default to the problem's. `terminal` adds a value by state at the end of the run, and `per_time` names a column that
    accrues through each step's duration. Each method takes those four options too.

    >>> cost = rm.Cost("cost", terminal={"broken": 80})
    >>> blend = 0.5 * cost.mean() + 0.5 * cost.cvar(tail=0.05)
    """

    side = 1


class Reward(Signal):
    """A signal that is bad when low. Each risk measure is minus that of the cost −R.

    `column`, the options and the methods are those of `Cost`.

    >>> floor = rm.Reward("profit").cvar(tail=0.1) >= 0
    """

    side = -1


class Product(Criterion):
    """E[∏ signal], over the steps of a run. No factor may be negative.

    `column` names the signal, such as the chance of surviving a step. It is a `Criterion`.

    >>> limit = rm.Product("survival") >= 0.9
    """

    def __init__(self, column: str, **setting: Unpack[Setting]) -> None:
        super().__init__((Term(MeanProduct(), column, **_undiscounted(setting, "A product")),))


class Visit(Criterion):
    """The chance of being in one of `states` at some stage, the first and the last included.

    `states` is one state, a named set, several of those, or a boolean mask: ``Visit(["empty", "broken"]) <= 0.01``.

    It is a `Criterion`, and may have an `initial` of its own.

    >>> limit = rm.Visit(["empty", "broken"]) <= 0.01
    """

    def __init__(self, states: Iterable[Hashable] | Hashable, **setting: Unpack[Setting]) -> None:
        given = held(states)
        if isinstance(given, dict):
            given = StateReader(None).subset(given, "visit")
        listed = tuple(given) if isinstance(given, frozenset) else given if isinstance(given, tuple) else (given,)
        super().__init__((Term(VisitChance(), states=listed, **_undiscounted(setting, "A visit")),))


def measure_named(name: str) -> type[Measure]:
    if name not in MEASURES:
        raise ProblemError(f"{quote(name)} is not a measure.{suggestion(name, MEASURES)}")
    return MEASURES[name]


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
    fields |= {key: held(fields[key]) for key in ("initial", "terminal") if key in fields}
    if isinstance(fields.get("terminal"), Mapping):
        fields["terminal"] = terminal_values(fields["terminal"])
    elif not isinstance(fields.get("terminal", ()), tuple):
        raise ProblemError(f"terminal must map states to values, not be {quote(fields['terminal'])}.")
    return fields


def _undiscounted(setting: Mapping[str, Any], what: str) -> dict[str, Any]:
    fields = _checked(setting, Setting)
    if fields.pop("discount", 1) != 1:
        raise ProblemError(f"{what} is not a total of signals, so a discount does not apply to it.")
    return fields
