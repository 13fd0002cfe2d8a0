"""Calling the functions of a model's dynamics, and checking what they return."""

import inspect
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Flags, Floats, Integers
from riskmdp.errors import ModelError
from riskmdp.formats.headings import canonical, is_reserved
from riskmdp.model.variables import Variables
from riskmdp.text import listing, near_miss, printable, quote


@dataclass(frozen=True, eq=False)
class Cases:
    """The rows on which a function is called: in each, one combination of every group of variables."""

    stage: int | None
    groups: tuple[tuple[Variables, Integers], ...]
    known: Collection[str]  # the variables whose values mean something here

    def __len__(self) -> int:
        return len(self.groups[0][1])

    def column(self, name: str) -> NDArray[Any]:
        """A new array each time, so that a function may change it."""
        for variables, combination in self.groups:
            if name in variables:
                return variables[name].take(combination)
        return np.full(len(self), self.stage)

    def show(self, row: int) -> str:
        """As in "where stock=3, order=0"."""
        values = {"stage": self.stage} if "stage" in self.known else {}
        for variables, combination in self.groups:
            values |= {name: variables[name][combination[row]].item() for name in variables if name in self.known}
        shown = (f"{name}={quote(value) if isinstance(value, str) else value}" for name, value in values.items())
        return f"where {', '.join(shown)}" if values else "everywhere"


class Function:
    """One of `allowed`, `decide`, `probability` and `step`, with the variables that it names."""

    def __init__(self, role: str, function: Any, offered: Collection[str]) -> None:
        self.role, self._function = role, function
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise ModelError(f"`{role}` must be a function of the variables, not {quote(function)}.") from None
        self.names = [each.name for each in parameters if each.name in offered]
        for each in parameters:
            if each.kind == each.VAR_KEYWORD:
                self.names = list(offered)
            elif each.name not in offered and each.default is each.empty:
                hint = " Give `stages` to use it." if each.name == "stage" else near_miss(each.name, offered)
                raise ModelError(f"`{role}` names {quote(each.name)}, but may name only {listing(offered, 20)}.{hint}")

    def flags(self, cases: Cases) -> Flags:
        flags = self._numbers(self._call(cases), cases, "a result")
        self.refuse(cases, (flags != 0) & (flags != 1), flags, "a result", "True or False")
        return np.asarray(flags, bool)

    def chances(self, cases: Cases) -> Floats:
        chances = self._numbers(self._call(cases), cases, "a chance").astype(np.float64)
        self.refuse(cases, chances < 0, chances, "a chance", "0 or more")
        return chances

    def changes(self, cases: Cases) -> tuple[Integers, dict[str, NDArray[Any]]]:
        """The state that follows each case, and the signals. The cases' first group is the state."""
        result, (states, before) = self._call(cases), cases.groups[0]
        if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
            raise ModelError(
                f"`{self.role}` must return a dict of state variables and signals by name, not {quote(result)}."
            )
        after, signals = states.restricted((name for name in states if name not in result), before), {}
        for name, given in result.items():
            if name in states:
                values, variable = self._shaped(given, cases, quote(name)), states.each[name]
                position, outside = variable.locate(values)
                self.refuse(cases, outside, values, quote(name), f"one of that variable's values, {variable}")
                after += position * states.strides[name]
            elif is_reserved(name):
                raise ModelError(f"`{self.role}` returns {quote(name)}, which a table of outcomes reserves. Rename it.")
            else:
                signals[canonical(name)] = values = self._numbers(given, cases, quote(name))
                if canonical(name) == "duration_shape":
                    self.refuse(cases, values <= 0, values, quote(name), "above 0")
                elif canonical(name) == "duration":
                    self.refuse(cases, values < 0, values, quote(name), "0 or more")
        return after, signals

    def refuse(self, cases: Cases, bad: Flags, values: NDArray[Any], what: str, rule: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            value = quote(values[row]) if isinstance(values[row], str) else printable(values[row])
            raise ModelError(f"`{self.role}` gives {value} as {what} {cases.show(row)}. It must be {rule}.")

    def _call(self, cases: Cases) -> Any:
        arguments = {name: cases.column(name) for name in self.names}
        try:
            return self._function(**arguments)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise ModelError(
                f"`{self.role}` raised {type(error).__name__}: {printable(error).rstrip('.')}. It gets NumPy arrays "
                f"of many cases at once, such as the one {cases.show(self._failing(cases))}."
            ) from error

    def _failing(self, cases: Cases) -> int:
        """A row on which the function raises, by halving."""
        low, high = 0, len(cases)
        while high - low > 1:
            middle = (low + high) // 2
            try:
                self._function(**{name: cases.column(name)[low:middle] for name in self.names})
                low = middle
            except (ArithmeticError, LookupError, TypeError, ValueError):
                high = middle
        return low

    def _shaped(self, given: Any, cases: Cases, what: str) -> NDArray[Any]:
        try:
            values = np.asarray(given)
        except ValueError:  # ragged
            values = np.empty(len(given), object)
        if values.shape not in ((), (1,), (len(cases),)):
            raise ModelError(
                f"`{self.role}` gives {what} of shape {values.shape} for {len(cases):,} cases, the first of them "
                f"{cases.show(0)}. It must give one value for each case, or one for all."
            )
        return np.broadcast_to(values, len(cases))

    def _numbers(self, given: Any, cases: Cases, what: str) -> NDArray[Any]:
        values = self._shaped(given, cases, what)
        if values.dtype.kind == "O":
            self.refuse(cases, np.array([not isinstance(x, Real) for x in values]), values, what, "a number")
            values = values.astype(np.float64)
        if values.dtype.kind not in "biu":
            bad = ~np.isfinite(values) if values.dtype.kind == "f" else np.ones(len(cases), bool)
            self.refuse(cases, bad, values, what, "a finite number")
        return values
