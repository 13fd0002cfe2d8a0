"""The code in the README and the manual runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot
from running import BLOCK, blocks

import riskmdp as rm
from riskmdp.measures import MEASURES

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@pytest.fixture(autouse=True)
def tidy():
    """A page may register a measure, or leave a figure open."""
    known = set(MEASURES)
    yield
    for name in set(MEASURES) - known:
        del MEASURES[name]
    pyplot.close("all")


@each_page
def test_a_pages_code_runs(page, tmp_path, monkeypatch, command):
    """CONTRIBUTING.md says what each kind of block means."""
    monkeypatch.chdir(tmp_path)
    for block, printed in blocks(page.read_text(encoding="utf-8")):
        if block["language"] == "output":
            assert printed == block["text"], "If the new output is right, `make gallery` writes it into the page."
        elif block["language"] == "console":
            for line, shown in re.findall(r"^\$ riskmdp (.*)\n((?:[^$].*\n|\n)*)", block["text"], re.MULTILINE):
                status, output, error = command(*shlex.split(line))
                assert status == 0, error
                for expected in shown.splitlines():
                    assert expected.split("…")[0].strip() in output


@each_page
def test_a_pages_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "reference" / "python.md").read_text(encoding="utf-8")
    assert [name for name in rm.__all__ if not re.search(rf"`(rm\.)?{name}\b", reference)] == []
