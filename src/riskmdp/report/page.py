"""One self-contained page about a solution."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from riskmdp.errors import PolicyError, ProblemError
from riskmdp.formats.files import PathLike, replacing
from riskmdp.policies import MarkovPolicy
from riskmdp.policies.trees import numeric
from riskmdp.policies.words import SEE_THE_TABLE, in_words
from riskmdp.progress import status_line
from riskmdp.report import plots, wording
from riskmdp.report.findings import Findings, findings_of
from riskmdp.report.listing import listing_of
from riskmdp.report.plots.style import SIZE
from riskmdp.report.plots.totals import draw_totals, total_term
from riskmdp.solution import Solution
from riskmdp.studies.frontiers import Frontier
from riskmdp.text import printable, quote

# Text stays text, for the browser to set in any script. The salt makes the same plot the same bytes.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "riskmdp", "font.size": 10.5, "axes.formatter.useoffset": False}
_STRIP = (SIZE[0], 2.3)  # for a policy that has one rule, and states in one row
_LEAST_TRACE = 3  # reports of progress that make a plot worth showing, where the gap stayed open
# Matplotlib's style and its warnings can be set only for the whole process. Two threads that each saved and restored
# them at once would leave the changed ones behind.
_DRAWING = threading.RLock()


def write_report(solution: Solution, path: PathLike, *, title: str | None = None, progress: bool = False) -> None:
    """Write one HTML page that works offline: the problem, the answer, what caution costs, the policy and plots.

    This solves the risk-neutral problem too, and traces a frontier.

    `solution` is from `solve` or `simplify`, `path` is the file to write, and `title` heads the page. `progress` names
    each step on a terminal.

    >>> rm.write_report(rm.solve(rm.examples.two_stage()), "report.html", title="Two stages")
    """
    if not isinstance(solution, Solution):
        raise ProblemError(f"A report needs a Solution, not {quote(solution)}.")
    with replacing(Path(path)) as (draft,), status_line(progress) as show:
        draft.touch()  # a path that cannot be written fails before the work
        findings = findings_of(solution, show)
        show("report: drawing")
        draft.write_text(_page(solution, findings, printable(title or "A decision under risk")), encoding="utf-8")


def _page(solution: Solution, findings: Findings, title: str) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = wording.number
    template = environment.from_string((resources.files(__package__) / "page.html").read_text(encoding="utf-8"))
    policy = solution.policy
    words = in_words(policy, solution.problem.stages) if policy else []
    return template.render(
        title=title,
        solution=solution,
        problem=solution.problem,
        findings=findings,
        wording=wording,
        words=words,
        words_suffice=bool(words) and not any(SEE_THE_TABLE in line for line in words),
        rules=_rules(solution),
        is_rule=solution.details.simplicity is not None,
        has_amounts=all(numeric(action) is not None for action in solution.problem.model.actions),
        is_map=len(solution.problem.model.states.variables) > 1,
        is_table=isinstance(policy, MarkovPolicy),
        listing=listing_of(policy, solution.problem.stages) if isinstance(policy, MarkovPolicy) else None,
        figures=_figures(solution, findings),
    )


def _rules(solution: Solution) -> list[Any]:
    """The rows of the price of simplicity, where there is a curve."""
    curve = solution.details.simplicity
    return [] if curve is None or len(curve) < 2 else list(curve.itertuples())


def _figures(solution: Solution, findings: Findings) -> dict[str, Any]:
    curves = [curve for curve in findings.frontiers if curve.to_frame()["value"].notna().sum() > 1]
    figures: dict[str, Any] = {
        "frontiers": [
            (curve, None if _is_flat(curve) else _svg(partial(plots.frontier, curve, solution=solution)))
            for curve in curves
        ]
    }
    if solution.policy:
        with suppress(PolicyError):  # it takes no decision
            figures["policy"] = _svg(partial(plots.policy, solution), _STRIP if _is_strip(solution) else SIZE)
    if findings.totals:
        figures["totals"] = _svg(partial(draw_totals, findings.totals, total_term(solution.problem)))
    trace = solution.details.trace
    if _rules(solution):
        figures["simplicity"] = _svg(partial(plots.simplicity, solution))
    elif solution.status == "feasible" and trace is not None and len(trace) >= _LEAST_TRACE:
        figures["progress"] = _svg(partial(plots.progress, solution))
    return figures


def _is_flat(curve: Frontier) -> bool:
    """Whether every point earns the same, so that there is nothing to draw."""
    table = curve.to_frame()
    scores = table[["value"] if curve.vary == "limit" else ["mean", "risk"]].to_numpy()
    return bool(np.allclose(scores, scores[0], rtol=1e-7, atol=0))


def _is_strip(solution: Solution) -> bool:
    policy = solution.policy
    return isinstance(policy, MarkovPolicy) and len(policy.rules) == 1 and len(policy.states.variables) < 2


def _svg(draw: Callable[..., object], size: tuple[float, float] = SIZE) -> Markup:
    """Matplotlib escapes the text in it."""
    drawing = io.StringIO()
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support", module=r"riskmdp\.")
        figure = Figure(size, layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(drawing, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Markup(re.sub(r"\A.*?(?=<svg)", "", drawing.getvalue(), flags=re.DOTALL))
