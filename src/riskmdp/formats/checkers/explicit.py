"""What the model checkers' formats have in common."""

import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats, Integers
from riskmdp.errors import FileError, UnsupportedError
from riskmdp.formats.files import read_text
from riskmdp.text import printable, quote

_DECIMAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_FRACTION = re.compile(r"([-+]?[0-9]{1,4000})/([0-9]{1,4000})")
_OUT_OF_SCOPE = {
    ("MA", "MARKOV AUTOMATON"): "a Markov automaton",
    ("POMDP", "IPOMDP", "POPTA"): "a partially observed model (POMDP)",
    ("IMDP", "IDTMC", "UMDP", "UDTMC"): "an interval model",
    ("SMG", "CSG", "STPG", "TSG"): "a stochastic game",
}


@dataclass
class Explicit:
    """Numbered states own choices, in order, and choices own branches."""

    kind: str  # MDP, DTMC or CTMC
    states: int
    owner: Integers  # (choices,) the state, never decreasing
    names: list[str]  # (choices,) the action, or ""
    choice: Integers  # (branches,)
    target: Integers  # (branches,)
    weight: Floats  # (branches,) a probability, or a CTMC's rate
    lines: Integers | None = None  # (branches,) where each stands in a text file
    state_rewards: dict[str, Floats] = field(default_factory=dict)  # (states,)
    branch_rewards: dict[str, Floats] = field(default_factory=dict)  # (branches,) a choice's is on each of its own
    labels: dict[str, Integers] = field(default_factory=dict)  # the states of each; "init" is the start
    tool: str = ""  # where the suffix does not say whose format it is
    files: list[Path] = field(default_factory=list)


class Branches:
    """Branches, as a parser meets them."""

    def __init__(self) -> None:
        self.choice, self.target, self.lines, self.weight = array("q"), array("q"), array("q"), array("d")

    def __len__(self) -> int:
        return len(self.choice)

    def add(self, choice: int, target: int, weight: float, line: int) -> None:
        if len(self) >= limits.rows:
            limits.require("rows", len(self) + 1, "The number of transitions")
        self.choice.append(choice)
        self.target.append(target)
        self.weight.append(weight)
        self.lines.append(line)

    def model(self, kind: str, states: int, owner: list[int], names: list[str]) -> Explicit:
        choice, target, lines = (np.array(values, np.int64) for values in (self.choice, self.target, self.lines))
        return Explicit(kind, states, np.array(owner, np.int64), names, choice, target, np.array(self.weight), lines)


class Lines:
    """A text file's lines, trimmed, and the fields of the current one. Every failure names that line."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.number, self.untrimmed = path, 0, ""
        self._lines = re.finditer(r"^.*$", read_text(path, encoding), re.MULTILINE)

    def __iter__(self) -> Iterator[str]:
        return self

    def __next__(self) -> str:
        self.untrimmed = next(self._lines)[0]
        self.number += 1
        return self.untrimmed.strip()

    def fault(self, message: str) -> FileError:
        return FileError(f"{printable(self.path)}, line {self.number}: {message}")

    def whole(self, text: str, what: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 19):
            raise self.fault(f"the {what} is {quote(text)}, not a whole number from 0.")
        return int(text)

    def index(self, text: str, what: str, size: int) -> int:
        if (index := self.whole(text, what)) >= size:
            raise self.fault(f"the {what} is {index}, but there are only {size:,}, counted from 0.")
        return index

    def size(self, text: str, what: str) -> int:
        """A declared count, refused before anything is built on it if it passes the limit."""
        size = self.whole(text, f"number of {what}")
        limits.require("rows", size, f"The number of {what} that {printable(self.path)} declares")
        return size

    def value(self, text: str, what: str) -> float:
        """A decimal or a fraction."""
        value = math.nan
        if _DECIMAL.fullmatch(text):
            value = float(text)
        elif (parts := _FRACTION.fullmatch(text)) and int(parts[2]) and len(parts[1]) < len(parts[2]) + 300:
            value = int(parts[1]) / int(parts[2])
        elif text.startswith("["):
            raise out_of_scope(self.path, "an interval model")
        if not math.isfinite(value):
            symbolic = re.search(r"[A-Za-z$]", text) and text.lower().lstrip("+-") not in ("nan", "inf", "infinity")
            hint = " A parametric model cannot be read: give its parameters values." if symbolic else ""
            raise self.fault(f"the {what} is {quote(text)}, not a finite number.{hint}")
        return value


def checked_kind(path: Path, kind: str) -> str:
    if kind.upper() in ("MDP", "DTMC", "CTMC"):
        return kind.upper()
    named = (name for kinds, name in _OUT_OF_SCOPE.items() if kind.upper() in kinds)
    raise out_of_scope(path, next(named, f"a model of type {quote(kind)}"))


def out_of_scope(path: Path, what: str) -> UnsupportedError:
    return UnsupportedError(f"{printable(path)} holds {what}. riskmdp reads plain MDPs and Markov chains.")


def require_count(path: Path, what: str, declared: int, found: int) -> None:
    if declared != found:
        raise FileError(f"{printable(path)} declares {declared:,} {what}, but has {found:,}. Is it cut short?")
