"""A model as textbooks lay it out: sheets of states × states for the actions, and states × actions for the signals."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.errors import FileError
from riskmdp.formats.asides import TOTAL
from riskmdp.formats.grid import RawCells, require_rows
from riskmdp.formats.guarding import guard, unguard
from riskmdp.formats.headings import LABEL_COLUMNS, folded, matching
from riskmdp.formats.numerals import is_dash, readings
from riskmdp.text import count, listing, printable, quote, suggestion

ACTION_CORNER, SIGNAL_CORNER = "from \\ to", "state \\ action"

_MOST_TITLE_ROWS = 20


@dataclass(frozen=True)
class _Matrix:
    """The labels in a sheet's margins, and the cells between them."""

    corner: str
    columns: list[str]
    rows: list[tuple[str, list[Any]]]
    remarks: list[str]  # the headings of columns that were left out

    @classmethod
    def at(cls, cells: list[list[Any]], top: int, left: int, sheets: Collection[str]) -> "_Matrix":
        """With its corner at this cell. Rows without a label, and columns without a heading, are jottings."""
        body = [row for row in cells[top + 1 :] if not _is_blank(row[left])]
        labels = dict.fromkeys(unguard(row[left]) for row in body)
        spelling = {folded(label): label for label in (*sheets, *labels)}
        columns, remarks = {}, []
        for column in (column for column in range(left + 1, len(cells[top])) if not _is_blank(cells[top][column])):
            heading = unguard(cells[top][column])
            if heading in labels or heading in sheets:
                columns[column] = heading
            elif folded(heading) in spelling or any(_is_number(row[column]) for row in body):
                columns[column] = spelling.get(folded(heading), heading)
            else:
                remarks.append(heading)
        rows = [(unguard(row[left]), [row[column] for column in columns]) for row in body]
        return cls(unguard(cells[top][left]), list(columns.values()), rows, remarks)

    def states(self) -> list[str]:
        """Its columns, without one of totals. A state may be called "Total loss", or "Check", and still be one."""
        columns = set(self.columns[:-1])
        sums = (sum(map(_value, cells)) for label, cells in self.rows if label in columns)
        return self.columns[:-1] if TOTAL.search(self.columns[-1]) and any(x > 1.5 for x in sums) else self.columns

    def share_in(self, labels: Collection[str]) -> float:
        """How many of its columns have one of these labels, leaving totals aside."""
        counted = [label for label in self.columns if label in labels or not TOTAL.search(label)]
        return sum(label in labels for label in counted) / max(len(counted), 1)

    def is_square(self) -> bool:
        """Whether its rows are mostly labelled as its columns are."""
        columns = set(self.columns)
        filled = [label for label, cells in self.rows if label in columns or not all(map(_is_blank, cells))]
        counted = [label in columns for label in filled if label in columns or not TOTAL.search(label)]
        return any(counted) and 2 * sum(counted) >= len(counted)


def read_matrices(path: Path, sheets: Mapping[str, list[list[Any]]]) -> RawCells | None:
    """The table of outcomes that these sheets stand for; None if none of them is a matrix of transitions."""
    sheets = {name.strip(): cells for name, cells in sheets.items()}
    found = {name: matrix for name, cells in sheets.items() if (matrix := _locate(cells, sheets)) is not None}
    actions = {name: matrix for name, matrix in found.items() if _is_action(name, found)}
    if not actions:
        return None
    states = {label for matrix in actions.values() for label in matrix.states()}
    signals = {
        name: _signal(f"{printable(path)}, sheet {quote(name)}", matrix, actions)
        for name, matrix in found.items()
        if name not in actions and any(label in states for label, _ in matrix.rows)
    }
    records, absent = [], 0
    for action, matrix in actions.items():
        for state, moves in _moves(f"{printable(path)}, sheet {quote(action)}", matrix).items():
            amounts = [signal.get((state, action), "") for signal in signals.values()]
            records += [(guard(state), guard(action), guard(target), cell, *amounts) for target, cell in moves]
            absent += not moves and not all(map(_is_blank, amounts))
        require_rows(path, len(records))
    others = [name for name, cells in sheets.items() if cells and name not in actions and name not in signals]
    notes = [f"Left out, as neither states × states nor states × actions: {listing(others)}."] * bool(others)
    notes += [f"{count(absent, 'row')} of zeros in the transitions: those actions are absent."] * (absent > 0)
    remarks = dict.fromkeys(heading for name in (*actions, *signals) for heading in found[name].remarks)
    notes += [f"Left out, as columns without numbers: {listing(remarks)}."] * bool(remarks)
    header = [*LABEL_COLUMNS, "probability", *map(guard, signals)]
    columns = [pd.Series([record[column] for record in records], dtype=object) for column in range(len(header))]

    def place(row: int) -> str:
        state, action, target = (quote(unguard(cell)) for cell in records[row][:3])
        return f"action {action}, from {state} to {target}"

    reading = f"a workbook with matrices for the actions {listing(actions)} and the signals {listing(signals)}"
    return RawCells(header, columns, np.arange(len(records)), reading, tuple(notes), place=place)


def _locate(cells: list[list[Any]], names: Collection[str]) -> _Matrix | None:
    """Under any titles: the widest matrix whose columns are labelled as its rows or as sheets; else a lone column."""
    filled = [row for row in cells if not all(map(_is_blank, row))]
    matrices = []
    for top in range(min(len(filled) - 1, _MOST_TITLE_ROWS)):
        for left in [column for column, cell in enumerate(filled[top + 1]) if not _is_blank(cell)][:2]:
            if not _is_number(filled[top][left]):  # a matrix without margins is not one with a state called 0
                matrices.append(_Matrix.at(filled, top, left, names))

    def fit(matrix: _Matrix) -> int:
        own = {label for label, _ in matrix.rows} if matrix.is_square() else ()
        return len({label for label in matrix.columns if label in own or label in names})

    best = max(matrices, key=fit, default=None)
    return best if best and fit(best) else next((each for each in matrices if len(each.columns) == 1), None)


def _is_action(name: str, found: Mapping[str, _Matrix]) -> bool:
    """Where states and actions have the same labels, a signal's sheet looks square too."""
    matrix = found[name]
    if matrix.corner in (ACTION_CORNER, SIGNAL_CORNER):
        return matrix.corner == ACTION_CORNER
    if not matrix.is_square() or matrix.share_in(found) < 1:
        return matrix.is_square()
    return _is_number(name) or any(name in other.columns for other in found.values())


def _moves(where: str, matrix: _Matrix) -> dict[str, list[tuple[str, Any]]]:
    """For each state, the next states and their probabilities as they were typed."""
    _refuse_repeats(where, matrix)
    moves, states = {}, dict.fromkeys(matrix.states())
    for state, cells in matrix.rows:
        possible = [(target, cell) for target, cell in zip(states, cells, strict=False) if not _is_zero(cell)]
        if state in states:
            moves[state] = possible
        elif possible and not TOTAL.search(state):
            raise FileError(f"{where}: the row {quote(state)} has no column.{suggestion(state, states)}")
    return moves


def _signal(where: str, matrix: _Matrix, actions: Collection[str]) -> dict[Any, Any]:
    """By state and action. One column that names no action holds for them all."""
    _refuse_repeats(where, matrix)
    columns = [matching(label, actions) for label in matrix.columns]
    if len(columns) == 1 and columns[0] not in actions:
        return {(state, action): cells[0] for state, cells in matrix.rows for action in actions}
    for label in (label for label in columns if label not in actions and not TOTAL.search(label)):
        raise FileError(
            f"{where}: the action {quote(label)} has no sheet that holds a matrix, with the states above it and on "
            f"its left.{suggestion(label, actions)}"
        )
    return {(state, action): cell for state, cells in matrix.rows for action, cell in zip(columns, cells, strict=True)}


def _refuse_repeats(where: str, matrix: _Matrix) -> None:
    for kind, labels in (("columns", matrix.columns), ("rows", [label for label, _ in matrix.rows])):
        for label in pd.Index(labels)[pd.Index(labels).duplicated()]:
            raise FileError(f"{where} has two {kind} for {quote(label)}. Keep one matrix on each sheet.")


def _is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _is_number(cell: object) -> bool:
    return not isinstance(cell, str) or bool(readings(cell))


def _is_zero(cell: object) -> bool:
    return cell == 0 or (isinstance(cell, str) and (_is_blank(cell) or is_dash(cell) or 0 in readings(cell)))


def _value(cell: object) -> float:
    """Roughly, to tell what a sheet holds. The table reads the cell in earnest."""
    return cell if isinstance(cell, float | int) else min(readings(str(cell)), default=0)
