"""Keeping a policy in a folder, and reading it back."""

import json
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from riskmdp.errors import Error, FileError, PolicyError
from riskmdp.formats.archive import read_archive, require_version
from riskmdp.formats.files import PathLike, read_text, replacing
from riskmdp.formats.table_files import read_table, write_table
from riskmdp.policies.controller import Controller
from riskmdp.policies.markov import MarkovPolicy
from riskmdp.policies.policy import Policy
from riskmdp.policies.rule_files import RULE_FILE, with_rule, write_rule
from riskmdp.policies.tables import policy_of_table
from riskmdp.policies.totals import TotalsPolicy
from riskmdp.policies.trees import TreePolicy
from riskmdp.text import printable

FOLDER_VERSION = 1
SOLUTION_FILE = "solution.json"


def load_policy(
    path: PathLike, *, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> Policy:
    """Read a policy from a solution's folder, or from a policy file. No model is needed.

    `sheet`, `decimal` and `encoding` settle what a table leaves ambiguous, as for `read_model`.

    `path` is the folder or the file. Returns a `Policy`.

    >>> rm.solve(rm.examples.maintenance()).save("plan")
    >>> rm.load_policy("plan").action(0)
    'produce'
    """
    path = Path(path)
    if path.is_dir() and not (path / SOLUTION_FILE).exists() and (path / "policy.csv").exists():
        path /= "policy.csv"
    if not path.is_dir() and path.name != SOLUTION_FILE:
        return _load_file(path, [], 0, sheet=sheet, decimal=decimal, encoding=encoding)
    folder = path if path.is_dir() else path.parent
    record = read_record(folder)
    if not isinstance(record.get("policy_file"), str):
        raise PolicyError(f"{printable(folder)} holds no policy: its status is {printable(record.get('status'))}.")
    absorbing = record.get("absorbing", [])
    if not isinstance(absorbing, list) or not all(isinstance(state, str) for state in absorbing):
        raise FileError(f"{printable(folder / SOLUTION_FILE)} is damaged: 'absorbing' is not a list of states.")
    path = folder / Path(record["policy_file"]).name
    rows = record.get("policy_rows", 0)  # the first release recorded none
    if not isinstance(rows, int):
        raise FileError(f"{printable(folder / SOLUTION_FILE)} is damaged: 'policy_rows' is not a whole number.")
    policy = _load_file(path, absorbing, rows)
    return with_rule(policy, path) if "rule" in record else policy


def save_folder(folder: Path, fields: Mapping[str, Any], policy: Policy | None, **tables: pd.DataFrame) -> None:
    """Write solution.json with these fields, the policy, and any tables. All replace earlier files together."""
    record = {"format_version": FOLDER_VERSION, **fields, "policy_file": policy and policy.file_name}
    record["absorbing"] = [str(state) for state in policy.absorbing] if policy else []
    if isinstance(policy, MarkovPolicy):
        record["policy_rows"] = policy.rows
    names, earlier = [*_files_of(record), *(f"{name}.csv" for name in tables), SOLUTION_FILE], []
    with suppress(Error):
        earlier = _files_of(read_record(folder))
    with replacing(*(folder / name for name in names)) as paths:
        drafts = dict(zip(names, paths, strict=True))
        if policy:
            policy.write(drafts[policy.file_name])
        if isinstance(policy, TreePolicy):
            write_rule(policy, drafts[policy.file_name], drafts[RULE_FILE])
        for name, table in tables.items():
            write_table(table, drafts[f"{name}.csv"])
        drafts[SOLUTION_FILE].write_text(json.dumps(record, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    for name in earlier:
        if name not in names and name in (MarkovPolicy.file_name, Controller.file_name, RULE_FILE):
            (folder / name).unlink(missing_ok=True)


def _files_of(record: Mapping[str, Any]) -> list[str]:
    """Those of a folder's policy."""
    return [record["policy_file"], *[RULE_FILE] * ("rule" in record)] if record.get("policy_file") else []


def read_record(folder: Path) -> dict[str, Any]:
    """The folder's solution.json."""
    path = folder / SOLUTION_FILE
    try:
        record = dict(json.loads(read_text(path)))
    except (TypeError, ValueError, RecursionError):
        raise FileError(f"{printable(path)} is damaged, or riskmdp did not write it.") from None
    require_version(record, FOLDER_VERSION, path)
    return record


def _load_file(path: Path, absorbing: list[str], rows: int, **options: str | None) -> Policy:
    """A table must have at least so many `rows`."""
    if path.suffix != ".npz" and not _holds_arrays(path):
        table = read_table(path, PolicyError, **options)
        if len(table) < rows:
            raise FileError(
                f"{printable(path)} is cut short: it has {len(table):,} of the {rows:,} rows that were saved. "
                "If you took rows out yourself, load that file in place of its folder."
            )
        return policy_of_table(table, absorbing)
    header, arrays = read_archive(path)
    kind = TotalsPolicy if header.get("kind") == TotalsPolicy.kind else Controller
    require_version(header, kind.format_version, path)
    try:
        return kind.restore(header, arrays)
    except (IndexError, KeyError, TypeError, ValueError):
        raise FileError(f"{printable(path)} is damaged: its arrays do not fit together.") from None


def _holds_arrays(path: Path) -> bool:
    """Whether this is our archive under another name. A workbook is a zip file too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile):  # reading it as a table will say what is wrong
        return False
