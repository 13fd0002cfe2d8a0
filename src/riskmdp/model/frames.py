"""A model's rows, as a data frame."""

from typing import Any

import numpy as np
import pandas as pd

from riskmdp.arrays import owners
from riskmdp.model.assembly import Assembly


def frame_of(parts: Assembly, *, variables: bool) -> pd.DataFrame:
    """The table of outcomes of a plain process, perhaps with a column for each variable."""
    process = parts.process
    choice = owners(process.outcome_start)
    layer, state = np.divmod(owners(process.choice_start)[choice], process.size)
    columns: dict[str, Any] = {}
    if len(process.stages):
        columns["stage"] = pd.array([*process.stages.tolist(), None], dtype="Int64")[layer]
    columns["state"] = parts.states.take(state)
    columns["action"] = parts.actions.take(process.action[choice])
    columns["next_state"] = parts.states.take(process.next_state)
    columns["probability"] = process.probability
    if parts.duration is not None:
        columns["duration"] = parts.duration
    if parts.shape is not None and np.isfinite(parts.shape).any():
        columns["duration_shape"] = np.where(np.isinf(parts.shape), np.nan, parts.shape)
    columns |= parts.signals
    if variables:
        columns |= parts.states.columns(state, columns)
        columns |= parts.actions.columns(process.action[choice], columns)
        columns |= parts.states.columns(process.next_state, columns, "next_")
    return pd.DataFrame(columns, copy=True)
