"""A batch of runs along one chain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from riskmdp import limits
from riskmdp.arrays import Flags, Floats, Indices, Offsets
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.sampling import Paths, Walkers, cumulate, walk
from riskmdp.policies import Chain, Layer
from riskmdp.problem import Problem
from riskmdp.simulation.earnings import earnings_of

_STRIDE = 256  # stages in one call of the kernel, at the least
_STEPS_A_CALL = 20_000_000  # so that Ctrl-C is heard


@dataclass(frozen=True, eq=False)
class Batch:
    """Which runs to make."""

    numbers: range
    seed: int
    steps: int  # those counted in the long run; the most for an infinite horizon
    paths: bool
    term: int  # the term whose start they take
    show: Callable[[str], None] | None = None


class Runs:
    """The batch's runs, of the endless series that its seed names. Each depends on its own number alone."""

    def __init__(self, problem: Problem, chain: Chain, batch: Batch) -> None:
        terms, numbers, start = problem.terms, batch.numbers, problem.reduction.start(problem.terms[batch.term])
        self.chain, self.earnings, self.numbers = chain, earnings_of(problem.reduction, terms), numbers
        self._show = batch.show
        # Philox yields four words for each tick of its counter, so run n can begin at tick n.
        words = np.random.Philox(batch.seed).advance(numbers.start).random_raw((len(numbers), 4))
        self._key = words[:, 0].copy()
        first, toss, self.spare_draw = (words[:, 1:] >> np.uint64(11)).T * 2.0**-53
        self.node: Indices = chain.roots[_invert(chain.weights, toss), _invert(start, first)].astype(np.int32)
        self.stage: Offsets = np.zeros(len(numbers), np.int64)
        self.totals = np.zeros((len(numbers), len(terms) + 1))  # each term, then the time
        # The sizes of all the sums so far, for the rounding of totals. A long-run rate needs none.
        self.sizes = np.zeros((0 if problem.horizon == "average" else len(numbers), len(terms)))
        self._sink = -1 if chain.process.sink is None else chain.process.sink
        record = batch.paths or (problem.horizon == "average" and not all(term.is_additive for term in terms))
        self._records: list[dict[str, Any]] | None = [] if record else None
        self._reached = 0  # the stage of every run that is still going, until the chain settles
        self._prepared: tuple[Layer, Paths] | None = None

    def advance(self, until: int | Offsets) -> None:
        """Take each run on to this stage, or to its end. Stages may differ only once the chain has settled."""
        goal = np.broadcast_to(until, self.stage.shape)
        while self._reached < min(self.chain.settled, goal.max()):
            self._step(np.minimum(goal, self._reached + 1))
            self._reached += 1
            self._park()
        stride = max(_STEPS_A_CALL // len(goal) if self._records is None else 0, _STRIDE)
        while ((self.stage < goal) & ~self.ended).any():
            # A discounted term restarts its running power at each call, so its calls may not depend on the batch.
            step = stride if (self.earnings.discount == 1).all() else _STRIDE
            self._walk(self.chain.layer(self._reached), np.minimum(goal, self.stage + step))
            if self._show:
                self._show(f"simulating, at stage {self.stage.max():,}")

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
            choice = layer.by_edge(layer.choice) if len(self.earnings.sure) else layer.outcome[:0]
            edges = cumulate(layer.start, layer.probability), choice, layer.outcome, layer.target
            self._prepared = layer, Paths(layer.start, *edges, layer.state, self._sink)
        paths, before = self._prepared[1], self.stage.copy()
        width = int((until - before).max())
        if self._records is not None:
            limits.require("rows", int(until.sum()), "The number of steps to keep")
        trail = np.empty((len(until), 0 if self._records is None else width, 2))
        by_run = self._key, until, self.stage, self.node, self.totals, self.sizes, trail

        def task(low: int, high: int) -> None:
            walk(paths, self.earnings, Walkers._make(x[low:high] for x in by_run))

        spread(task, 0, len(until), len(until) * width)
        if self._records is not None:
            run, offset = np.nonzero(np.arange(width) < (self.stage - before)[:, None])
            edge = trail[run, offset, 0].astype(np.int64)
            self._records.append(
                {
                    "run": run + self.numbers.start,
                    "stage": before[run] + offset,
                    "node": layer.graph.source[edge],
                    "choice": layer.by_edge(layer.choice)[edge],
                    "outcome": layer.outcome[edge],
                    "duration": trail[run, offset, 1],
                }
            )


def _invert(chances: Floats, draws: Floats) -> Offsets:
    sums = np.cumsum(chances)
    return np.searchsorted(sums / sums[-1], draws, side="right")
