"""Text in any encoding, as UTF-8."""

import codecs
import re
from itertools import islice
from typing import NamedTuple

from riskmdp.errors import FileError
from riskmdp.text import quote

_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_LATIN_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850")  # the commonest first
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gb18030", "koi8_r"]
_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][@-~\x80-\xff]*")  # one that is not plain ASCII
_PUNCTUATION = "\xa0’‘“”„«»–—…°€×·"
_MOST_WORDS = 5000
_OPTION = "Name its encoding with encoding= (--encoding, or --policy-encoding for a policy), or save it as UTF-8."


class Decoded(NamedTuple):
    data: bytes  # UTF-8, with no byte-order mark
    encoding: str
    notes: tuple[str, ...] = ()


def as_utf8(data: bytes, source: str, encoding: str | None = None) -> Decoded:
    """A byte-order mark settles the encoding; then `encoding`; then the bytes. A guess comes with a note."""
    if encoding is None or data.startswith(tuple(_MARKS)):
        encoding = unicode_encoding(data)
    if encoding == "UTF-8" and data.isascii():
        return Decoded(data.removesuffix(b"\x1a"), encoding)
    notes: tuple[str, ...] = ()
    if encoding is None:
        encoding, sample = _code_page(data, source)
        notes = (f"{source} is not UTF-8, and was read as {encoding}, which gives {quote(sample)}. Wrong? {_OPTION}",)
    try:
        return Decoded(data.decode(encoding).lstrip("\ufeff").removesuffix("\x1a").encode(), encoding, notes)
    except UnicodeDecodeError as error:
        raise FileError(f"{source}, line {_line(data, error.start)}: this is not {encoding} text. {_OPTION}") from None
    except (LookupError, ValueError):
        raise FileError(f"{source} cannot be read as {quote(encoding)}. Encodings have names such as cp1252.") from None


def unicode_encoding(data: bytes) -> str | None:
    """The Unicode encoding that the bytes are in, if any."""
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    even, odd = (data[first:1024:2].count(0) for first in (0, 1))  # half of each ASCII character is a zero byte
    if max(even, odd) >= max(4, 10 * min(even, odd), len(data[:1024]) // 16):
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    return "UTF-8" if data.isascii() or _decoded(data, "UTF-8") is not None else None


def _code_page(data: bytes, source: str) -> tuple[str, str]:
    """The likeliest legacy code page, and a word as it reads in that one."""
    words = {match[0]: match.start() for match in islice(_WORD.finditer(data), _MOST_WORDS)}
    legacy = [word for word in words if _decoded(word, "UTF-8") is None]
    place = f"{source}, line {_line(data, words[legacy[0]])}" if legacy else source
    if 2 * len(legacy) <= len(words):  # read as one code page, the two spellings of a label would be two labels
        raise FileError(f"{place}: this is not UTF-8, though other parts of the file are. {_OPTION}")
    sample = b" ".join(words)
    # A general detector needs more than a few labels to tell the Latin pages apart.
    page = next((page for page in _LATIN_PAGES if _looks_latin(_decoded(sample, page))), None)
    if page is None:
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=[*_LATIN_PAGES, *_OTHER_PAGES]).best()
        if best is None:
            raise FileError(f"{place}: this is not UTF-8, nor clearly any other text. {_OPTION}")
        several_bytes = len(str(best)) < len(sample)
        page = "cp1251" if several_bytes and _looks_cyrillic(_decoded(sample, "cp1251")) else best.encoding
    return page, legacy[0].decode(page, "replace")


def _looks_latin(text: str | None) -> bool:
    """Whether accents are sparse, and no symbol or stray capital interrupts a word."""
    if text is None or re.search(r"[^\x00-\x7f]{4}", text):
        return False
    for before, character, after in zip(f" {text}", text, f"{text[1:]} ", strict=False):
        if character.isascii() or character in _PUNCTUATION[:2]:
            continue
        if character.isalpha():
            stray = character.isupper() and before.islower()
        elif character in _PUNCTUATION:
            stray = before.islower() and after.islower()
        else:
            stray = after.isalpha()
        if stray:
            return False
    return True


def _looks_cyrillic(text: str | None) -> bool:
    return text is not None and all(re.fullmatch("[А-ЯЁ]?[а-яё]*|[А-ЯЁ]+", word) for word in re.split("[ _]", text))


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _line(data: bytes, position: int) -> int:
    return max(data.count(b"\n", 0, position), data.count(b"\r", 0, position)) + 1
