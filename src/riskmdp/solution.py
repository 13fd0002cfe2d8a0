"""The answer to a problem."""

import html
import json
import math
import textwrap
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from riskmdp.evaluation import ConstraintValue
from riskmdp.formats.files import PathLike
from riskmdp.policies import Policy
from riskmdp.policies.storage import save_folder
from riskmdp.policies.trees import TreePolicy
from riskmdp.policies.words import in_words
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Status
from riskmdp.solvers.details import Details
from riskmdp.text import count

_MEANINGS = {
    "optimal": "optimal",
    "feasible": "FEASIBLE, but not proved optimal",
    "infeasible": "INFEASIBLE: no policy meets the limits",
    "unbounded": "UNBOUNDED: the optimum is infinite",
    "unknown": "UNKNOWN: no policy was found, and none was ruled out",
}


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A policy, what it earns, and a proof of how close to the best that is.

    `status` is "optimal", "feasible", "infeasible", "unbounded" or "unknown", and `message` says why. `value` is what
    `policy` earns, or a guarantee on the safe side if `exact` is false. No policy that meets the limits does better
    than `bound`, and `gap` is the relative distance between the two. Each of `constraints` has a `value`, a `limit` and
    a `price`.

    `method` names the algorithm, `seconds` is its time, and `interrupted` is true after Ctrl-C. `notes` says what was
    assumed about the `problem`. `details` holds what only some methods find, such as the values of all states.

    >>> solution = rm.solve(rm.examples.maintenance())
    >>> solution.status, solution.policy.action(0)
    ('optimal', 'produce')
    """

    status: Status
    value: float | None  # the objective of `policy`
    exact: bool  # if false, `value` is a proved guarantee on the safe side
    bound: float | None  # proved: no policy of any kind that meets the constraints does better
    gap: float | None  # |value − bound| / max(|value|, |bound|, floor)
    constraints: tuple[ConstraintValue, ...]
    policy: Policy | None
    method: str
    seconds: float
    message: str
    notes: tuple[str, ...]  # what was assumed or changed in the input
    problem: Problem
    details: Details = field(default_factory=Details)
    interrupted: bool = False  # by Ctrl-C

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints: every field but the policy, the problem and the details; and any rule.

        Returns a dict.

        >>> rm.solve(rm.examples.maintenance()).to_dict()["status"]
        'optimal'
        """
        names = "status", "value", "exact", "bound", "gap", "method", "seconds", "message", "notes"
        fields = {name: getattr(self, name) for name in names} | {"constraints": [*map(asdict, self.constraints)]}
        if isinstance(self.policy, TreePolicy):
            fields["rule"] = json.loads(json.dumps(self.policy.to_dict(), default=str))  # a label can be any object
        return dict(strict_json(fields))

    def save(self, folder: PathLike) -> None:
        """Write solution.json and the policy. An earlier solution there stays whole until both are ready.

        `folder` is made if need be. `load_policy` reads it.

        >>> rm.solve(rm.examples.maintenance()).save("plan")
        """
        save_folder(Path(folder), self.to_dict(), self.policy)

    def __str__(self) -> str:
        lines = (f"{name:<12}{text}" for name, text in self._summary())
        return "\n".join([*lines, "", textwrap.fill(self.message, 100)])

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, value {self.value}, bound {self.bound}>"

    def _repr_html_(self) -> str:
        """The summary in a notebook. The classes and spans keep MathJax from reading dollar signs as formulas."""
        cell = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'
        rows = "".join(
            f"<tr><th {cell}>{name}</th><td {cell}>{html.escape(text).replace('$', '<span>$</span>')}</td></tr>"
            for name, text in [*self._summary(), ("", self.message)]
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'

    # What follows serves the rest of the package, and is not part of the public interface.

    def _summary(self) -> list[tuple[str, str]]:
        problem = self.problem
        lines = [
            ("Status", _MEANINGS[self.status]),
            ("Minimise" if problem.sign > 0 else "Maximise", f"{problem.objective} {span_of(problem)}"),
        ]
        if self.value is not None:
            lines.append(("Value", f"{self.value:.7g}{'' if self.exact else ' or better'}"))
        if self.bound is not None:
            lines.append(("Bound", f"{self.bound:.7g}: no policy does better{_gap_in_brackets(self.gap)}"))
        if tables := self._among_tables():
            lines.append(("Tables", tables))
        lines += [("Constraint", str(constraint)) for constraint in self.constraints]
        if self.policy:
            lines.append(("Policy", self.policy.describe()))
            lines += [("", line) for line in in_words(self.policy, problem.stages)]
        return [*lines, ("Method", f"{self.method}, {self.seconds:.2f} s"), *(("Note", note) for note in self.notes)]

    def _among_tables(self) -> str | None:
        """The gap that is the table's own, apart from that which only a freer policy could close."""
        bound, tables = self.details.markov_bound, self.details.among_tables
        if bound is None or tables is None or bound == self.bound or self.status == "optimal":
            return None
        if self.value is None and math.isinf(bound):
            return f"no {tables.kind} meets the limits, proved"
        if not tables.is_best or self.gap is None:
            return f"{bound:.7g}: no {tables.kind} does better{_gap_in_brackets(tables.gap)}"
        gain = f"up to {100 * self.gap:.2g}%" if self.gap < 0.995 else "more"
        return f"the best {tables.kind}, proved; a policy with {tables.lacking} would gain {gain}"


def span_of(problem: Problem) -> str:
    """The horizon and the discount, in words."""
    endless = {"infinite": "for ever", "average": "in the long run, per unit of time"}
    span = endless.get(str(problem.horizon)) or f"over {count(int(problem.horizon), 'decision')}"
    if problem.discount_rate:
        return f"{span}, discounted at the rate {problem.discount_rate:g} per unit of time"
    return span + f", at discount {problem.discount:g}" * (problem.discount != 1)


def _gap_in_brackets(gap: float | None) -> str:
    if gap is None:
        return ""
    return f" (gap {100 * gap:.2g}%)" if gap < 0.995 else " (gap 100% or more)"


def strict_json(value: Any) -> Any:
    """JSON has no infinity, so it becomes "inf" or "-inf"."""
    if isinstance(value, dict):
        return {key: strict_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(float(value))
    return value
