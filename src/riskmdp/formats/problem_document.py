"""The keys of a problem file, and their types."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationError

from riskmdp.errors import FileError, ProblemError
from riskmdp.formats.files import read_text
from riskmdp.text import printable, quote, suggestion

FORMAT_VERSION = 1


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
    per: str | None = None
    weight: float = 1.0
    terminal: Annotated[dict[str, float], BeforeValidator(_by_state)] | None = None
    per_time: str | None = None
    discount: float | None = None
    initial: _Start = None


_Terms: TypeAlias = Annotated[list[TermKeys], BeforeValidator(_listed)]


class ConstraintKeys(TermKeys):
    terms: _Terms | None = None
    at_most: float | None = None
    at_least: float | None = None


class ProblemKeys(_Keys):
    format_version: int = FORMAT_VERSION
    model: str
    rescale: bool = False
    horizon: Any = None
    discount: float = 1.0
    initial: _Start = None
    absorbing: _States = []
    minimize: _Terms | None = None
    maximize: _Terms | None = None
    constraint: Annotated[list[ConstraintKeys], BeforeValidator(_listed)] = []


def read_keys(path: Path, advice: dict[str, str]) -> ProblemKeys:
    """The file's keys, checked for spelling and type. `advice` says what to use for keys that are refused."""
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise FileError(f"{printable(path)} is not a valid problem file (TOML): {printable(error)}.") from None
    if isinstance(document.get("format_version"), int) and document["format_version"] > FORMAT_VERSION:
        raise FileError(f"{printable(path)} is in a newer format than this release reads. Upgrade riskmdp.")
    try:
        return ProblemKeys.model_validate(document)
    except ValidationError as error:
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        names = [part for part in fault["loc"] if isinstance(part, str)]
        raise ProblemError(f"{place_of(path, text, names[-1])}: {_explain(fault, names, advice)}") from None


def place_of(path: Path, text: str, word: str) -> str:
    """The file, and the line if `word` stands on only one."""
    pattern = re.compile(rf"(?<![\w.-]){re.escape(word)}(?![\w.-])")
    lines = [number for number, line in enumerate(text.split("\n"), 1) if pattern.search(line.split("#")[0])]
    return f"{printable(path)}, line {lines[0]}" if len(lines) == 1 else printable(path)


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
    return f"unknown key {key}{inside}.{suggestion(names[-1], known.model_fields)}"
