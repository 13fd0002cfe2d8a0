"""Storm's own explicit files: a .tra that starts with the kind of model, and the .lab and .rew files beside it.

Their rows are PRISM's, but no file declares its size.
"""

import re
from pathlib import Path

import numpy as np

from riskmdp.formats.checkers.explicit import Explicit, checked_kind
from riskmdp.formats.checkers.prism import Sections, companions, read_choices, read_rewards, reward_keys
from riskmdp.formats.files import bare, kind_of

_COMPANION = r"\.lab|(?:\.(?P<name>.+?))??(?:\.state|\.trans)?\.[st]?rew"


def read_storm(section: Sections, encoding: str | None) -> Explicit:
    """`section` stands at the first line of the .tra."""
    path = section.path
    model = read_choices(section, checked_kind(path, section.first), None)
    model.files, model.tool = companions(path, _COMPANION), "Storm"
    for file in model.files:
        if kind_of(file) == ".lab":
            _labels(Sections(file, encoding), model)
        else:
            match = re.fullmatch(_COMPANION, bare(file).name.removeprefix(bare(path).stem), re.IGNORECASE)
            _rewards(file, encoding, model, (match and match["name"]) or "reward")
    return model


def _labels(section: Sections, model: Explicit) -> None:
    words = " ".join(iter(lambda: next(section, "#END"), "#END")).split()
    if words[:1] != ["#DECLARATION"]:
        raise section.fault("Storm's labels start with their names, between #DECLARATION and #END.")
    members: dict[str, list[int]] = {name: [] for name in words[1:]}
    for state, *labels in section.rows():
        if not members.keys() >= set(labels):
            raise section.malformed([state, *labels], "state declared-label ...")
        for label in labels:
            members[label].append(section.index(state, "state", model.states))
    model.labels = {name: np.array(states, np.int64) for name, states in members.items()}


def _rewards(path: Path, encoding: str | None, model: Explicit, name: str) -> None:
    """The length of a row tells the rewards of states from those of transitions."""
    section = Sections(path, encoding)
    if not section.advance():
        raise section.empty()
    first = section.first.split()
    keys = reward_keys(model, by_state=len(first) == 2)
    read_rewards(section, (fields for rows in ([first], section.rows()) for fields in rows), model, name, keys)
