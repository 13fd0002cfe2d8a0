"""Users' text inside our sentences."""

import difflib
import unicodedata
from collections.abc import Iterable
from itertools import islice

_MOST_COMPARED = 20_000
_LONGEST_QUOTE = 80


def printable(text: object) -> str:
    """`text` with control and direction characters spelled out, so that a terminal only shows them."""
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cf", "Cs", "Zl", "Zp") else character
        for character in str(text)
    )


def quote(label: object) -> str:
    """A label or a cell as a message shows it."""
    text = str(label)
    return f"'{printable(text[:_LONGEST_QUOTE])}{'…' if len(text) > _LONGEST_QUOTE else ''}'"


def listing(labels: Iterable[object], most: int = 8) -> str:
    """The first few labels, quoted."""
    shown = [quote(label) for label in islice(labels, most + 1)]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "") if shown else "none"


def nearest(word: object, known: Iterable[object], cutoff: float = 0.6) -> str | None:
    """The known spelling closest to `word`, whatever its case, if any is close."""
    folded = {str(label).casefold(): str(label) for label in islice(known, _MOST_COMPARED)}
    matches = difflib.get_close_matches(str(word).casefold()[:_LONGEST_QUOTE], folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None


def near_miss(word: object, known: Iterable[object], cutoff: float = 0.6) -> str:
    """A sentence to append to a message, if there is a near spelling."""
    near = nearest(word, known, cutoff)
    return "" if near is None else f" Did you mean {quote(near)}?"


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence to append to a message: the near spelling, or else what there is."""
    known = list(islice(known, _MOST_COMPARED))
    return near_miss(word, known) or f" Known: {listing(known)}."


def option(name: str, value: object = None) -> str:
    """An argument as advice names it, for Python and the command line alike: "policy='history' (--policy history)".

    A message is stored and passed on, so it cannot know where it will be read.
    """
    flag = f"--{name.replace('_', '-')}"
    if value is None:
        return f"{name}= ({flag})"
    return f"{name}={value!r} ({flag if value is True else f'{flag} {value}'})"


def count(number: int, noun: str) -> str:
    """'1 state', '2,000 states'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
