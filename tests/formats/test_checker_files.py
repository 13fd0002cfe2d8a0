"""PRISM, DRN and UMB files, and damaged input to every parser."""

import gzip
import io
import json
import lzma
import random
import struct
import tarfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riskmdp as rm
from riskmdp.model.writing import write_model

# One model throughout. In state 0, "try" costs 1 + 2 and reaches the goal 1 time in 4; an unnamed choice costs 1 + 9.
ROWS = [["0", "1", "1", 1, 10], ["0", "try", "0", 0.75, 3], ["0", "try", "1", 0.25, 3], ["1", "0", "1", 1, 0]]
PRISM = {
    "m.tra": "# Transitions (MDP)\n2 3 4\n0 0 0 3/4 try\n0 0 1 0.25 try\n0 1 1 1\n1 0 1 1\n",
    "m.sta": "# States\n(x)\n0:(0)\n1:(1)\n",
    "m.lab": '# Labels\n0="init" 1="deadlock" 2="the goal"\n0: 0\n1: 2\n',
    "m.srew": '# Reward structure: "fuel"\n# State rewards\n2 1\n0 1\n',
    "m.trew": '# Reward structure "fuel"\n# Transition rewards\n2 3 3\n0 0 0 2\n0 0 1 2\n0 1 1 9\n',
}
PEXP = "\n".join(PRISM.values())
DRN = """// A comment
@type: MDP
@value_type: double
@parameters

@reward_models
fuel
@nr_states
2
@nr_choices
3
@model
state 0 [1] init
\taction try [2]
\t\t0 : 3/4
\t\t1 : 0.25
\taction __NOLABEL__ [9]
\t\t1 : 1
state 1 "the goal"
\taction __NOLABEL__
\t\t1 : 1
"""
DOUBLE = {"type": "double", "size": 64}


def umb_members(**system):
    counts = {"#players": 1, "#states": 2, "#choices": 3, "#branches": 4, "#choice-actions": 2, "time": "discrete"}
    index = {
        "format-version": 1,
        "transition-system": counts | {"branch-probability-type": {"type": "rational", "size": 128}} | system,
        "annotations": {
            "aps": {"g": {"alias": "the goal", "applies-to": ["states"]}},
            "rewards": {"fuel": {"applies-to": ["states", "choices", "branches"], "type": DOUBLE}},
        },
    }
    return {
        "index.json": json.dumps(index).encode(),
        "state-to-choices.bin": struct.pack("<3Q", 0, 2, 3),
        "choice-to-branches.bin": struct.pack("<4Q", 0, 2, 3, 4),
        "branch-to-target.bin": struct.pack("<4Q", 0, 1, 1, 1),
        "branch-to-probability.bin": struct.pack("<8q", 3, 4, 1, 4, 1, 1, 1, 1),
        "state-is-initial.bin": struct.pack("<Q", 1),
        "actions/choices/values.bin": struct.pack("<3I", 1, 0, 0),
        "actions/choices/string-mapping.bin": struct.pack("<3Q", 0, 0, 3),
        "actions/choices/strings.bin": b"try",
        "annotations/aps/g/states/values.bin": struct.pack("<Q", 2),
        "annotations/rewards/fuel/states/values.bin": struct.pack("<2d", 1, 0),
        "annotations/rewards/fuel/choices/values.bin": struct.pack("<3d", 2, 4, 0),
        "annotations/rewards/fuel/branches/values.bin": struct.pack("<4d", 0, 0, 5, 0),
    }


def tar(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def read(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return rm.read_model(folder / next(iter(files)))


def rows_of(model):
    return sorted(model.to_frame().to_numpy().tolist())


@pytest.mark.parametrize(
    "files",
    [
        PRISM,
        PRISM | {"m.tra": "2 3 4\n0 0.75:0 0.25:1 try\n0 1:1\n\n1 1:1\n"},
        PRISM | {"m.tra": "2 3 4\n1 0 1 1\n0 1 1 1\n0 0 1 0.25 try\n0 0 0 0.75 try\n"},
        PRISM | {"m2.tra": "1 1\n0 0 1", "m2.srew": "1 1\n0 5"},  # another model's
        {"m.pexp": PEXP},
        {"m.pexp": PEXP.replace("\n", "\r\n").encode("utf-16")},
        {"m.drn": DRN},
        {"m.drn": DRN.replace("\n", ' // not the "init" state\n')},
        {"m.drn.gz": gzip.compress(DRN.encode())},
        *({"m.umb": pack(tar(umb_members()))} for pack in (bytes, gzip.compress, lzma.compress)),
    ],
)
def test_each_format_gives_the_same_model(tmp_path, files):
    model = read(tmp_path, files)
    assert (rows_of(model), model.signals, model.initial) == (ROWS, ("fuel",), "0")
    assert model.state_sets["the goal"] == ("1",)


def test_labels_are_sets_of_states(tmp_path):
    model, policy = read(tmp_path, PRISM), {0: "try", 1: 0}
    visit = rm.Problem(model, maximize=rm.Visit("the goal"), horizon=2, initial="init")
    assert rm.evaluate(visit, policy).value == pytest.approx(1 - 0.75**2)
    fuel = rm.Problem(model, minimize=rm.Cost("fuel").mean(), horizon=2, absorbing="the goal")
    assert rm.evaluate(fuel, policy).value == pytest.approx(3 + 0.75 * 3)


@pytest.mark.parametrize("name", ["m.lab", "m.srew", "m.trew"])
def test_an_export_that_failed_is_not_read_as_no_rewards(tmp_path, name):
    with pytest.raises(rm.FileError, match=f"{name} is empty"):
        read(tmp_path, PRISM | {name: ""})


def test_drn_cannot_hold_an_empty_set(tmp_path):
    assert "a set without states: 'deadlock'" in write_model(read(tmp_path, PRISM), tmp_path / "copy.drn")[0]


def test_a_comment_is_no_label(tmp_path):
    model = read(tmp_path, {"m.drn": DRN.replace('"the goal"', '"a//b" // not init')})
    assert model.state_sets == {"init": ("0",), "a//b": ("1",)}


def test_chains_with_several_unnamed_rewards(tmp_path):
    files = {
        "c.tra": "2 3\n0 0 0.5 a\n0 1 0.5 b\n1 1 1",
        "c1.srew": "2 1\n0 1",
        "c1.trew": "2 1\n0 1 2",
        "c2.srew": "2 0",
    }
    model = read(tmp_path, files)
    assert model.signals == ("reward1", "reward2")
    assert rows_of(model) == [["0", "0", "0", 0.5, 1, 0], ["0", "0", "1", 0.5, 3, 0], ["1", "0", "1", 1, 0, 0]]


def test_a_continuous_chain_keeps_its_rates_and_its_two_kinds_of_reward_apart(tmp_path):
    text = "@type: CTMC\n@reward_models\nr\n@nr_states\n1\n@model\nstate 0 !4 [3]\naction 0 [5]\n0 : 4"
    row = read(tmp_path, {"c.drn": text}).to_frame().iloc[0]
    assert (row["duration"], row["r_per_time"], row["r_per_jump"]) == (0.25, 3, 5)


def test_repeated_action_names_and_reserved_reward_names(tmp_path):
    model = read(tmp_path, {"m.drn": DRN.replace("__NOLABEL__ [9]", "try [9]").replace("fuel", "rate")})
    assert (list(model.actions), model.signals) == (["0", "try#0", "try#1"], ("rate_reward",))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.drn", DRN.replace("MDP", "Markov Automaton"), "a Markov automaton"),
        ("m.drn", DRN.replace("MDP", "POMDP"), "partially observed"),
        ("m.drn", DRN.replace("@parameters\n", "@parameters\np q"), "a parametric model"),
        ("m.drn", DRN.replace("0.25", "[0.2, 0.3]"), "an interval model"),
        ("m.drn", DRN[: DRN.index("state 1")], "declares 2 states, but has 1"),
        ("m.drn", DRN.replace("\t\t1 : 1\nstate", "state"), "line 18: the action before this has no branches"),
        ("m.drn", DRN.replace("[2]", "[2, 3]"), "line 14: this has 2 rewards"),
        ("m.drn", DRN.replace("0.25", "0.2"), "line 15: the probabilities .* sum to 0.95"),
        ("m.drn", DRN.replace("\n2\n", "\n1000000000\n"), "past the limit"),
        ("m.tra", "1000000000 1 1\n0 0 0 1", "past the limit"),
        ("m.tra", "100000000 1 1\n0 0 0 1", "far more than its transitions"),
        ("m.tra", "1 1 1\n0 0 0 [0.9,1]", "an interval model"),
        ("m.tra", "1 1 1\n0 0 0 1-p", "parametric"),
        ("m.tra", "1 1 1 1\n0 0 0 1 0", "partially observed"),
        ("m.tra", "1 1 1\n0 0 7 1", "line 2: the target state is 7"),
        ("m.tra", "1 1 2\n0 0 0 1", "declares 2 transitions, but has 1"),
        ("m.lab", PRISM["m.lab"], "one part of a PRISM model"),
        ("m.pexp", PEXP.replace("0 1 1 9", "0 1 0 9"), "'0 1 0' is not in the model"),
        ("m.pexp", PEXP[: PEXP.index("2 3 3")], "cut short"),
        ("m.umb", tar(umb_members(time="urgent-stochastic")), "a Markov automaton"),
        ("m.umb", tar(umb_members(**{"#observations": 2})), "partially observed"),
        ("m.umb", tar(umb_members(**{"branch-probability-type": {"type": "double-interval"}})), "an interval model"),
        ("m.umb", tar(umb_members(**{"#states": 10**9})), "past the limit"),
        ("m.umb", tar(umb_members(**{"#states": 10**8})), "has 24 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_their_cause(tmp_path, name, content, message):
    with pytest.raises(rm.Error, match=message):
        read(tmp_path, {name: content})


@pytest.mark.parametrize("suffix", ["drn", "tra", "pexp", "drn.gz"])
@given(seed=st.integers(0, 10**6), states=st.integers(1, 12))
def test_writing_then_reading_gives_the_same_model(tmp_path, suffix, seed, states):
    generator, rows = np.random.default_rng(seed), []
    for state in range(states):
        for action in generator.choice(["0", "go", "wait"], generator.integers(1, 4), replace=False):
            targets = generator.choice(states, generator.integers(1, min(states, 3) + 1), replace=False)
            cost = generator.normal() * 10.0 ** generator.integers(-20, 20)
            for target, chance in zip(targets, generator.dirichlet(np.ones(len(targets))), strict=True):
                rows.append((state, str(action), int(target), chance, cost, 0 if "drn" in suffix else float(target)))
    names = ["state", "action", "next_state", "probability", "cost", "gain"]
    model = rm.Model.from_table(dict(zip(names, zip(*rows, strict=True), strict=True)))
    assert write_model(model, tmp_path / f"m.{suffix}", initial=states - 1) == []
    copy = rm.read_model(tmp_path / f"m.{suffix}")
    ours, theirs = model.to_frame().astype({"state": str, "next_state": str}), copy.to_frame()
    assert theirs.pop("probability").tolist() == pytest.approx(ours.pop("probability").tolist(), rel=1e-15)
    assert (theirs.to_dict(), copy.initial) == (ours.to_dict(), str(states - 1))


def damaged(data, generator):
    """The bytes with a few spans cut out, repeated or overwritten."""
    pieces = [
        b"",
        b"\n",
        b" ",
        b"-1",
        b"0",
        b"9" * 30,
        b"1e999",
        b"nan",
        b"1/0",
        b'"',
        b"[",
        b":",
        b",",
        b"\xff",
        b"\0",
    ]
    for _ in range(generator.randint(1, 3)):
        first, other = (generator.randrange(len(data) + 1) for _ in range(2))
        piece = generator.choice([*pieces, data[other : other + 20], generator.randbytes(1)])
        data = data[:first] + piece + data[first + generator.choice([0, 1, len(piece), len(piece), 30, 1000]) :]
    return data


SEEDS = range(150)
SAMPLES = {
    "m.drn": DRN,
    "m.pexp": PEXP,
    "m.csv": "Title\nstage,state,action,next_state,probability,cost\n"
    '0,é,"a",é,1/2,"1,234.5"\n0,é,a,é,50%,2\n,é,a,é,1,3\n',
    "p.toml": 'model = "t.csv"\nhorizon = 2\ninitial = {s = 1}\n'
    '[minimize]\ncost = "c"\nmeasure = "entropic"\naversion = 1\n',
    "m.umb": "",
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_input_raises_only_our_errors(tmp_path, name):
    (tmp_path / "t.csv").write_text("state,action,next_state,probability,c\ns,a,s,1,1")
    survivors = 0
    for seed in SEEDS:
        generator = random.Random(seed)
        if name == "m.umb":
            members = umb_members()
            victim = generator.choice([*members, *["index.json"] * 4])
            data = (
                damaged(tar(members), generator)
                if seed % 5 == 0
                else tar(members | {victim: damaged(members[victim], generator)})
            )
        else:
            data = damaged(SAMPLES[name].encode(), generator)
        (tmp_path / name).write_bytes(data)
        with suppress(rm.Error):
            (rm.read_problem if name == "p.toml" else rm.read_model)(tmp_path / name)
            survivors += 1
    assert 0 < survivors < len(SEEDS)


@pytest.mark.parametrize("name", [name for name in umb_members() if name != "actions/choices/string-mapping.bin"])
def test_umb_without_one_of_its_members_is_refused(tmp_path, name):
    members = umb_members(**{"#initial-states": 1})
    del members[name]
    with pytest.raises(rm.FileError, match=f"it has no '{name}'"):
        read(tmp_path, {"m.umb": tar(members)})


@pytest.mark.parametrize(("listed", "message"), [(b"[]", "apply to nothing"), (b'["states"]', "does not list")])
def test_umb_rewards_that_the_index_passes_over_are_not_zeros(tmp_path, listed, message):
    members = umb_members()
    members["index.json"] = members["index.json"].replace(b'["states", "choices", "branches"]', listed)
    with pytest.raises(rm.FileError, match=message):
        read(tmp_path, {"m.umb": tar(members)})
