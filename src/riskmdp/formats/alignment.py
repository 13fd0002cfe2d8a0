"""Lining up arrays that carry labels of their own, as a Series or a data frame does."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from riskmdp.errors import Error
from riskmdp.labels import Labels
from riskmdp.text import listing


@dataclass
class ArrayAxis:
    """What several arrays run along. Without `labels`, the first array to have an index sets the order."""

    kind: str  # such as "states"
    error: type[Error]
    notes: list[str]
    labels: Sequence[Hashable] | None = None
    first: "pd.Index[Any] | None" = None  # the first index to be read by position

    def order(self, index: "pd.Index[Any]", what: str) -> list[int] | slice:
        """The entries to take from an array with this index.

        pandas gives 0, 1, 2, … to an array without labels, so that index may only stand for positions.
        """
        if self.labels is not None:
            labels = list(self.labels)
        elif self.first is not None and not index.equals(self.first):
            labels = self.first.tolist()
        else:
            self.first = index
            return slice(None)
        own = index.tolist()
        if len(own) != len(labels):  # its shape is refused
            return slice(None)
        positions = list(range(len(own)))
        found: list[int] = Labels(labels).positions_in(Labels(own)).tolist()
        reordered = found != positions == sorted(found)
        if reordered and own != positions and (self.labels is not None or labels != positions):
            return found
        if found == positions or (own == positions and not reordered):
            return slice(None)
        for other in (labels, [] if self.first is None else self.first.tolist()):
            place = {label: position for position, label in enumerate(other) if isinstance(label, str)}
            if any(place.get(label, position) != position for position, label in enumerate(own)):
                raise self.error(f"{what} is labelled {listing(own)}, but the {self.kind} come as {listing(other)}.")
        if self.labels is not None:
            self.first = index
        self.notes.append(
            f"{what} is read by position: it is labelled {listing(own, 3)}, and the {self.kind} {listing(labels, 3)}."
        )
        return slice(None)
