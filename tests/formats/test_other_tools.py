"""Storm's own explicit files, and formats that are refused by name."""

import gzip
import io
import pickle

import numpy as np
import pytest
import scipy.io

import riskmdp as rm

STORM = {
    "m.tra": "mdp\n0 0 0 0.5\n0 0 1 0.5\n0 1 1 1\n1 0 1 1\n",
    "m.lab": "#DECLARATION\ninit goal\n#END\n1 init goal\n",
}


def read(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return rm.read_model(folder / next(iter(files)))


def test_storms_files(tmp_path):
    rewards = {"m.state.rew": "0 3\n", "m.trans.rew": "0 0 1 2\n", "m.fuel.trans.rew": "0 1 1 7\n", "m.x.rew": "1 4"}
    model = read(tmp_path, STORM | rewards | {"m2.state.rew": "0 9"})
    assert (model.initial, model.state_sets["goal"]) == ("1", ("1",))
    assert {name: model.column(name).tolist() for name in model.signals} == {
        "reward": [3, 5, 3, 0],
        "fuel": [0, 0, 7, 0],
        "x": [0, 0, 0, 4],
    }


def test_storms_chains(tmp_path):
    frame = read(tmp_path, {"c.tra": "CTMC\r\n0 1 4\r\n1 0 2\r\n", "c.rew": "0 1 5"}).to_frame()
    assert frame[["duration", "reward"]].values.tolist() == [[0.25, 5], [0.5, 0]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"m.tra": "ma\n0 0 ! 1\n"}, "a Markov automaton"),
        ({"m.tra": "dtmc\n0 99999999 1\n"}, "far more than its transitions"),
        ({"m.tra": "STATES 1\nTRANSITIONS 1\n1 1 1\n"}, "an MRMC model"),
        ({"m.lab": '0="init"\n0: 0\n'}, "#DECLARATION"),
        ({"m.lab": STORM["m.lab"] + "0 other\n"}, "line 5"),
        ({"m.state.rew": ""}, "m.state.rew is empty"),
        ({"m.state.rew": "5 1"}, "'5' is not in the model"),
    ],
)
def test_faults_in_storms_files(tmp_path, change, message):
    with pytest.raises(rm.Error, match=message):
        read(tmp_path, STORM | change)


@pytest.mark.parametrize(("names", "time", "reward"), [(" time ", 2, 1), (" time", 2, 1), ("time  ", 1, 2)])
def test_a_drn_reward_with_no_name_beside_a_named_one(tmp_path, names, time, reward):
    text = f"@type: MDP\n@reward_models\n{names}\n@nr_states\n1\n@model\nstate 0 [1, 2]\naction a [0, 0]\n0 : 1\n"
    model = read(tmp_path, {"m.drn": text})
    assert (model.column("time")[0], model.column("reward")[0]) == (time, reward)


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


FOREIGN = [
    ("m.nm", "mdp\nmodule m\n  s : [0..1];\n  [a] s=0 -> (s'=1);\nendmodule\n", "PRISM language.*-exportmodel"),
    ("m.txt", "mdp\nmodule m\nendmodule\n", "PRISM language"),
    ("m.jani", '{\n"jani-version": 1}', "JANI.*--exportbuild"),
    ("m.txt", "discount: 0.9\nvalues: reward\nstates: 2\nactions: a\nT: a\nidentity\n", "Cassandra"),
    ("m.POMDP", "discount: 0.9\nvalues: reward\nobservations: 2\n", "partially observed"),
    ("m.rddl", "domain d {}", "RDDL"),
    ("m.pddl", "(define (domain d))", "PPDDL"),
    ("m.txt", "@type: MDP\n@parameters\n", "End its name with .drn"),
    ("m.json", '[{"state": 0, "action": 1, "next_state": 0, "probability": 1}]', "JSON.*from_table"),
    ("m.mat", written(lambda file: scipy.io.savemat(file, {"P": np.eye(2)})), "MATLAB.*from_arrays"),
    ("m.npy", written(lambda file: np.save(file, np.eye(2))), "NumPy"),
    ("m.npz", written(lambda file: np.savez(file, P=np.eye(2))), "NumPy"),
    ("m.pkl", pickle.dumps({"P": [[1.0]]}), "pickle"),
    ("m.rds", gzip.compress(b"X\n\0\0\0\3\0\4"), "an R data file"),
]


@pytest.mark.parametrize(("name", "content", "message"), FOREIGN, ids=[entry[0] for entry in FOREIGN])
def test_another_tools_format_is_refused_by_name(tmp_path, name, content, message):
    with pytest.raises(rm.FileError, match=message):
        read(tmp_path, {name: content})


def test_a_table_may_have_any_name(tmp_path):
    assert read(tmp_path, {"m.mdp": "state,action,next_state,probability\ns,a,s,1\n"}).states == ["s"]
