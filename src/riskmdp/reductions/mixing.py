"""One look-up table with the same means as a mixture of deterministic ones."""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.dp.backup import pushed
from riskmdp.model import Process
from riskmdp.policies import Rule


def mixed_rules(
    process: Process, tables: Sequence[Sequence[Offsets]], weights: Floats, start: Floats
) -> Iterator[tuple[Rule, list[Floats]]]:
    """Each stage's rule takes a choice as often as the mixture does. With it comes each table's share of the states.

    A table has choices by stage and state, and its last stage holds for ever. Where none goes, the weightiest rules.
    """
    masses = [weight * start for weight in weights]
    for stage in count():
        taken = [table[min(stage, len(table) - 1)] for table in tables]
        yield Rule.of_occupancy(process, np.concatenate(taken), np.concatenate(masses), taken[weights.argmax()]), masses
        masses = [pushed(process, stage, choice, mass) for choice, mass in zip(taken, masses, strict=True)]
