"""Policy iteration without a discount, where a state may offer to stop."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Flags, Floats, Integers, Offsets, members, offsets
from riskmdp.dp.infinite.estimate import Bounded
from riskmdp.dp.infinite.totals import undiscounted_values
from riskmdp.dp.iteration import last, policy_iteration, value_iteration
from riskmdp.errors import UnsupportedError
from riskmdp.kernels.endless import surplus
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import SUM_ROUNDING, TINY

STOP = -1
_SWEEPS = 30  # improvements between two exact evaluations, so that news travels more than one state a round
_RETRIES = 6  # each with twice the sweeps, where a policy lasts too long to evaluate


@dataclass(frozen=True, eq=False, kw_only=True)
class Stopping(Graph):
    """Each state's first choice has no outcomes: it stops there, for a price that may be infinite."""

    step: Floats  # (outcomes,)
    price: Floats  # (states,)
    aversion: float
    origin: Offsets  # (choices,) in the graph that this was made from, or STOP

    @classmethod
    def within(
        cls, whole: Graph, step: Floats, aversion: float, kept: Flags, price: Floats, group: Integers | None = None
    ) -> "Stopping":
        """From the `kept` choices of another graph, with the states of each group merged."""
        group = np.arange(whole.size) if group is None else group
        origin = np.append(np.full(len(price), STOP), np.flatnonzero(kept & (np.diff(whole.start) > 0)))
        owner = np.append(np.arange(len(price)), group[whole.owner[origin[len(price) :]]])
        origin = origin[np.argsort(owner, kind="stable")]
        outcome, _ = members(whole.start, origin[origin != STOP])
        return cls(
            offsets(np.bincount(owner)),
            offsets(np.append(np.diff(whole.start), 0)[origin]),
            group[whole.target[outcome]].astype(np.int32),
            whole.probability[outcome],
            step=step[outcome],
            price=price,
            aversion=aversion,
            origin=origin,
        )

    @property
    def stops(self) -> Offsets:
        return self.choice_start[:-1]

    def restricted(self, kept: Flags, price: Floats) -> "Stopping":
        return Stopping.within(self, self.step, self.aversion, kept, price)

    def evaluate(self, choices: Offsets) -> Bounded:
        """A total without a limit counts as +∞, so that any other is preferred."""
        outcome, start = members(self.start, choices)
        chain = Graph.chain(start, self.target[outcome], self.probability[outcome])
        terminal = np.where(choices == self.stops, self.price, 0.0)
        found = undiscounted_values(chain, self.step[outcome], terminal, self.aversion)
        return Bounded(np.where(np.isnan(found.value), np.inf, found.value), found.below, found.above)

    def excess(self, values: Floats, sizes: Floats | None = None) -> tuple[Floats, Floats]:
        """Each choice's value less its state's (or less 0, if that is infinite), and the size of the terms in it."""
        base, excess, tilted = self._surplus(values)
        sizes = np.abs(base) if sizes is None else np.maximum(np.abs(base), sizes)
        moved = (sizes[self.target] + sizes[self.source]) * (self.source != self.target)
        size = self.total(tilted * (np.abs(self.step) + moved))
        excess[self.stops], size[self.stops] = self.price - base, sizes
        return np.where(np.isnan(excess), np.inf, excess), size + TINY

    def _surplus(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """By state, what `excess` counts from; by choice, its value above that; by outcome, its tilted chance."""
        base = np.where(np.isfinite(values), values, 0.0)
        return base, *surplus(self.laws, self.step, values, base[self.owner], self.aversion)

    def improve(self, choices: Offsets, should_stop: Callable[[], bool]) -> tuple[Offsets, Bounded, bool]:
        """The best choices that these lead on to, their values, and whether no choice is left that beats them.

        A choice changes only for one that is better beyond rounding. So a new loop always gains.
        """
        values, steady = None, False

        def evaluate(choices: Offsets) -> tuple[Offsets, Bounded]:
            nonlocal values
            for retries in range(_RETRIES):
                try:
                    return choices, self.evaluate(choices)
                except UnsupportedError:  # a policy that has only learned what to avoid can wander for too long
                    if values is None:
                        raise
                    choices, values = self._swept(choices, values, _SWEEPS << retries, patient=True)
            return choices, self.evaluate(choices)

        def better(point: tuple[Offsets, Bounded]) -> Offsets | None:
            nonlocal values, steady
            following, values = self._swept(point[0], point[1].value, _SWEEPS)
            steady = following is point[0] or self._is_steady(point[0], point[1].value, 2 * SUM_ROUNDING)
            return None if steady else following

        choices, found = last(policy_iteration(evaluate, better, choices, should_stop))
        return choices, found, steady or self._is_steady(choices, found.value, 64 * SUM_ROUNDING)

    def _swept(self, choices: Offsets, values: Floats, sweeps: int, *, patient: bool = False) -> tuple[Offsets, Floats]:
        """Value iteration, which ends early once no choice changes, unless it is `patient`.

        Otherwise the first values are the choices' own, so those have no excess. Its rounding could hide the gain of
        a rival that seldom moves, which a long wait then multiplies.
        """
        own = np.isfinite(values) & (not patient)

        def back_up(values: Floats) -> tuple[Floats, bool]:
            nonlocal choices, own
            excess, size = self.excess(values)
            best = self.least(excess + SUM_ROUNDING * size)[1]
            better = excess[best] + SUM_ROUNDING * (size[best] + size[choices]) < excess[choices]
            better |= own & (best != choices) & (excess[best] < -4 * SUM_ROUNDING * size[best])
            better, own = better & (values > -np.inf), np.zeros_like(own)
            choices = np.where(better, best, choices) if better.any() else choices
            return np.where(np.isfinite(values), values, 0.0) + excess[choices], patient or bool(better.any())

        values = last(value_iteration(back_up, lambda x: x[0] if x[1] else None, values, sweeps))[0]
        return choices, values

    def unresolved(self, choices: Offsets, values: Floats) -> Floats:
        """By state: what the gains too small to tell from rounding could add up to, over a run of these choices."""
        excess, size = self.excess(values)
        rivals = np.isfinite(values)[self.owner] & (np.arange(len(excess)) != choices[self.owner])
        doubt = np.maximum.reduceat(
            np.where(rivals, np.maximum(SUM_ROUNDING / 16 * (size - TINY) - excess, 0), 0), self.stops
        )
        if not doubt.any():
            return doubt
        lowered = replace(self, step=self.step - doubt[self.source]).evaluate(choices).value
        with np.errstate(invalid="ignore"):
            return np.asarray(np.fmax(values - lowered, 0))

    def _is_steady(self, choices: Offsets, values: Floats, share: float) -> bool:
        """Whether what still looks like a gain is within this share of the terms that it was added up from.

        Where steps of both signs cancel further on, a value carries the rounding of terms far larger than itself.
        Each term counts by its tilted chance, since under caution a vast gain adds nothing.
        """
        excess, size = self.excess(values)
        finite = np.isfinite(values)[self.owner]
        if (excess[(values == np.inf)[self.owner]] < np.inf).any() or (excess[finite] < -share * size.max()).any():
            return False
        terms = np.append(self.step, self.price[np.isfinite(self.price)])
        if terms.min(initial=0) < 0 < terms.max(initial=0):
            price = np.where(np.isfinite(self.price), np.abs(self.price), 0.0)
            tilted = self._surplus(values)[2]
            chances = np.where(self.total(tilted)[self.choice] > 0, tilted, self.probability)
            unsigned = replace(self, probability=chances, step=np.abs(self.step), price=price, aversion=0.0)
            sizes = unsigned.evaluate(choices).value
            size = self.excess(values, np.where(np.isfinite(sizes), sizes, 0.0))[1]
        return bool((excess[finite] >= -share * size[finite]).all())
