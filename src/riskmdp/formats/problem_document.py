"""The keys of a problem file, and their types."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from riskmdp.errors import FileError, ProblemError
from riskmdp.formats.decoding import unicode_encoding
from riskmdp.formats.files import as_text, read_bytes
from riskmdp.text import printable, quote, suggestion

FORMAT_VERSION = 1

_ENCODING_KEY = re.compile(rb"""(?:^|[\r\n])[ \t]*encoding[ \t]*=[ \t]*["']([\w -]+)["']""")
_OTHERS = "\0"  # a key that nobody writes
_DEEPEST = 50  # keys within keys; a problem needs five
_STRING_OR_COMMENT = re.compile(r"""#.*|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?""")
_LONG_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{_DEEPEST}}}")
_SLIPS = {
    "[“”‘’]": 'Use straight quotes: "like this".',
    "[\xa0\u200b]": "It holds a space that is not an ordinary one.",
    r'"[^"]*\\': "Write a path with / for \\.",
    r"=\s*-?[0-9]+,[0-9]": "Write numbers with a decimal point, and without separators.",
    r"=\s*[^\W\d]": "Text needs double quotes, and true and false are in lower case.",
}


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _label(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return value
    raise ValueError("must be a state")


def _by_state(table: Any) -> Any:
    """TOML reads the bare key 1.5 as a table 1 with a key 5."""
    if isinstance(table, dict) and any(isinstance(value, dict) for value in table.values()):
        raise ValueError('must map states to numbers, with a state that has a dot in quotes, as in "1.5" = 1')
    return table


def _start(value: Any) -> Any:
    return _by_state(value) if isinstance(value, dict) else _label(value)


_States: TypeAlias = Annotated[list[Annotated[Any, PlainValidator(_label)]], BeforeValidator(_listed)]
_Start: TypeAlias = Annotated[Any, PlainValidator(_start)]


class _Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class TermKeys(_Keys):
    cost: str | None = None
    reward: str | None = None
    product: str | None = None
    visit: _States | None = None
    measure: str | None = None
    aversion: float | None = None
    tail: float | None = None
    coefficient: float | None = None
    target: float | None = None
    worse_than: float | None = None
    points: list[list[float]] | None = None
    per: str | None = None
    weight: float = 1.0
    terminal: Annotated[dict[str, float], BeforeValidator(_by_state)] | None = None
    per_time: str | None = None
    discount: float | None = None
    initial: _Start = None
    others: dict[str, Any] = Field({}, validation_alias=_OTHERS)  # the parameters of measures that have no key above

    @model_validator(mode="before")
    @classmethod
    def _gather_others(cls, keys: Any, info: ValidationInfo) -> Any:
        others = {key for key in info.context or () if isinstance(keys, dict) and key in keys} - set(cls.model_fields)
        if not others:
            return keys
        return {key: keys[key] for key in keys if key not in others} | {_OTHERS: {key: keys[key] for key in others}}


_Terms: TypeAlias = Annotated[list[TermKeys], BeforeValidator(_listed)]


class ConstraintKeys(TermKeys):
    terms: _Terms | None = None
    at_most: float | None = None
    at_least: float | None = None


class ProblemKeys(_Keys):
    format_version: int = FORMAT_VERSION
    model: str
    parameters: dict[str, Any] = {}
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    rescale: bool = False
    horizon: Any = None
    discount: float = 1.0
    discount_rate: float = 0.0
    initial: _Start = None
    absorbing: _States = []
    minimize: _Terms | None = None
    maximize: _Terms | None = None
    constraint: Annotated[list[ConstraintKeys], BeforeValidator(_listed)] = []


def read_problem_text(path: Path, encoding: str | None) -> str:
    """A file that is not Unicode is taken to be in the encoding that the flag, or its own key, gives its model."""
    data = read_bytes(path)
    if unicode_encoding(data):
        return as_text(data, path)
    stated = _ENCODING_KEY.search(data)
    return as_text(data, path, encoding or (stated[1].decode() if stated else None))


def read_document(path: Path, text: str) -> dict[str, Any]:
    too_deep = FileError(f"{printable(path)} nests keys or lists more than {_DEEPEST} deep, which no problem does.")
    if _LONG_KEY.search(_STRING_OR_COMMENT.sub("", text)):  # the parser needs the square of a key's length
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise FileError(f"{printable(path)} is not a valid problem file (TOML): {_slip(text, error)}") from None
    if _is_deeper(document, _DEEPEST):
        raise too_deep
    if isinstance(document.get("format_version"), int) and document["format_version"] > FORMAT_VERSION:
        raise FileError(f"{printable(path)} is in a newer format than this release reads. Upgrade riskmdp.")
    return document


def checked_keys(
    document: dict[str, Any], place: Callable[[str], str], parameters: list[str], advice: dict[str, str], most: int
) -> ProblemKeys:
    """The keys, checked for spelling and type. `advice` says what to use for keys that are refused.

    `parameters` are those of the measures. The error lists up to `most` faults.
    """
    try:
        return ProblemKeys.model_validate(document, context=parameters)
    except ValidationError as error:
        found = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    messages = []
    for fault in found[:most]:
        names = [part for part in fault["loc"] if isinstance(part, str)]
        messages.append(f"{place(names[-1])}: {_explain(fault, names, advice)}")
    raise ProblemError("\n".join(messages))


def place_of(path: Path, text: str, word: str) -> str:
    """The file, and the line if `word` stands on only one."""
    pattern = re.compile(rf"(?<![\w.-]){re.escape(word)}(?![\w.-])")
    lines = [number for number, line in enumerate(text.split("\n"), 1) if pattern.search(line.split("#")[0])]
    return f"{printable(path)}, line {lines[0]}" if len(lines) == 1 else printable(path)


def _is_deeper(value: object, depth: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return depth < 0 or any(_is_deeper(each, depth - 1) for each in inner)


def _slip(text: str, error: Exception) -> str:
    """TOML's complaint, the line that it is about, and the likely cause."""
    found = re.search(r"at line ([0-9]+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    cause = next((f" {cause}" for pattern, cause in _SLIPS.items() if re.search(pattern, line)), "")
    return f"{printable(error)}, in {quote(line.strip())}.{cause}"


def _explain(fault: Any, names: list[str], advice: dict[str, str]) -> str:
    key, inside = quote(names[-1]), f" in {quote(names[-2])}" if len(names) > 1 else ""
    if fault["type"] == "missing":
        return f"the key {key} is missing."
    if fault["type"] != "extra_forbidden":
        rule = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
        rule = "must be a table of keys" if fault["type"] == "model_type" else rule
        return f"{key}{inside} is {quote(fault['input'])}; it {rule}."
    if names[-1] in advice:
        return f"{key} means different things to different authors. {advice[names[-1]]}"
    if inside and names[-1] in ProblemKeys.model_fields:
        return f"{key} belongs at the top of the file, above the first [section]."
    known = ProblemKeys if len(names) == 1 else ConstraintKeys if names[-2] == "constraint" else TermKeys
    return f"unknown key {key}{inside}.{suggestion(names[-1], [key for key in known.model_fields if key != 'others'])}"
