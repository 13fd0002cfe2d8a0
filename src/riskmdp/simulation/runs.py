"""A batch of runs along one chain."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp import limits
from riskmdp.arrays import Flags, Floats, Indices, Offsets, owners
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.sampling import Earnings, Paths, Walkers, cumulate, walk
from riskmdp.policies import Chain, Layer
from riskmdp.simulation.tally import Tally

_STRIDE = 256  # stages in one call of the kernel, at the least
_STEPS_A_CALL = 20_000_000  # so that Ctrl-C is heard


class Runs:
    """Runs `numbers` of the endless series that `seed` names. Each depends on its own number alone."""

    def __init__(self, chain: Chain, tally: Tally, start: Floats, seed: int, numbers: range, record: bool) -> None:
        self.chain, self.tally, self.numbers = chain, tally, numbers
        # Philox yields four words for each tick of its counter, so run n can begin at tick n.
        words = np.random.Philox(np.random.SeedSequence(seed)).advance(numbers.start).random_raw((len(numbers), 4))
        self._key = words[:, 0].copy()
        first, toss, self.spare_draw = (words[:, 1:] >> np.uint64(11)).T * 2.0**-53
        self.node: Indices = chain.roots[_invert(chain.weights, toss), _invert(start, first)].astype(np.int32)
        self.stage: Offsets = np.zeros(len(numbers), np.int64)
        self.totals = np.zeros((len(numbers), len(tally.form) + 1))  # each term, then the time
        self.sizes = np.zeros((len(numbers), len(tally.form)))  # of all the sums so far, for their rounding
        self._sink = -1 if chain.process.sink is None else chain.process.sink
        self._records: list[dict[str, Any]] | None = [] if record else None
        self._reached = 0  # the stage of every run that is still going, until the chain settles
        self._prepared: tuple[Layer, Floats, Offsets, Floats, Floats] | None = None

    def advance(self, until: int | Offsets, show: Callable[[str], None]) -> None:
        """Take each run on to this stage, or to its end. Stages may differ only once the chain has settled."""
        goal = np.broadcast_to(until, self.stage.shape)
        while self._reached < min(self.chain.settled, goal.max()):
            self._step(np.minimum(goal, self._reached + 1))
            self._reached += 1
            self._park()
        stride = max(_STEPS_A_CALL // len(goal) if self._records is None else 0, _STRIDE)
        while ((self.stage < goal) & ~self.ended).any():
            # A discounted term restarts its running power at each call, so its calls may not depend on the batch.
            step = stride if (self.tally.discount == 1).all() else _STRIDE
            self._walk(self.chain.layer(self._reached), np.minimum(goal, self.stage + step))
            show(f"simulating, at stage {self.stage.max():,}")

    @property
    def state(self) -> Indices:
        return self.chain.layer(self._reached).state[self.node]

    @property
    def ended(self) -> Flags:
        return np.asarray(self.state == self._sink)

    def steps(self) -> pd.DataFrame:
        """The columns run, stage, node, choice, outcome and duration, in order of run and stage."""
        assert self._records is not None
        frame = pd.DataFrame(
            {name: np.concatenate([part[name] for part in self._records]) for name in self._records[0]}
        )
        return frame.sort_values(["run", "stage"], ignore_index=True)

    def _step(self, until: Offsets) -> None:
        """One stage, before the chain has settled."""
        self._walk(self.chain.layer(self._reached), until)

    def _park(self) -> None:
        """Layers number their nodes afresh, so a run that had ended needs the new layer's sink."""
        over = self.stage < self._reached
        if over.any():
            self.node[over] = np.argmax(self.chain.layer(self._reached).state == self._sink)

    def _walk(self, layer: Layer, until: Offsets) -> None:
        if self._prepared is None or self._prepared[0] is not layer:
            self._prepared = layer, cumulate(layer.start, layer.probability), *self.tally.on(layer)
        _, sums, row, clock, amounts = self._prepared
        tally, before = self.tally, self.stage.copy()
        width = int((until - before).max())
        if self._records is not None:
            limits.require("rows", int(until.sum()), "The number of steps to keep")
        trail = np.empty((len(until), 0 if self._records is None else width, 2))
        paths = Paths(layer.start, sums, row, layer.target, layer.state, self._sink)
        earnings = Earnings(clock, amounts, tally.form, tally.discount, tally.rate)
        by_run = self._key, until, self.stage, self.node, self.totals, self.sizes, trail

        def task(low: int, high: int) -> None:
            walk(paths, earnings, Walkers._make(x[low:high] for x in by_run))

        spread(task, 0, len(until), len(until) * width)
        if self._records is not None:
            run, offset = np.nonzero(np.arange(width) < (self.stage - before)[:, None])
            edge = trail[run, offset, 0].astype(np.int64)
            self._records.append(
                {
                    "run": run + self.numbers.start,
                    "stage": before[run] + offset,
                    "node": np.searchsorted(layer.start, edge, side="right") - 1,
                    "choice": layer.by_edge(layer.choice)[edge],
                    "outcome": layer.outcome[edge],
                    "duration": trail[run, offset, 1],
                }
            )


class LayerStructure:
    """The structure of a layer that leads to itself."""

    def __init__(self, layer: Layer) -> None:
        self._source, self._target, self._size = owners(layer.start), layer.target, len(layer.state)

    @cached_property
    def component(self) -> Indices:
        """(nodes,): the strongly connected component of each."""
        matrix = _adjacency(self._source, self._target, self._size)
        return np.asarray(csgraph.connected_components(matrix, connection="strong")[1], np.int32)

    @cached_property
    def recurrent(self) -> Flags:
        """(nodes,)"""
        source, target = self.component[self._source], self.component[self._target]
        return ~np.isin(self.component, source[source != target])

    @property
    def in_transient_loop(self) -> Flags:
        """(edges,): those on a cycle that is left for good, sooner or later."""
        inside = self.component[self._source] == self.component[self._target]
        return np.asarray(inside & ~self.recurrent[self._source])

    def leading_to(self, edges: Flags) -> Flags:
        """(nodes,): those from which one of these edges can be taken."""
        root = self._size
        source = np.append(self._target, np.full(edges.sum(), root))
        matrix = _adjacency(source, np.append(self._source, self._source[edges]), root + 1)
        found = np.zeros(root + 1, bool)
        found[csgraph.breadth_first_order(matrix, root, return_predecessors=False)] = True
        return found[:-1]


def _adjacency(source: Any, target: Any, size: int) -> "sparse.csr_array[np.float64]":
    return sparse.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))


def _invert(chances: Floats, draws: Floats) -> Offsets:
    sums = np.cumsum(chances)
    return np.searchsorted(sums / sums[-1], draws, side="right")
