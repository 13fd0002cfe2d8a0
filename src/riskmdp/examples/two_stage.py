"""Example C of Gosavi and Parulekar, "Solving Markov Decision Processes with Downside Risk Adjustment".

The rows are worked out from the paper's text and its Table II, which they reproduce.
"""

from typing import Literal

from riskmdp.criteria import Reward
from riskmdp.errors import ProblemError
from riskmdp.model import Model
from riskmdp.problem import Problem
from riskmdp.text import quote, suggestion

_PENALTIES = {"downside": 10.0, "semivariance": 1.0}
_COLUMNS = ("stage", "state", "action", "next_state", "probability", "reward")
_ROWS = (
    (0, 1, 1, 1, 0.7, 10),
    (0, 1, 1, 2, 0.3, 2),
    (0, 1, 2, 1, 0.5, 6),
    (0, 1, 2, 2, 0.5, 7),
    (1, 1, 1, 1, 1.0, 4),
    (1, 1, 2, 1, 1.0, 5),
    (1, 2, 1, 1, 1.0, 5),
    (1, 2, 2, 1, 1.0, 5),
)


def two_stage(
    *, measure: Literal["downside", "semivariance"] = "downside", target: float = 6.0, penalty: float | None = None
) -> Problem:
    """Earn the most over two stages, less a penalty for each reward that falls short of a target.

    `penalty` is the paper's by default: 10 for the downside, and 1 for the semivariance.

    `measure` is "downside" or "semivariance", below `target`. Returns a `Problem`.

    >>> problem = rm.examples.two_stage(measure="semivariance")
    """
    if measure not in _PENALTIES:
        raise ProblemError(f"This example has no measure {quote(measure)}.{suggestion(measure, _PENALTIES)}")
    reward = Reward("reward")
    return Problem(
        Model.from_table({name: [row[place] for row in _ROWS] for place, name in enumerate(_COLUMNS)}),
        maximize=reward.mean()
        - (_PENALTIES[measure] if penalty is None else penalty) * reward.measure(measure, target),
        horizon=2,
        initial=1,
    )
