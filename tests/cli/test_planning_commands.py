"""The planning examples, and short rules, from the command line."""

import json

import pytest

import riskmdp as rm

SMALL = {
    "warehouse": {"room": 6, "sales": 2},
    "platelets": {"most": 2},
    "battery": {"room": 3, "power": 2},
    "reservoir": {"turbine": 2},
    "flight": {},
    "fleet": {"worn": 2},
    "pension": {"top": 30},
}


@pytest.fixture
def written(command, tmp_path):
    """An example's problem file, with its parameters edited to make it small."""

    def write(name):
        status, output, _ = command("example", name, tmp_path)
        assert status == 0
        assert "--allow-code" in output
        path = tmp_path / f"{name}.toml"
        lines = (line.partition(" = ") for line in path.read_text().splitlines())
        path.write_text("\n".join(f"{key}{sign}{SMALL[name].get(key, value)}" for key, sign, value in lines))
        return path

    return write


@pytest.mark.parametrize("name", SMALL)
def test_a_written_planning_example_is_the_bundled_one(written, name):
    read, built = rm.read_problem(written(name), allow_code=True), getattr(rm.examples, name)(**SMALL[name])
    assert rm.evaluate(read, (solution := rm.solve(built)).policy).value == pytest.approx(solution.value)


def test_simplify_prints_and_stores_a_rule(command, written, tmp_path):
    arguments = "simplify", written("warehouse"), "--allow-code", "--horizon", "3", "--leaves"
    status, output, _ = command(*arguments, "1", "--out", tmp_path / "plan", "--report", tmp_path / "page.html")
    rule = rm.load_policy(tmp_path / "plan")
    assert status == 0
    assert str(rule) in output
    assert str(rule) in (tmp_path / "page.html").read_text()
    assert json.loads(command(*arguments, "1", "--json")[1])["rule"] == rule.to_dict()
    status, _, error = command(*arguments, "0")
    assert (status, "leaves must be" in error) == (2, True)
