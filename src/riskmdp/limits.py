"""Sizes past which input is refused. Assign to one to move it: ``riskmdp.limits.rows = 10**9``.

An environment variable such as ``RISKMDP_LIMIT_ROWS`` sets the starting value.
"""

import os

from riskmdp.errors import LimitError


def _setting(name: str, default: int) -> int:
    variable = f"RISKMDP_LIMIT_{name.upper()}"
    try:
        return int(float(os.environ.get(variable, default)))
    except (ValueError, OverflowError):
        raise LimitError(f"{variable} must be a number, not {os.environ[variable]!r}.") from None


rows = _setting("rows", 200_000_000)
"""Rows of a table, and the outcomes, choices or states of a model."""

unpacked_bytes = _setting("unpacked_bytes", 4_000_000_000)
"""The size of a file, once unpacked."""

stages = _setting("stages", 1_000_000)
"""Decisions in a finite horizon."""

stage_states = _setting("stage_states", 500_000_000)
"""Stages × states."""

explored_states = _setting("explored_states", 5_000_000)
"""States that `Model.from_function` may reach, and values listed for one variable of `Model.from_dynamics`."""


def require(name: str, size: int, what: str) -> None:
    """Refuse `what`, which has this size, if it passes the limit called `name`."""
    limit = globals()[name]
    if size > limit:
        raise LimitError(
            f"{what} comes to {size:,}, past the limit of {limit:,}. "
            f"To raise it, set riskmdp.limits.{name} or RISKMDP_LIMIT_{name.upper()}."
        )
