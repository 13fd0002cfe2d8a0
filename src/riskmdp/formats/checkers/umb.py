"""The unified Markov binary format, version 1. Members are read in memory, and never extracted."""

import io
import json
import tarfile
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from riskmdp import limits
from riskmdp.arrays import Floats, Integers, owners
from riskmdp.errors import FileError
from riskmdp.formats.checkers.explicit import Explicit, checked_kind, out_of_scope
from riskmdp.formats.files import read_bytes, require_size
from riskmdp.text import printable, quote

_Count = Annotated[int, Field(ge=0)]


class _IndexKeys(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: name.replace("number_of_", "#").replace("_", "-"))


class _Type(_IndexKeys):
    type: str
    size: _Count | None = None


class _System(_IndexKeys):
    time: str
    number_of_players: _Count
    number_of_states: _Count
    number_of_choices: _Count
    number_of_branches: _Count
    number_of_initial_states: _Count = 0
    number_of_choice_actions: _Count = 0
    number_of_observations: _Count = 0
    branch_probability_type: _Type | None = None
    exit_rate_type: _Type = _Type(type="double")


class _Annotation(_IndexKeys):
    alias: str | None = None
    applies_to: list[str]
    type: _Type = _Type(type="double")


class _Annotations(_IndexKeys):
    aps: dict[str, _Annotation] | None = None
    rewards: dict[str, _Annotation] | None = None


class _Index(_IndexKeys):
    transition_system: _System
    annotations: _Annotations | None = None


def read_umb(path: Path) -> Explicit:
    archive = _Archive(path)
    index = _index(archive)
    system, annotations = index.transition_system, index.annotations or _Annotations()
    kind = _kind(path, system)
    states, choices, branches = system.number_of_states, system.number_of_choices, system.number_of_branches
    for what, size in (("states", states), ("choices", choices), ("branches", branches)):
        limits.require("rows", size, f"The number of {what} that {printable(path)} declares")
    # Each count is proved by the length of a member before anything of that size is made.
    target = archive.indices("branch-to-target.bin", "<u8", branches, states)
    choice = owners(archive.offsets("choice-to-branches.bin", choices, branches))
    owner = owners(archive.offsets("state-to-choices.bin", states, choices))
    if len(np.unique(choice)) < choices:
        raise archive.fault("a choice has no branches")
    assert system.branch_probability_type is not None
    weight = archive.numbers("branch-to-probability.bin", system.branch_probability_type, branches)
    if kind == "CTMC":
        with np.errstate(all="ignore"):  # what is not finite is refused with the other numbers
            weight = weight * archive.numbers("state-to-exit-rate.bin", system.exit_rate_type, states)[owner[choice]]
    model = Explicit(kind, states, owner, _action_names(archive, system), choice, target, weight)
    for key, label in (annotations.aps or {}).items():
        if "states" in label.applies_to:
            model.labels[label.alias or key] = archive.members_of(f"annotations/aps/{key}/states/values.bin", states)
    if "state-is-initial.bin" in archive.members or system.number_of_initial_states:
        model.labels["init"] = archive.members_of("state-is-initial.bin", states)
    for key, reward in (annotations.rewards or {}).items():
        _add_reward(archive, model, key, reward)
    return model


class _Archive:
    def __init__(self, path: Path) -> None:
        self.path, self.members, size = path, dict[str, bytes](), 0
        data = read_bytes(path)
        try:
            with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
                for member in archive:
                    if member.size < 0:
                        raise tarfile.ReadError
                    size += member.size
                    require_size(path, size)
                    if member.isfile() and (file := archive.extractfile(member)):
                        self.members[member.name.removeprefix("./")] = file.read()
        except (tarfile.TarError, EOFError, OverflowError, RecursionError, ValueError):
            raise self.fault("it is not a whole tar archive") from None

    def fault(self, reason: str) -> FileError:
        return FileError(f"{printable(self.path)} is not a valid UMB file: {reason}.")

    def member(self, name: str, size: int | None = None) -> bytes:
        if name not in self.members:
            raise self.fault(f"it has no {quote(name)}")
        if size not in (None, len(self.members[name])):
            raise self.fault(f"{quote(name)} has {len(self.members[name]):,} bytes, and the index calls for {size:,}")
        return self.members[name]

    def array(self, name: str, dtype: str, length: int) -> NDArray[Any]:
        return np.frombuffer(self.member(name, length * np.dtype(dtype).itemsize), dtype)

    def indices(self, name: str, dtype: str, length: int, bound: int) -> Integers:
        values = self.array(name, dtype, length)
        if length and int(values.max()) >= bound:
            raise self.fault(f"{quote(name)} holds {values.max()}, which is out of range")
        return values.astype(np.int64)

    def offsets(self, name: str, groups: int, total: int) -> NDArray[np.int64]:
        if name not in self.members and groups == total:
            return np.arange(total + 1)
        start = self.indices(name, "<u8", groups + 1, total + 1).astype(np.int64)
        if start[0] != 0 or start[-1] != total or (np.diff(start) < 0).any():
            raise self.fault(f"the offsets in {quote(name)} do not rise from 0 to {total}")
        return start

    def members_of(self, name: str, states: int) -> Integers:
        bits = np.unpackbits(np.frombuffer(self.member(name), np.uint8), bitorder="little")
        if len(bits) < states:
            raise self.fault(f"{quote(name)} is too short for {states} states")
        return np.flatnonzero(bits[:states])

    def numbers(self, name: str, declared: _Type, length: int) -> Floats:
        kind, bits = declared.type, declared.size or (128 if declared.type == "rational" else 64)
        if "interval" in kind:
            raise out_of_scope(self.path, "an interval model")
        if (kind, bits) == ("double", 64) or (kind in ("int", "uint") and bits in (8, 16, 32, 64)):
            return self.array(name, f"<{'f' if kind == 'double' else kind[0]}{bits // 8}", length).astype(np.float64)
        if kind != "rational" or bits % 16:
            raise self.fault(f"{quote(name)} has the unknown number type {quote(kind)} of {bits} bits")
        half, data = bits // 16, self.member(name, length * bits // 8)
        parts = [data[first : first + half] for first in range(0, len(data), half)]
        pairs = zip(parts[::2], parts[1::2], strict=True)
        try:
            return np.array([int.from_bytes(a, "little", signed=True) / int.from_bytes(b, "little") for a, b in pairs])
        except ArithmeticError:
            raise self.fault(f"{quote(name)} holds a fraction that is not a finite number") from None


def _index(archive: _Archive) -> _Index:
    try:
        document = json.loads(archive.member("index.json"))
        if document["format-version"] != 1:
            raise archive.fault(f"its format-version is {quote(document['format-version'])}, and only 1 is read")
        return _Index.model_validate(document)
    except ValidationError as error:
        raise archive.fault(f"{quote(error.errors()[0]['loc'][-1])} in index.json is missing or wrong") from None
    except (KeyError, RecursionError, TypeError, ValueError):
        raise archive.fault("index.json is damaged") from None


def _kind(path: Path, system: _System) -> str:
    if system.number_of_observations:
        return checked_kind(path, "POMDP")
    if system.number_of_players > 1:
        return checked_kind(path, "SMG")
    if system.branch_probability_type is None:
        raise out_of_scope(path, "a model without probabilities")
    kinds = {"discrete": ("DTMC", "MDP"), "stochastic": ("CTMC", "CTMDP"), "urgent-stochastic": ("MA", "MA")}
    return checked_kind(path, kinds[system.time][system.number_of_players] if system.time in kinds else system.time)


def _action_names(archive: _Archive, system: _System) -> list[str]:
    choices, actions = system.number_of_choices, system.number_of_choice_actions
    if not actions or not any(name.startswith("actions/choices/string") for name in archive.members):
        return [""] * choices
    text = archive.member("actions/choices/strings.bin")
    start = archive.offsets("actions/choices/string-mapping.bin", actions, len(text)).tolist()
    names = [text[first:last].decode(errors="replace") for first, last in pairwise(start)]
    return [names[action] for action in archive.indices("actions/choices/values.bin", "<u4", choices, actions)]


def _add_reward(archive: _Archive, model: Explicit, key: str, reward: _Annotation) -> None:
    name = key if reward.alias is None else reward.alias
    if name in model.branch_rewards:
        raise archive.fault(f"two reward structures are called {quote(name)}")
    sizes = {"states": model.states, "choices": len(model.owner), "branches": len(model.choice)}
    if not set(reward.applies_to) <= sizes.keys():
        raise archive.fault(f"the rewards {quote(name)} apply to something other than states, choices and branches")
    files = {where: f"annotations/rewards/{key}/{where}/values.bin" for where in sizes}
    if not reward.applies_to:
        raise archive.fault(f"the rewards {quote(name)} apply to nothing, so they have no values")
    for where in (where for where in sizes if files[where] in archive.members and where not in reward.applies_to):
        raise archive.fault(f"it has {quote(files[where])}, which the index does not list")
    values = {
        where: archive.numbers(files[where], reward.type, size) if where in reward.applies_to else np.zeros(size)
        for where, size in sizes.items()
    }
    with np.errstate(all="ignore"):
        model.branch_rewards[name] = values["choices"][model.choice] + values["branches"]
    model.state_rewards[name] = values["states"]
