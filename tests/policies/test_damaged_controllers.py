import numpy as np
import pytest

import riskmdp as rm
from riskmdp.formats.archive import read_archive, write_archive

ARRAYS = ["choice_state", "outcome_start", "next_state", "stage_start", "node_state", "node_choice", "successor"]
CHANGES = {
    "zeroed": np.zeros_like,
    "cut short": lambda array: array[..., :-1],
    "too large": lambda array: array + 1000,
    "negative": lambda array: -2 - array,
    "nested": lambda array: array[None],
    "text": lambda array: array.astype(str),
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solution")
    rm.solve(rm.examples.queue(horizon=4), policy="history").save(folder)
    assert rm.evaluate(rm.examples.queue(horizon=4), folder).feasible
    return read_archive(folder / "policy.npz")


def assert_refused(path, header, arrays):
    write_archive(path, header, arrays)
    with pytest.raises(rm.FileError, match="do not fit together"):
        rm.load_policy(path)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", [*ARRAYS, "roots", "weights"])
def test_an_array_that_disagrees_with_the_rest(stored, tmp_path, name, change):
    header, arrays = stored
    assert_refused(tmp_path / "policy.npz", header, arrays | {name: CHANGES[change](arrays[name])})


@pytest.mark.parametrize(
    "change", [{"states": ["0"]}, {"actions": ["a"]}, {"actions": ["a"] * 9}, {"absorbing": [99]}, {"signals": "abcde"}]
)
def test_a_header_that_disagrees_with_the_arrays(stored, tmp_path, change):
    assert_refused(tmp_path / "policy.npz", stored[0] | change, stored[1])
