"""The short rule that is saved beside its look-up table. The table is the policy, and the rule explains it."""

import hashlib
import json
import warnings
from pathlib import Path

from riskmdp.errors import FileError
from riskmdp.formats.archive import require_version
from riskmdp.formats.files import read_text
from riskmdp.policies.markov import MarkovPolicy
from riskmdp.policies.policy import Policy
from riskmdp.policies.trees import TreePolicy, Wording, tree_from_dict
from riskmdp.text import printable

FORMAT_VERSION = 1
RULE_FILE = "rule.json"


def write_rule(policy: TreePolicy, table: Path, path: Path) -> None:
    """`table` is the file that the policy was written to."""
    record = {
        "format_version": FORMAT_VERSION,
        "lines": str(policy).splitlines(),
        "rule": policy.to_dict(),
        "wording": policy.wording._asdict(),
        "table_sha256": _digest(table),
    }
    path.write_text(json.dumps(record, indent=2, default=str) + "\n", encoding="utf-8")


def with_rule(policy: Policy, table: Path) -> Policy:
    """The policy that was read from `table`, with the rule beside it, if there is one and it is still true."""
    path = table.with_name(RULE_FILE)
    if not isinstance(policy, MarkovPolicy) or not path.exists():
        return policy
    try:
        record = dict(json.loads(read_text(path)))
        require_version(record, FORMAT_VERSION, path)
        wording = Wording(*(tuple(map(str, record["wording"][name])) for name in Wording._fields))
        restored, digest = TreePolicy(policy, tree_from_dict(record["rule"]), wording), record["table_sha256"]
    except (KeyError, OverflowError, RecursionError, TypeError, ValueError):
        raise FileError(f"{printable(path)} is damaged. Remove it to load the table alone.") from None
    if digest != _digest(table):
        warnings.warn(
            f"{printable(table)} has changed since its rule was saved, so the rule is left out.", stacklevel=3
        )
        return policy
    return restored


def _digest(table: Path) -> str:
    """Version control may change the ends of lines."""
    return hashlib.sha256(table.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
