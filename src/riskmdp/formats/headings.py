"""The headings that tables of outcomes, policies and logs share, however they are spelt."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

LABEL_COLUMNS = ("state", "action", "next_state")
TIME_COLUMNS = ("duration", "duration_shape")
RESERVED_COLUMNS = (*LABEL_COLUMNS, "probability", "rate", "stage", *TIME_COLUMNS)
MOST_TITLE_ROWS = 1000

_KNOWN = {name.replace("_", ""): name for name in RESERVED_COLUMNS} | {
    "idstatefrom": "state",
    "idaction": "action",
    "idstateto": "next_state",
}


def folded(name: str) -> str:
    """A heading in lower case, with underscores for spaces."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", name).strip().casefold())


def canonical(name: str) -> str:
    """Our spelling of a reserved heading. Any other stays as it is."""
    return _KNOWN.get(re.sub("[_\u200b\ufeff-]", "", folded(name)), name)


def matching(name: str, known: Iterable[str]) -> str:
    """The one known heading that `name` spells, exactly if possible; else `name` itself."""
    alike = {heading for heading in known if folded(heading) == folded(str(name))}
    return alike.pop() if len(alike) == 1 else name


def find_header(rows: Sequence[Sequence[object]]) -> tuple[tuple[int, ...], int]:
    """How sure it is, and which row: the first with a state and an action, or else the one most like that.

    The first entry of the rank is 1 for a row that has both. A title such as "State, action, cost" has both too,
    so a row gives way to one with more of our headings if no row of cells lies between them.
    """
    best: tuple[tuple[int, ...], int] = (0, 0, 0), 0
    for position, row in enumerate(rows):
        names = [canonical(cell) for cell in row if isinstance(cell, str) and cell.strip()]
        known = set(names) & set(RESERVED_COLUMNS)
        rank = (1, len(known), -position) if {"state", "action"} <= known else (0, len(known), len(names))
        if rank > best[0]:
            best = rank, position
        elif best[0][0] and sum(bool(str(cell).strip()) for cell in row) > 1:
            break
    return best
