"""What the plots share: colours, and users' labels drawn as typed."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from riskmdp.errors import ProblemError
from riskmdp.text import printable, quote

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555")
"""Okabe and Ito's colours, which readers with any common colour blindness can tell apart."""

MARKERS = "os^Dv<>P"
SIZE = (5.0, 3.6)  # inches: small, so that the text stays legible on a phone
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # a dollar sign is a dollar sign
IMAGE: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "none"}
VACANT = (0.93, 0.93, 0.93, 1.0)  # where no action is taken


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if isinstance(ticks := ax.xaxis.get_major_locator(), MaxNLocator):
        ticks.set_params(nbins=6, steps=[1, 2, 5, 10])  # more would run into each other
    return ax


def expect(value: object, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise ProblemError(f"This plot takes {wanted}, not {quote(type(value).__name__)}.")


def short(label: object, most: int = 24) -> str:
    """A label on one line. A long one loses its middle, since labels often differ at their ends."""
    text = printable(label)
    return text if len(text) <= most else f"{text[: most * 2 // 3]}…{text[-(most // 3 - 1) :]}"


def label_axes(ax: Axes, across: str, along: str) -> None:
    ax.set_xlabel(textwrap.fill(printable(across), 50, max_lines=2, placeholder=" …"), **LITERAL)
    ax.set_ylabel(textwrap.fill(printable(along), 34, max_lines=3, placeholder=" …"), **LITERAL)


def finish(ax: Axes, across: str, along: str, entries: Sequence[tuple[Artist, str]], title: str = "") -> Axes:
    """Give a plot of lines its grid, the names of its axes, and its legend."""
    ax.grid(color="0.92")
    label_axes(ax, across, along)
    legend(ax, entries, title)
    return ax


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], title: str = "") -> None:
    """Above the axes, where it hides nothing."""
    if not entries:
        return
    widths = [len(label) + 7 for _, label in entries]
    columns = len(entries) if sum(widths) <= 50 else max(50 // max(widths), 1)
    box = ax.legend(
        [handle for handle, _ in entries],
        ["entry"] * len(entries),  # Matplotlib may drop a label that starts with an underscore
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        frameon=False,
        borderaxespad=0,
        borderpad=0.2,
        columnspacing=1.2,
        handletextpad=0.5,
        title=title or None,
        alignment="left",
    )
    box.get_title().update(LITERAL)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.update({"text": label, **LITERAL})
