"""A policy in any form that users may give."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from riskmdp.errors import PolicyError
from riskmdp.formats.files import PathLike
from riskmdp.formats.table import Table
from riskmdp.policies.policy import Policy
from riskmdp.policies.storage import load_policy
from riskmdp.policies.tables import policy_of_dict, policy_of_function, policy_of_table
from riskmdp.policies.vectors import policy_of_array
from riskmdp.problem import Problem

PolicyLike: TypeAlias = (
    Policy | pd.DataFrame | PathLike | Mapping[Any, Any] | Sequence[Any] | ArrayLike | Callable[..., Any]
)


def as_policy(problem: Problem | None, policy: PolicyLike) -> Policy:
    """A dict, an array or a function needs the `problem`, whose states it is read against."""
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, str | os.PathLike):
        return load_policy(policy)
    if isinstance(policy, pd.DataFrame):
        return policy_of_table(Table.of(policy, "the policy", PolicyError))
    if problem and isinstance(policy, Mapping):
        return policy_of_dict(problem, policy)
    if problem and isinstance(policy, np.ndarray | pd.Series | Sequence):
        rules = [each for each in policy if isinstance(each, Mapping)] if isinstance(policy, Sequence) else []
        return policy_of_dict(problem, rules) if len(rules) == len(policy) else policy_of_array(problem, policy)
    if problem and callable(policy):
        return policy_of_function(problem, policy)
    forms = f"a Policy, a path, a table, a dict{', an array' * bool(problem)} or a function"
    hint = " Pass its `policy`." * hasattr(policy, "policy")
    raise PolicyError(f"A policy is {forms}, not {type(policy).__name__}.{hint}")
