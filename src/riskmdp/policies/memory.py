"""What the policies with memory share: a toss at the start, and an archive to be kept in."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Floats
from riskmdp.criteria.reduction import Reduction
from riskmdp.errors import PolicyError
from riskmdp.formats.archive import write_archive
from riskmdp.labels import Labels
from riskmdp.numerics.tolerances import STORED_CHANCES
from riskmdp.policies.policy import Policy

PolicyLabels: TypeAlias = tuple[Labels, Labels, frozenset[int]]  # the states, the actions, and the absorbing states


class _NotATableError(PolicyError, AttributeError):
    """It is an AttributeError too, so that `hasattr` still tells a table from a policy with memory."""


class MemoryPolicy(Policy):
    """Tosses one coin at the start, with the chances `weights`, and then follows that *branch*."""

    file_name = "policy.npz"
    kind: ClassVar[str]  # in the archive's header
    format_version: ClassVar[int]

    def __init__(self, labels: PolicyLabels, weights: Floats) -> None:
        super().__init__(*labels)
        self.weights = weights

    if not TYPE_CHECKING:  # or any name would pass for an attribute

        def __getattr__(self, name: str) -> Any:
            if name not in ("action", "probabilities", "to_frame"):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            raise _NotATableError(
                f"This policy has no `{name}`: it has memory, so what it does depends on the run so far. Run it with "
                "agent = policy.start(state), then agent.act() and agent.observe(next_state, signals) in turn. "
                "For a look-up table, solve with policy='markov'."
            )

    def _tossed(self, seed: int | np.random.Generator | None) -> int:
        return np.random.default_rng(seed).choice(len(self.weights), p=self.weights) if len(self.weights) > 1 else 0

    @property
    def _toss_in_words(self) -> str:
        return ", that tosses a coin at the start" * (len(self.weights) > 1)

    def _write(self, path: Path, more: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
        header = {
            "format_version": self.format_version,
            "kind": self.kind,
            "states": [str(state) for state in self.states],
            "actions": [str(action) for action in self.actions],
            "absorbing": sorted(self._absorbing),
        }
        write_archive(path, {**header, **more}, {**arrays, "weights": self.weights})


def labels_of(reduction: Reduction) -> PolicyLabels:
    return reduction.model.states, reduction.model.actions, frozenset(np.flatnonzero(reduction.absorbing).tolist())


def read_shared(header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> tuple[PolicyLabels, Floats]:
    """The labels and the weights in an archive."""
    require(all(isinstance(header[key], list) for key in ("states", "actions", "absorbing")))
    states, actions, weights = Labels(header["states"]), Labels(header["actions"]), arrays["weights"]
    require(len(set(states)) == len(states) and len(set(actions)) == len(actions))
    require(set(header["absorbing"]) <= set(range(len(states))))
    require(weights.ndim == 1 and (weights >= 0).all() and abs(weights.sum() - 1) < STORED_CHANCES)
    return (states, actions, frozenset(header["absorbing"])), weights


def require(fits: object) -> None:
    if not fits:
        raise ValueError("the arrays do not fit together")
