"""Storm's direct encoding."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from riskmdp.arrays import offsets
from riskmdp.formats.checkers.explicit import Branches, Explicit, Lines, checked_kind, out_of_scope, require_count
from riskmdp.formats.files import open_to_write
from riskmdp.text import count, quote

_UNNAMED = "__NOLABEL__"
_NEXT_LINE_KEYS = ("@parameters", "@placeholders", "@reward_models", "@nr_states", "@nr_choices")
_STATE = re.compile(r'state\s+(\S+)(?:\s+!\S+)?(?:\s+\[([^\]]*)\])?((?:\s+(?:"[^"]*"|[^\s"\[\]{}]+))*)')
_BEFORE_COMMENT = re.compile(r'((?:[^"/]|"[^"]*"|/(?!/))*+)//')
_ACTION = re.compile(r"action\s+([^\s\[]+)(?:\s*\[([^\]]*)\])?")


def read_drn(path: Path, encoding: str | None) -> Explicit:
    lines = Lines(path, encoding)
    kind, rewards, sizes = _header(lines)
    body = _Body(lines, sizes["states"], rewards)
    for line in _statements(lines):
        body.read(line)
    body.close_choice()
    require_count(path, "states", sizes["states"], len(body.state_rewards))
    require_count(path, "choices", sizes.get("choices", len(body.owner)), len(body.owner))
    model = body.branches.model(kind, sizes["states"], body.owner, body.names)
    for position, name in enumerate(body.rewards):
        by_state, by_choice = (
            np.array([vector[position] if vector else 0.0 for vector in vectors])
            for vectors in (body.state_rewards, body.choice_rewards)
        )
        model.state_rewards[name], model.branch_rewards[name] = by_state, by_choice[model.choice]
    model.labels = {name: np.array(states, np.int64) for name, states in body.labels.items()}
    return model


def write_drn(model: Explicit, path: Path) -> None:
    """The model's branches are sorted by choice, and those of one choice have the same rewards."""
    choices = offsets(np.bincount(model.owner, minlength=model.states)).tolist()
    branches = offsets(np.bincount(model.choice)).tolist()
    rewards = [values[branches[:-1]].tolist() for values in model.branch_rewards.values()]
    target, weight, labels = model.target.tolist(), model.weight.tolist(), defaultdict(list)
    for name, states in model.labels.items():
        for state in states.tolist():
            labels[state].append(f" {name}")
    with open_to_write(path) as file:
        file.write(
            f"// Written by riskmdp\n@type: MDP\n@parameters\n\n@reward_models\n{' '.join(model.branch_rewards)}\n"
            f"@nr_states\n{model.states}\n@nr_choices\n{len(model.owner)}\n@model\n"
        )
        for state in range(model.states):
            file.write(f"state {state}{_vector([0] * len(rewards))}{''.join(labels.get(state, ()))}\n")
            for choice in range(choices[state], choices[state + 1]):
                file.write(f"\taction {model.names[choice] or _UNNAMED}{_vector([each[choice] for each in rewards])}\n")
                file.writelines(f"\t\t{target[at]} : {weight[at]!r}\n" for at in range(*branches[choice : choice + 2]))


def _vector(values: list[float]) -> str:
    return f" [{', '.join(map(repr, values))}]" if values else ""


def _statements(lines: Lines) -> Iterator[str]:
    """The lines that say something, without their comments."""
    for line in lines:
        if "//" in line and (match := _BEFORE_COMMENT.match(line)):
            line = match[1].rstrip()
        if line:
            yield line


def _header(lines: Lines) -> tuple[str, str, dict[str, int]]:
    """The kind of model, the line that names its rewards, and its declared sizes."""
    kind, rewards, sizes, key = None, "", {}, ""
    for line in _statements(lines):
        if line.startswith("@"):
            key, _, line = (part.strip() for part in line.partition(":"))
        if key == "@model":
            if kind is None or "states" not in sizes:
                raise lines.fault("@type and @nr_states must come before @model.")
            return kind, rewards, sizes
        if not line and key in _NEXT_LINE_KEYS:
            continue
        if key == "@type":
            kind = checked_kind(lines.path, line)
        elif key == "@parameters" or (key == "@value_type" and re.search("parametric|function", line.lower())):
            raise out_of_scope(lines.path, "a parametric model")
        elif key == "@value_type" and "interval" in line.lower():
            raise out_of_scope(lines.path, "an interval model")
        elif key == "@reward_models":
            rewards = lines.untrimmed if lines.untrimmed.strip() == line else line
            if len(set(line.split())) < len(line.split()):
                raise lines.fault("two reward models have the same name.")
        elif key in ("@nr_states", "@nr_choices"):
            sizes[key[4:]] = lines.size(line, key[4:])
        elif key != "@value_type":
            raise lines.fault(f"{quote(line or key)} does not belong in the header of a DRN file.")
        key = ""
    raise lines.fault("the file ends without @model, so it is not a whole DRN file.")


class _Body:
    """The states, actions and branches after @model."""

    def __init__(self, lines: Lines, states: int, rewards: str) -> None:
        self.lines, self.states, self.rewards = lines, states, rewards.split()
        self._spaced = rewards.split(" ")  # a reward model without a name shows only as a space
        self.branches = Branches()
        self.owner: list[int] = []
        self.names: list[str] = []
        self.state_rewards: list[list[float]] = []
        self.choice_rewards: list[list[float]] = []
        self.labels: dict[str, list[int]] = defaultdict(list)

    def read(self, line: str) -> None:
        lines, state = self.lines, len(self.state_rewards) - 1
        if line[0].isdigit() and ":" in line and self.owner[-1:] == [state]:
            target, _, weight = line.partition(":")
            following = lines.index(target.strip(), "target state", self.states)
            self.branches.add(len(self.owner) - 1, following, lines.value(weight.strip(), "probability"), lines.number)
            return
        self.close_choice()
        if (match := _ACTION.fullmatch(line)) and state >= 0:
            self.owner.append(state)
            self.names.append("" if match[1] == _UNNAMED else match[1])
            self.choice_rewards.append(self._vector(match[2]))
        elif match := _STATE.fullmatch(line):
            if lines.index(match[1], "state", self.states) != state + 1:
                raise lines.fault(f"state {match[1]} stands where state {state + 1} should.")
            self.state_rewards.append(self._vector(match[2]))
            for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', match[3]):
                self.labels[quoted or plain].append(state + 1)
        elif "[[" in line:
            raise out_of_scope(lines.path, "an interval model")
        else:
            raise lines.fault(f"{quote(line)} is not a state, an action of a state, or a branch of an action.")

    def close_choice(self) -> None:
        if self.owner and self.branches.choice[-1:].tolist() != [len(self.owner) - 1]:
            raise self.lines.fault("the action before this has no branches.")

    def _vector(self, text: str | None) -> list[float]:
        if text is None or not text.strip():
            return []
        values = [self.lines.value(part.strip(), "reward") for part in text.split(",")]
        spaced, self._spaced = self._spaced[: len(values)], []  # the first vector settles it
        if len(spaced) == len(values) == len(self.rewards) + 1 and [name for name in spaced if name] == self.rewards:
            self.rewards = spaced
        if len(values) != len(self.rewards):
            hint = " If one of them has no name, name it." if len(values) == len(self.rewards) + 1 else ""
            named = count(len(self.rewards), "reward model")
            raise self.lines.fault(f"this has {count(len(values), 'reward')}, and the header has {named}.{hint}")
        return values
