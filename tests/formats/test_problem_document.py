import pytest

import riskmdp as rm

TOP = "model = 'model.csv'\nhorizon = 1\nminimize.cost = 'cost'\n"


@pytest.mark.parametrize(
    "line",
    [
        "initial." + "a." * 200_000 + "a = 1",
        "initial . " + "'a#' . \"b\" . " * 3000 + "a = 1",
        "[" + "a." * 3000 + "a]",
        "[[constraint." + "a." * 3000 + "a]]",
        "discount = " + "[" * 200 + "]" * 200,
        "discount = " + "[" * 5000 + "]" * 5000,
        "initial = " + ("{" + "a." * 40 + "a = ") * 100 + "1" + "}" * 100,
    ],
    ids=["dotted", "quoted", "table", "tables", "lists", "more lists", "inline"],
)
def test_deep_nesting_is_refused(tmp_path, line):
    (tmp_path / "problem.toml").write_text(TOP + line)
    with pytest.raises(rm.FileError, match="more than 50 deep"):
        rm.read_problem(tmp_path / "problem.toml")


def test_dots_in_a_comment_or_a_label_are_not_nesting(tmp_path):
    state = "a." * 80
    (tmp_path / "model.csv").write_text(f"state,action,next_state,probability,cost\n{state},go,{state},1,3\n")
    (tmp_path / "problem.toml").write_text(f"{TOP}# {'.' * 80}\ninitial = '{state}'\n")
    assert rm.solve(rm.read_problem(tmp_path / "problem.toml")).value == 3
