"""PRISM's explicit files: a .tra with the .lab, .srew and .trew files beside it, or all of them in one .pexp."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from riskmdp import limits
from riskmdp.arrays import offsets
from riskmdp.errors import FileError
from riskmdp.formats.checkers.explicit import Branches, Explicit, Lines, checked_kind, out_of_scope, require_count
from riskmdp.formats.files import bare, kind_of, open_to_write
from riskmdp.labels import natural_key
from riskmdp.text import printable, quote

COMPANION_SUFFIXES = (".lab", ".srew", ".trew", ".sta")

_TITLES = {
    "transitions": ".tra",
    "states": ".sta",
    "labels": ".lab",
    "state rewards": ".srew",
    "transition rewards": ".trew",
    "observations": ".obs",
}
_TITLE = re.compile(rf"#\s*({'|'.join(_TITLES)})(?:\s*\((.*)\))?", re.IGNORECASE)
_REWARD_NAME = re.compile(r'#\s*Reward structure:?(?:\s*"(.*)")?(?:\s*:)?', re.IGNORECASE)
_MOST_UNMENTIONED = 100_000  # states that no transition names


def read_prism(section: "Sections", encoding: str | None) -> Explicit:
    """`section` stands at the first line of the .tra or .pexp."""
    path, model = section.path, None
    files = [path, *companions(path)]
    for file in files:
        if file != path and not (section := Sections(file, encoding)).advance():
            raise section.empty()
        while section.first:
            if section.kind == ".obs":
                raise out_of_scope(path, "a partially observed model (POMDP)")
            if (model is None) != (section.kind == ".tra"):
                raise section.fault("the transitions must come first, and only once.")
            if model is None:
                model = _transitions(section)
            elif section.kind == ".lab":
                _labels(section, model)
            elif section.kind != ".sta":
                _rewards(section, model, bare(file).stem.removeprefix(bare(path).stem))
            section.advance()
        if model is None:
            raise FileError(f"{printable(path)} has no transitions.")
    assert model is not None
    model.files = files[1:]
    return model


def companions(path: Path, suffixes: str = r"\.lab|[0-9]*\.[st]rew") -> list[Path]:
    """For m.tra: m.lab, and reward files such as m.srew and m2.trew, unless an m2.tra claims them."""
    if kind_of(path) != ".tra" or not path.parent.is_dir():
        return []
    stem = bare(path).stem
    beside = sorted((file for file in path.parent.iterdir() if file.name.startswith(stem)), key=natural_key)
    own = re.compile(rf"{re.escape(stem)}({suffixes})", re.IGNORECASE)
    rivals = tuple(bare(file).stem for file in beside if kind_of(file) == ".tra" and bare(file).stem != stem)
    return [file for file in beside if own.fullmatch(bare(file).name) and not bare(file).stem.startswith(rivals)]


def prism_files(model: Explicit, path: Path) -> dict[Path, list[Iterator[str]]]:
    """The files to write, each with its sections."""
    rewards = [_reward_lines(model, name) for name in model.branch_rewards]
    if kind_of(path) == ".pexp":
        return {path: [_transition_lines(model), _label_lines(model), *rewards]}
    stem = bare(path).stem
    files = {path: [_transition_lines(model)], path.with_name(f"{stem}.lab"): [_label_lines(model)]}
    for number, lines in enumerate(rewards, 1):
        files[path.with_name(f"{stem}{number if len(rewards) > 1 else ''}.trew")] = [lines]
    replaced = files if path.exists() else {}  # with no earlier model of this name, the files are another's
    rivals = (file.with_suffix(".tra") for file in files if file.suffix == ".trew" and file.stem != stem)
    for other in [*companions(path), *rivals]:
        if other not in replaced and other.exists():
            raise FileError(f"{printable(other)} would be mixed up with this model. Remove it, or choose another name.")
    return files


def write_sections(sections: list[Iterator[str]], path: Path) -> None:
    with open_to_write(path) as file:
        for position, lines in enumerate(sections):
            file.write("\n" * (position > 0))
            file.writelines(f"{line}\n" for line in lines)


class Sections(Lines):
    """A file, one section at a time."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        super().__init__(path, encoding)
        self.kind = kind_of(path) if kind_of(path) in COMPANION_SUFFIXES else ".tra"
        self.detail = self.reward = self.first = ""
        self._waiting: str | None = None

    def advance(self) -> bool:
        """Move past the titles of the next section to its `first` line. False at the end of the file."""
        self.reward = ""
        line = self._waiting or next(self, None)
        self._waiting = None
        titled = False
        while line is not None and (not line or line.startswith("#")):
            if title := _TITLE.fullmatch(line):
                self.kind, self.detail, titled = _TITLES[title[1].lower()], title[2] or "", True
            elif named := _REWARD_NAME.fullmatch(line):
                self.reward = named[1] or ""
            line = next(self, None)
        if line is None and (titled or self.reward):
            raise self.fault("the last section has nothing under its title. Is the file cut short?")
        self.first = line or ""
        if self.kind == ".sta":
            for _ in self.rows():
                pass
        return line is not None

    def rows(self) -> Iterator[list[str]]:
        for line in self:
            if line and not line.startswith("#"):
                yield line.split()
            elif _TITLE.fullmatch(line) or _REWARD_NAME.fullmatch(line):
                self._waiting = line
                return

    def empty(self) -> FileError:
        return FileError(f"{printable(self.path)} is empty. Export it again, or remove it.")

    def malformed(self, fields: list[str], layout: str) -> FileError:
        return self.fault(f"{quote(' '.join(fields))} is not of the form `{layout}`.")


def _transitions(section: Sections) -> Explicit:
    counts = section.first.split()
    kind = checked_kind(section.path, section.detail or ("DTMC" if len(counts) == 2 else "MDP"))
    if ":" in section.first or (len(counts) == 4 and all(map(str.isdigit, counts))):
        checked_kind(section.path, "SMG" if ":" in section.first else "POMDP")
    sized = ("states", "choices", "transitions") if kind == "MDP" else ("states", "transitions")
    if len(counts) != len(sized):
        raise section.malformed(counts, " ".join(sized))
    sizes = {what: section.size(text, what) for text, what in zip(counts, sized, strict=True)}
    return read_choices(section, kind, sizes)


def read_choices(section: Sections, kind: str, sizes: dict[str, int] | None) -> Explicit:
    """The rows of transitions, checked against the `sizes` that the file declares, if it does."""
    states, branches = limits.rows if sizes is None else sizes["states"], Branches()
    choices: dict[tuple[int, int], int] = {}  # by state and position
    names: list[str] = []
    listed: dict[int, int] = defaultdict(int)
    for fields in section.rows():
        state = section.index(fields[0], "state", states)
        if len(fields) > 1 and ":" in fields[1]:  # a whole choice on one line
            name = "" if ":" in fields[-1] else fields.pop()
            position, pairs = listed[state], [field.rpartition(":")[::2] for field in fields[1:]]
            listed[state] += kind == "MDP"
        else:
            position, pairs, name = _one_branch(section, fields, kind)
        choice = choices.setdefault((state, position), len(choices))
        if choice == len(names):
            names.append(name if kind == "MDP" else "")
        elif kind == "MDP" and name != names[choice]:
            raise section.fault(f"this choice is called both {quote(names[choice])} and {quote(name)}.")
        for weight, target in pairs:
            value = section.value(weight, "probability")
            branches.add(choice, section.index(target, "target state", states), value, section.number)
    if sizes is None:
        states = 1 + max([*branches.target, *(state for state, _ in choices)], default=0)
    else:
        require_count(section.path, "transitions", sizes["transitions"], len(branches))
        require_count(section.path, "choices", sizes.get("choices", len(choices)), len(choices))
    if states > 2 * len(branches) + _MOST_UNMENTIONED:
        raise FileError(f"{printable(section.path)} declares {states:,} states, far more than its transitions name.")
    ordered = sorted(choices)
    for state, position in ordered:
        if position and (state, position - 1) not in choices:
            raise FileError(f"{printable(section.path)}: state {state} has choice {position}, but no {position - 1}.")
    model = branches.model(kind, states, [state for state, _ in ordered], [names[choices[key]] for key in ordered])
    model.choice = np.argsort([choices[key] for key in ordered])[model.choice]
    return model


def _one_branch(section: Sections, fields: list[str], kind: str) -> tuple[int, list[tuple[str, str]], str]:
    """The position of the choice, the weight and target, and the action."""
    rest = fields[2:] if kind == "MDP" else fields[1:]
    if len(rest) not in (2, 3):
        raise section.malformed(fields, f"source {'choice ' * (kind == 'MDP')}target probability [action]")
    position = section.whole(fields[1], "choice") if kind == "MDP" else 0
    return position, [(rest[1], rest[0])], "".join(rest[2:])


def _labels(section: Sections, model: Explicit) -> None:
    declaration = re.compile(r'([0-9]{1,9})="([^"]*)"\s*')
    if declaration.sub("", section.first):
        raise section.malformed([section.first], '0="init" 1="deadlock" ...')
    names = dict(declaration.findall(section.first))
    members: dict[str, list[int]] = {name: [] for name in names.values()}
    for fields in section.rows():
        state, colon, listed = " ".join(fields).partition(":")
        if not colon or not set(listed.split()) <= names.keys():
            raise section.malformed(fields, "state: declared-label ...")
        for label in listed.split():
            members[names[label]].append(section.index(state.strip(), "state", model.states))
    model.labels |= {name: np.array(states, np.int64) for name, states in members.items()}


def _rewards(section: Sections, model: Explicit, number: str) -> None:
    """`number` is the one in the file's name, which pairs the files of a structure that has no name."""
    keys = reward_keys(model, by_state=section.kind == ".srew")
    counts = section.first.split()
    if len(counts) != max(len(keys), 2):
        raise section.malformed(counts, f"states {'choices ' * ('choice' in keys)}entries")
    if section.size(counts[0], "states") != model.states:
        raise section.fault(f"these rewards are for {counts[0]} states, and the model has {model.states}.")
    declared = section.size(counts[-1], "entries")
    found = read_rewards(section, section.rows(), model, section.reward or f"reward{number}", keys)
    require_count(section.path, "entries", declared, found)


def reward_keys(model: Explicit, *, by_state: bool) -> list[str]:
    """The fields that say what a reward is for."""
    return ["state"] if by_state else ["state", "choice", "target"] if model.kind == "MDP" else ["state", "target"]


def read_rewards(section: Sections, rows: Iterable[list[str]], model: Explicit, name: str, keys: list[str]) -> int:
    """Add the rewards in `rows` to the model, and count them."""
    by_state = len(keys) == 1
    rewards = model.state_rewards if by_state else model.branch_rewards
    if name in rewards:
        raise section.fault(f"these rewards are the second with the name {quote(name)}. Name each structure.")
    rewards[name] = np.zeros(model.states if by_state else len(model.choice))
    places: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for place, key in enumerate(zip(range(model.states)) if by_state else _branch_keys(model)):
        places[key].append(place)
    found = 0
    for fields in rows:
        if len(fields) != len(keys) + 1:
            raise section.malformed(fields, f"{' '.join(keys)} reward")
        key = tuple(section.whole(text, what) for text, what in zip(fields, keys, strict=False))
        if key not in places:
            raise section.fault(f"{quote(' '.join(fields[:-1]))} is not in the model, or has a reward already.")
        rewards[name][places.pop(key)] = section.value(fields[-1], "reward")
        found += 1
    return found


def _branch_keys(model: Explicit) -> Iterator[tuple[int, ...]]:
    """Each branch's state, its choice's position unless the model is a chain, and its target."""
    state = model.owner[model.choice]
    position = model.choice - offsets(np.bincount(model.owner))[state]
    parts = (state, position, model.target) if model.kind == "MDP" else (state, model.target)
    return zip(*(part.tolist() for part in parts), strict=True)


def _transition_lines(model: Explicit) -> Iterator[str]:
    yield f"# Transitions (MDP)\n{model.states} {len(model.owner)} {len(model.choice)}"
    for key, weight, choice in zip(_branch_keys(model), model.weight.tolist(), model.choice.tolist(), strict=True):
        yield f"{key[0]} {key[1]} {key[2]} {weight!r} {model.names[choice]}".rstrip()


def _label_lines(model: Explicit) -> Iterator[str]:
    labels = {"init": model.labels["init"], "deadlock": np.zeros(0, np.int64)} | model.labels
    yield "# Labels\n" + " ".join(f'{number}="{name}"' for number, name in enumerate(labels))
    by_state = defaultdict(list)
    for number, states in enumerate(labels.values()):
        for state in states.tolist():
            by_state[state].append(str(number))
    yield from (f"{state}: {' '.join(by_state[state])}" for state in sorted(by_state))


def _reward_lines(model: Explicit, name: str) -> Iterator[str]:
    values = model.branch_rewards[name]
    yield f'# Reward structure "{name}"\n# Transition rewards'
    yield f"{model.states} {len(model.owner)} {np.count_nonzero(values)}"
    for key, value in zip(_branch_keys(model), values.tolist(), strict=True):
        if value:
            yield f"{key[0]} {key[1]} {key[2]} {value!r}"
