"""Which problems Q-learning covers, and the settings that the kernel runs with."""

import math
from typing import Any

from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.kernels.learning import Schedule
from riskmdp.measures.measure import finite
from riskmdp.simulation.specification import Specification
from riskmdp.text import quote, suggestion

_INSTEAD = "Solve the model instead. For a simulator, estimate one with Model.from_samples."
_EXPLORATION = 0.3
_LOOKAHEAD = 5.0  # h in the step size h / (h + visits − 1), where nothing calls for more

# Gosavi and Parulekar, "Solving Markov Decision Processes with Downside Risk Adjustment", section 4.2.
_PAPER = {"step_size": (150, 300), "gain_step_size": (10, 300), "eta": 0.99}
_PAPER_FADE = 9  # the paper has exploration fall from 1 and gives no rate: this ends it at 1 in 10


def schedule_for(spec: Specification, steps: int, schedule: str, given: dict[str, Any]) -> Schedule:
    """`given` holds step_size, gain_step_size, exploration and eta; None leaves one to the schedule."""
    discount, long_run = _covered(spec), spec.horizon == "average"
    if schedule not in ("default", "paper"):
        raise ProblemError(f"There is no schedule {quote(schedule)}.{suggestion(schedule, ['default', 'paper'])}")
    for name in ("eta", "gain_step_size"):
        if given[name] is not None and not long_run:
            raise ProblemError(f"{name} applies only to horizon='average'.")
    paper = schedule == "paper"
    chosen: dict[str, Any] = (_PAPER if paper else {}) | {name: x for name, x in given.items() if x is not None}
    discount = _share(chosen.get("eta", 1), "eta") if long_run else discount
    # An early error shrinks like visits^(−h (1 − discount)), so h must grow with the discount's reach.
    reach = 1 / (1 - discount) if discount < 1 else spec.stages or 0
    return Schedule(
        *_step_size(chosen, "step_size"),
        *_step_size(chosen, "gain_step_size"),
        lookahead=float(min(max(reach, _LOOKAHEAD), spec.stages or math.inf)),
        exploration=_share(chosen.get("exploration", 1 if paper else _EXPLORATION), "exploration"),
        fade=_PAPER_FADE / steps * (paper and spec.stages is None and "exploration" not in chosen),
        discount=discount,
        aversion=float(spec.sign * spec.terms[0].side * spec.terms[0].aversion),
        long_run=long_run,
    )


def _covered(spec: Specification) -> float:
    """Refuse what Q-learning cannot do. Returns the one discount."""
    if len(spec.criteria) > 1:
        raise UnsupportedError(
            f"Q-learning takes no constraints. Put them in the objective with weights. Or: {_INSTEAD}"
        )
    for term in spec.terms:
        if not term.is_additive and not (term.aversion and spec.stages and spec.criteria[0].is_plain):
            raise UnsupportedError(
                f"Q-learning covers sums of mean, downside and semivariance, and over a finite horizon the entropic "
                f"measure alone; not {term} with horizon {spec.horizon}. {_INSTEAD}"
            )
    if spec.discount_rate:
        raise UnsupportedError(f"Q-learning discounts by decision, and takes no discount_rate. {_INSTEAD}")
    discounts = {term.discount_under(spec.discount) for term in spec.terms}
    if len(discounts) > 1:
        raise UnsupportedError(f"Q-learning needs one discount for all terms. {_INSTEAD}")
    if spec.horizon == "infinite" and discounts == {1}:
        raise UnsupportedError(f"Over an infinite horizon, Q-learning needs a discount below 1. Or: {_INSTEAD}")
    return discounts.pop()


def _step_size(chosen: dict[str, Any], name: str) -> tuple[float, float]:
    if (pair := chosen.get(name)) is None:
        return 0.0, 0.0
    if isinstance(pair, tuple | list) and len(pair) == 2 and 0 < finite(pair[0], name) <= finite(pair[1], name):
        return float(pair[0]), float(pair[1])
    raise ProblemError(f"{name} is a pair (A, B) with 0 < A <= B, for A / (B + step); not {quote(pair)}.")


def _share(value: Any, name: str) -> float:
    if not 0 < finite(value, name) <= 1:
        raise ProblemError(f"{name} must be above 0 and at most 1, not {value:g}.")
    return float(value)
