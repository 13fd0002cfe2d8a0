"""A model that a function in the user's own file builds. Everything here runs that file, so callers ask first."""

import copy
import inspect
import re
import sys
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from riskmdp.errors import Error, ModelError, ProblemError
from riskmdp.formats.files import read_bytes
from riskmdp.model.model import Model
from riskmdp.text import listing, printable, quote, suggestion

_REFERENCE = re.compile(r"(?P<file>.+\.py)(?::(?P<function>[^:/\\]*))?", re.IGNORECASE)
_IMPORTING = threading.RLock()  # over sys.path and sys.modules


def code_reference(text: str) -> tuple[str, str] | None:
    """The file and the function, if `text` names code, as "plan.py:warehouse" does."""
    found = _REFERENCE.fullmatch(text)
    return found and (found["file"], found["function"] or "")


@dataclass(frozen=True, eq=False)
class Recipe:
    """A function and its parameters. The model that it builds keeps it, so that a sweep can build another."""

    path: Path
    function: str
    source: bytes  # as it was read, so that an edit cannot reach half of a sweep
    parameters: Mapping[str, Any]
    rescale: bool = False
    module: str = field(default_factory=lambda: f"riskmdp_model_{uuid.uuid4().hex}")
    defines_labels: bool = False  # whether the model's labels are of classes from the file

    @classmethod
    def read(cls, path: Path, function: str, parameters: Mapping[str, Any], *, rescale: bool) -> "Recipe":
        if not function.isidentifier():
            raise ProblemError(f'Name the function that builds the model, as in "{printable(path.name)}:build".')
        return cls(path.absolute(), function, read_bytes(path), parameters, rescale)

    def __str__(self) -> str:
        return printable(f"{self.path.name}:{self.function}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A worker gets the finished model, and runs the file only if it needs the labels' classes."""
        vars(self).update(state)
        if self.defines_labels:
            with self._running():
                self._builder()

    def names(self) -> list[str]:
        """Of the parameters that the function takes."""
        with self._running():
            declared = inspect.signature(self._builder()).parameters.values()
        named = [x.name for x in declared if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
        takes_any = any(x.kind == x.VAR_KEYWORD for x in declared)
        return list(dict.fromkeys([*named, *(self.parameters if takes_any else ())]))

    def build(self, **changes: Any) -> Model:
        """The model, with these parameters changed."""
        parameters, known = {**self.parameters, **changes}, self.names()
        for name in (name for name in parameters if name not in known):
            raise ProblemError(f"{self} has no parameter {quote(name)}.{suggestion(name, known)}")
        with self._running():
            builder = self._builder()
            try:
                inspect.signature(builder).bind(**parameters)
            except TypeError as error:
                raise ProblemError(f"{self} is {printable(error)}. Give it under [parameters].") from None
            model = self._as_model(builder(**copy.deepcopy(parameters)))
        own = any(_is_from(self.module, label) for label in (*model.states[:1], *model.states[-1:], *model.actions))
        return replace(model, recipe=replace(self, parameters=parameters, defines_labels=own))

    def _as_model(self, result: object) -> Model:
        if isinstance(result, Model):
            return result
        if not isinstance(result, Mapping):
            raise ModelError(
                f"{self} must return a Model, or the arguments of Model.from_dynamics as a dict, not {quote(result)}."
            )
        declared = inspect.signature(Model.from_dynamics).parameters
        for key in (key for key in result if key not in declared):
            raise ModelError(
                f"{self} returns {quote(key)}, which from_dynamics does not take.{suggestion(key, declared)}"
            )
        if absent := [name for name, each in declared.items() if each.default is each.empty and name not in result]:
            raise ModelError(f"{self} returns no {listing(absent)}, which from_dynamics needs.")
        return Model.from_dynamics(**{"rescale": self.rescale, **result})

    def _builder(self) -> Callable[..., object]:
        """The file runs once, as a module with a name of its own."""
        if (module := sys.modules.get(self.module)) is None:
            module = sys.modules[self.module] = ModuleType(self.module)
            module.__file__ = str(self.path)
            try:
                exec(compile(self.source, self.path, "exec", dont_inherit=True), vars(module))
            except BaseException:
                del sys.modules[self.module]
                raise
        builder: object = getattr(module, self.function, None)
        if not callable(builder):
            own = [name for name, x in vars(module).items() if callable(x) and _is_from(self.module, x)]
            raise ProblemError(
                f"{printable(self.path.name)} has no function {quote(self.function)}.{suggestion(self.function, own)}"
            )
        return builder

    @contextmanager
    def _running(self) -> Iterator[None]:
        """The file may import its neighbours, as a script may. Its failures become ours, with their line."""
        folder = self.path.parent
        with _IMPORTING:
            before = set(sys.modules)
            sys.path.insert(0, str(folder))
            try:
                yield
            except (Error, MemoryError):
                raise
            except (Exception, SystemExit) as error:
                lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(self.path)]
                place = printable(self.path.name) + (f", line {lines[-1]}" if lines else "")
                raise ModelError(f"{place}: {type(error).__name__}: {printable(error)}") from error
            finally:
                sys.path.remove(str(folder))
                for name in set(sys.modules) - before:  # or another folder's file would get this one's neighbours
                    if _lies_in(folder / name.partition(".")[0], sys.modules[name]):
                        del sys.modules[name]


def _lies_in(place: Path, module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    return file is not None and (Path(file).with_suffix("") == place or Path(file).is_relative_to(place))


def _is_from(module: str, value: object) -> bool:
    inner = isinstance(value, tuple) and any(_is_from(module, each) for each in value)
    return inner or getattr(value, "__module__", None) == module
