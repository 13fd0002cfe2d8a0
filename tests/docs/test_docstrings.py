"""Every public docstring gives its arguments, its result and an example, and the example runs."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot
from public import MADE_FOR_YOU, MEMBERS, SECTIONS, find

import riskmdp as rm

LISTED = [name for names in SECTIONS.values() for name in names]
METHODS = [f"{name}.{member}" for name, members in MEMBERS.items() for member in members]
# Errors and limits take no arguments, and a simulator's methods are the user's to write.
CALLED = [name for name in LISTED + METHODS if not re.search(r"Error$|^limits$|^Simulator\.", name)]


def test_the_reference_lists_every_public_name():
    assert {name.split(".")[0] for name in LISTED} == set(rm.__all__)


@pytest.mark.parametrize("name", CALLED)
def test_a_docstring_is_whole_and_its_example_runs(name, tmp_path, monkeypatch):
    subject = find(name)
    text = inspect.getdoc(subject)
    if name not in MADE_FOR_YOU:
        signature = inspect.signature(subject)
        arguments = [key for key, each in signature.parameters.items() if each.kind != each.VAR_KEYWORD]
        assert [key for key in arguments if key != "self" and not re.search(rf"`{key}\b", text)] == []
        if not inspect.isclass(subject) and signature.return_annotation not in (None, "None"):
            assert "Returns" in text

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"rm": rm}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    pyplot.close("all")
    assert attempted > 0
    assert failed == 0
