"""Solutions kept in a folder, each under a digest of everything that it depends on."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from riskmdp.errors import Error
from riskmdp.formats.archive import require_version
from riskmdp.formats.files import PathLike, read_text, replacing
from riskmdp.model import Model
from riskmdp.policies.storage import SOLUTION_FILE, read_record
from riskmdp.problem import Problem
from riskmdp.solution import Solution

FORMAT_VERSION = 1
_CHECKSUM_FILE = "checksum"


class Store:
    """Each point is a folder that `Solution.save` wrote, with a checksum that shows it to be whole still."""

    def __init__(self, folder: PathLike) -> None:
        self._points = Path(folder) / "points"
        self._model_digest = lru_cache(maxsize=64)(_model_digest)
        try:
            self._release = metadata.version("riskmdp")
        except metadata.PackageNotFoundError:
            self._release = ""
        if (marker := self._points / "format_version").is_file():
            stated = read_text(marker).strip()
            require_version({"format_version": stated.isdecimal() and int(stated[:9])}, FORMAT_VERSION, marker)
        with replacing(marker) as (draft,):  # fails now if nothing could be kept
            draft.write_text(f"{FORMAT_VERSION}\n", encoding="utf-8")

    def folder(self, problem: Problem, settings: Mapping[str, Any]) -> Path:
        parts = FORMAT_VERSION, self._release, self._model_digest(problem.model), without_model(problem), settings
        return self._points / _digest(parts)[:32]

    @staticmethod
    def write(folder: Path, solution: Solution) -> None:
        solution.save(folder)
        with replacing(folder / _CHECKSUM_FILE) as (draft,):
            draft.write_bytes(_checksum(folder, read_record(folder)))

    @staticmethod
    def read(folder: Path) -> dict[str, Any] | None:
        """What `Solution.to_dict` gave; None if it is missing or damaged, and must be solved again."""
        with suppress(Error, OSError, ValueError):
            record = read_record(folder)
            if (folder / _CHECKSUM_FILE).read_bytes() == _checksum(folder, record):
                return record
        return None


def without_model(problem: Problem) -> dict[str, Any]:
    """Its other arguments. The model is large, so it is digested, and sent to a worker, once for many problems."""
    return {field.name: getattr(problem, field.name) for field in fields(problem) if field.name != "model"}


def _checksum(folder: Path, record: Mapping[str, Any]) -> bytes:
    digest = hashlib.sha256((folder / SOLUTION_FILE).read_bytes())
    if record.get("policy_file"):
        digest.update((folder / Path(str(record["policy_file"])).name).read_bytes())
    return f"{digest.hexdigest()}\n".encode()


def _model_digest(model: Model) -> str:
    signals = {name: model.amounts(name) for name in model.signals}
    labels = [repr(model.states), repr(model.actions), model.initial, model.absorbing, model.state_sets]
    return _digest([model.process, model.duration, model.shape, signals, labels])


def _digest(value: Any) -> str:
    """By content, and in full: the repr of a criterion or of an array leaves digits out."""
    parts: list[Any]
    if isinstance(value, np.ndarray):
        parts = [value.dtype.str, value.shape, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
    elif is_dataclass(value):
        parts = [type(value).__name__, *(_digest(getattr(value, field.name)) for field in fields(value))]
    elif isinstance(value, Mapping):
        parts = ["mapping", *sorted(map(_digest, value.items()))]
    elif isinstance(value, list | tuple):
        parts = ["sequence", *map(_digest, value)]
    else:
        parts = [value.item() if isinstance(value, np.generic) else value]
    return hashlib.sha256(ascii(parts).encode()).hexdigest()
