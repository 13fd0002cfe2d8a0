"""The headings that tables of outcomes, policies and logs share, however they are spelt."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

LABEL_COLUMNS = ("state", "action", "next_state")
TIME_COLUMNS = ("duration", "duration_shape")
RESERVED_COLUMNS = (*LABEL_COLUMNS, "probability", "rate", "stage", *TIME_COLUMNS)
END = "terminated"  # the column that flags an end, and the state that stands for one where no other can
MOST_TITLE_ROWS = 1000

_KNOWN = {name.replace("_", ""): name for name in RESERVED_COLUMNS} | {
    "idstatefrom": "state",
    "idaction": "action",
    "idstateto": "next_state",
}
_USUAL = {  # these count only in a table that lacks our own heading
    "state": "from fromstate statefrom currentstate source sourcestate origin startstate s obs observation",
    "action": "decision choice a",
    "next_state": "to tostate stateto next newstate target targetstate destination endstate successor s' s′ snext "
    "nexts nextobs nextobservation",
    "probability": "prob probs probabilities proba p pr chance transitionprobability transitionprob",
    "duration": "holdingtime sojourntime sojourn",
    "stage": "period epoch",
}
_MEANINGS = {word: name for name, words in _USUAL.items() for word in words.split()}


def folded(name: str) -> str:
    """A heading in lower case, with underscores for spaces."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", name).strip().casefold())


def canonical(name: str) -> str:
    """Our spelling of a reserved heading. Any other stays as it is."""
    return _KNOWN.get(_squeezed(name), name)


def is_reserved(signal: str) -> bool:
    """Whether a table needs this name for itself. A holding time is given as a signal is."""
    return canonical(signal) in RESERVED_COLUMNS and canonical(signal) not in TIME_COLUMNS


def meant_by(heading: str, names: Collection[str]) -> str | None:
    """The one of our `names` for which this is a usual heading, as "To" is for next_state."""
    name = _MEANINGS.get(_squeezed(heading).rstrip("."))
    return name if name in names else None


def matching(name: str, known: Iterable[str]) -> str:
    """The one known heading that `name` spells, exactly if possible; else `name` itself."""
    alike = {heading for heading in known if folded(heading) == folded(str(name))}
    return alike.pop() if len(alike) == 1 else name


def find_header(rows: Sequence[Sequence[object]]) -> tuple[tuple[int, ...], int]:
    """How sure it is, and which row: the first with a state and an action, or else the one most like that.

    The first entry of the rank is 2 for a row that has both, and 1 if it has usual headings for them. A title such
    as "State, action, cost" has both too, so a row gives way to one with more of our headings if no row of cells
    lies between them.
    """
    best: tuple[tuple[int, ...], int] = (0, 0, 0), 0
    for position, row in enumerate(rows):
        names = [canonical(cell) for cell in row if isinstance(cell, str) and cell.strip()]
        known = set(names) & set(RESERVED_COLUMNS)
        usual = known | {name for cell in names if (name := meant_by(cell, RESERVED_COLUMNS))}
        if {"state", "action"} <= known:
            rank = 2, len(known), -position
        else:
            rank = (1, len(usual), -position) if {"state", "action"} <= usual else (0, len(known), len(names))
        if rank > best[0]:
            best = rank, position
        elif best[0][0] == 2 and sum(bool(str(cell).strip()) for cell in row) > 1:
            break
    return best


def heads_a_table(rank: tuple[int, ...]) -> bool:
    """Whether a row of this rank is surely a header. Two or three usual headings, such as A and S, may be labels."""
    return rank[0] == 2 or rank[1] >= (4 if rank[0] else 3)


@lru_cache(maxsize=4096)
def _squeezed(name: str) -> str:
    return re.sub("[_\u200b\ufeff-]", "", folded(name))
