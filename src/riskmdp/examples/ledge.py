"""A walk along a ledge, under a chance constraint."""

from collections.abc import Iterator

from riskmdp.criteria import Cost, Visit
from riskmdp.errors import ProblemError
from riskmdp.model import Model
from riskmdp.model.exploration import Outcome
from riskmdp.problem import Problem

_HEADINGS = {"north": (0, 1), "east": (1, 0), "south": (0, -1), "west": (-1, 0)}


def ledge(*, width: int = 6, depth: int = 3, slip: float = 0.1, horizon: int = 20, limit: float = 0.05) -> Problem:
    """Cross a grid quickly, while the chance of ever falling off its edge stays under a limit.

    The start and the goal are the two ends of the southern row, and the cells between them are a drop. A
    fall costs a stage, and leads back to the start. With chance `slip` a step goes one of the other three ways.

    The grid is `width` by `depth`, the walk has `horizon` stages, and `limit` caps the chance of a fall. Returns a
    `Problem`.

    >>> problem = rm.examples.ledge(limit=0.1)
    """
    if width < 3 or depth < 2:
        raise ProblemError(f"The ledge needs a width of 3 and a depth of 2 at least, not {width} and {depth}.")

    def name(x: int, y: int) -> str:
        return f"x{x}y{y}" if y or not x else "goal" if x == width - 1 else "drop"

    cells = {name(x, y): (x, y) for x in range(width) for y in range(depth)}

    def outcomes(cell: str, action: str) -> Iterator[Outcome]:
        if action == "wait":
            yield (cell if cell == "goal" else name(0, 0)), 1.0, {"time": cell != "goal"}
            return
        x, y = cells[cell]
        for heading, (east, north) in _HEADINGS.items():
            reached = name(min(max(x + east, 0), width - 1), min(max(y + north, 0), depth - 1))
            yield reached, 1 - slip if heading == action else slip / 3, {"time": 1}

    def actions(cell: str) -> list[str]:
        return ["wait"] if cell in ("drop", "goal") else list(_HEADINGS)

    return Problem(
        Model.from_function(outcomes, initial=name(0, 0), actions=actions),
        minimize=Cost("time").mean(),
        subject_to=[Visit(["drop"]) <= limit],
        horizon=horizon,
    )
