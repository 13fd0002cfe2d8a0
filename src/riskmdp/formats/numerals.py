"""Numbers as people write them: 1,234.5 or 1.234,5; 12%; 1/3; (40) or −40; $5."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskmdp.arrays import Floats
from riskmdp.numerics.tolerances import NEGATIVE_DUST

MARKS = (".", ",")
CURRENCIES = "$€£¥₹"

_SPACES = " \xa0\u2009\u202f"
_TO_ASCII = str.maketrans("−–－０１２３４５６７８９．，％", "---0123456789.,%")
_LONGEST = 400
_DASH = re.compile(f"[{CURRENCIES}{_SPACES}]*[-−–—][?{CURRENCIES}{_SPACES}]*")
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word.replace("∞", "inf"))
    for sign in ("", "+", "-")
    for word in ("nan", "inf", "infinity", "∞")
}


def _digits(mark: str) -> str:
    """A pattern, for Python and Arrow alike, of an unsigned number with this decimal mark."""
    other = "," if mark == "." else "."
    in_lakhs = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    grouped = f"[1-9][0-9]{{0,2}}(?:[{other}'’{_SPACES}][0-9]{{3}})+{in_lakhs}"
    return f"(?:(?:{grouped}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"


_NUMERAL = {
    mark: re.compile(
        rf"(?:(?P<whole>[0-9]+) +(?=[0-9]{{1,2}}/))?(?P<top>{_digits(mark)})"
        rf"(?: */ *(?P<bottom>{_digits(mark)})|[{_SPACES}]*(?P<percent>%))?"
    )
    for mark in MARKS
}
_AROUND = f"[-+−–()%'{CURRENCIES}{_SPACES}]*"


def number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark; None if it is then no number."""
    text = cell.removeprefix("'").translate(_TO_ASCII)
    if len(text) > _LONGEST or text.lower() in _WORDS:
        return _WORDS.get(text.lower())
    sign, text = _signed(text)
    match = _NUMERAL[mark].fullmatch(text)
    if match is None or (match["whole"] and not match["bottom"]):
        return None
    top, bottom = (re.sub(f"[^-+0-9eE{mark}]", "", match[part] or "1").replace(",", ".") for part in ("top", "bottom"))
    if match["percent"]:  # moving the exponent rounds once, so that 7% is exactly 0.07
        digits, _, exponent = top.lower().partition("e")
        top = f"{digits}e{int(exponent or 0) - 2}"
    return sign * (float(match["whole"] or 0) + float(top) / float(bottom)) if float(bottom) else None


def readings(cell: str) -> list[float]:
    """The cell's value with each decimal mark that makes it a number."""
    return [value for mark in MARKS if (value := number(cell.strip(), mark)) is not None]


def is_dash(cell: str) -> bool:
    """Whether this is an accountant's zero: a dash, perhaps beside a currency symbol."""
    return _DASH.fullmatch(cell) is not None


def without_dust(name: str, values: Floats) -> Floats:
    """The column with 0 where rounding has left a probability, a rate or a duration just below it."""
    if name not in NEGATIVE_DUST or not (values < 0).any():
        return values
    return np.where((values < 0) & (values >= -NEGATIVE_DUST[name]), 0.0, values)


def marks_shown(cells: pa.ChunkedArray) -> set[str]:
    """The decimal marks that some cell needs in order to be a number. 0,5 shows a comma; 1,234 shows nothing."""
    point, comma = (pc.match_substring_regex(cells, f"^{_AROUND}{_digits(mark)}{_AROUND}$") for mark in MARKS)
    needed = {".": pc.and_not(point, comma), ",": pc.and_not(comma, point)}
    return {mark for mark, where in needed.items() if pc.any(where).as_py()}


def plain_numbers(cells: pa.ChunkedArray, mark: str | None) -> Floats | None:
    """The whole column at once, if it has only digits, signs, exponents and `mark`. Otherwise None."""
    if mark != "." and pc.any(pc.match_substring(cells, ".")).as_py():
        return None
    try:
        numbers = pc.cast(pc.replace_substring(cells, ",", ".") if mark == "," else cells, pa.float64())
    except pa.ArrowInvalid:
        return None
    values: Floats = numbers.to_numpy()
    return values


def _signed(text: str) -> tuple[int, str]:
    """The sign, and the text without it and without a currency symbol on either side of it."""
    trimmed = CURRENCIES + _SPACES
    text = text.strip(trimmed)
    if text.startswith("(") and text.endswith(")"):
        return -1, text[1:-1].strip(trimmed)
    if text.startswith(("-", "+")):
        return -1 if text[0] == "-" else 1, text[1:].strip(trimmed)
    return (-1, text[:-1].strip(trimmed)) if text.endswith("-") else (1, text)
