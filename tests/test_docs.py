"""The code in the README and the manual runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import riskmdp as rm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: (\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch, command):
    """A block with a file name is written to that file. In a console block, the `riskmdp` commands run, and
    must print each line shown under them, up to any "…"."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for language, file, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "console":
            for line, shown in re.findall(r"^\$ riskmdp (.*)\n((?:[^$].*\n|\n)*)", code, re.MULTILINE):
                status, output, error = command(*shlex.split(line))
                assert status == 0, error
                for expected in shown.splitlines():
                    assert expected.split("…")[0].strip() in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text(encoding="utf-8")] == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in rm.__all__ if not re.search(rf"`(rm\.)?{name}\b", reference)] == []
