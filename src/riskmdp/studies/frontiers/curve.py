"""The result of `frontier`."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from riskmdp.measures.measure import finite
from riskmdp.problem import Problem
from riskmdp.solution import Solution, strict_json
from riskmdp.solvers.bracket import PolicyKind

_MOST_PRINTED = 21  # rows


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """The optimum of a family of problems that differ in one number.

    `frontier` makes one. `vary` names the number, and `message` says whether the work was cut short.

    >>> curve = rm.frontier(rm.examples.queue(horizon=3), policy="history")
    >>> curve.vary
    'limit'
    """

    problem: Problem
    vary: str  # "limit", "aversion", "tail" or "weight"
    policy: PolicyKind
    axes: tuple[str, str]  # what is traded, in words: the limit and the objective, or the risk and the mean
    stated: float  # the problem's own value of what varies
    one_pass: bool  # whether the whole curve came from one pass of the frontier recursion
    message: str
    cut_short: bool  # by the time limit, or by Ctrl-C
    interrupted: bool  # by Ctrl-C
    _table: pd.DataFrame
    _solution: Callable[[float], Solution]

    def at(self, value: float) -> Solution:
        """The solution at this limit or parameter, listed or not, with a policy to run.

        `value` is that number. Returns a `Solution`.

        >>> curve = rm.frontier(rm.examples.queue(horizon=3), policy="history")
        >>> policy = curve.at(0.75).policy
        """
        return self._solution(finite(value, self.vary))

    def to_frame(self) -> pd.DataFrame:
        """A row for each point: what varies, status, value, bound and gap; then price, or else mean and risk.

        Returns a data frame.

        >>> curve = rm.frontier(rm.examples.queue(horizon=3), policy="history")
        >>> prices = curve.to_frame()["price"]
        """
        return self._table.copy()

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints.

        Returns a dict.

        >>> curve = rm.frontier(rm.examples.queue(horizon=3), policy="history")
        >>> record = curve.to_dict()
        """
        fields = {name: getattr(self, name) for name in ("vary", "policy", "axes", "one_pass", "cut_short", "message")}
        return dict(strict_json(fields | {"points": self._table.to_dict("records")}))

    def __str__(self) -> str:
        table, (across, along) = self._table, self.axes
        every = -(-(len(table) - 1) // (_MOST_PRINTED - 1)) or 1
        shown = table[(table.index % every == 0) | (table.index == len(table) - 1) | (table[self.vary] == self.stated)]
        rows = shown.to_string(
            index=False, na_rep="", float_format="{:.7g}".format, formatters={"gap": "{:.1e}".format}
        )
        omitted = f" Shown: {len(shown)} of {len(table)} points." * (len(shown) < len(table))
        heading = f"{along} against {across}, for {self.policy} policies"
        return "\n".join(
            [heading, "", rows if len(table) else "No points.", "", textwrap.fill(self.message + omitted, 100)]
        )

    def __repr__(self) -> str:
        return f"<Frontier: {self.axes[1]} against {self.axes[0]}, {len(self._table)} points>"
