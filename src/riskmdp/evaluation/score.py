"""The result of measuring one criterion."""

from typing import NamedTuple


class Score(NamedTuple):
    """In the user's sign. If it is not `exact`, the policy is proved to do no worse than `value`."""

    value: float
    exact: bool = True
