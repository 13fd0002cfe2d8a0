"""Labels as cells that a spreadsheet will not run, and that read back as themselves."""

import datetime
import re

_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")


def guard(label: object) -> str:
    """An apostrophe goes before a formula, an apostrophe, and a label whose outer spaces reading would trim."""
    text = str(label)
    return f"'{text}" if _needs_guard(text) else text


def unguard(cell: object) -> str:
    """The label in a cell. An apostrophe that `guard` cannot have put there, as in 's-Hertogenbosch, stays."""
    text = (cell if isinstance(cell, str) else _spelt(cell)).lstrip()
    return text[1:] if text.startswith("'") and _needs_guard(text[1:]) else text.rstrip()


def _spelt(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.datetime) else str(cell)


def _needs_guard(text: str) -> bool:
    formula = text.startswith(("=", "+", "-", "@", "'")) and not _PLAIN_NUMBER.fullmatch(text)
    return formula or not text or text != text.strip()
