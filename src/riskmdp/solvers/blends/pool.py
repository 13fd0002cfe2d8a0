"""The policies found so far, and their best mixture at given thresholds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.evaluation import tails
from riskmdp.evaluation.mixtures import MixedTotal
from riskmdp.evaluation.score import Score
from riskmdp.measures import Bounds
from riskmdp.numerics.tolerances import LARGEST
from riskmdp.reductions.blend import Blend
from riskmdp.solvers.columns import Column, Mixture, Pricing, best_mixture
from riskmdp.solvers.oracles.totals.oracle import Candidate, Oracle

_KEPT = 40  # policies, beyond those of the latest mixture


@dataclass(frozen=True, eq=False)
class Judged:
    """A mixture, by the measures themselves. Each is no worse than its mean loss at any thresholds."""

    oracle: Oracle  # one that can make a policy of it
    mixture: Mixture[Candidate]
    scores: Sequence[Score]  # by criterion, in the user's sign
    levels: Floats  # the same, turned so that less is better
    thresholds: Floats  # its own best

    @classmethod
    def of(cls, oracle: Oracle, mixture: Mixture[Candidate]) -> "Judged":
        blend, candidates, weights = oracle.blend, [column.policy for column in mixture.columns], mixture.weights
        criteria, thresholds = blend.problem.criteria, blend.box.low.copy()
        values = np.outer(weights @ np.array([each.means for each in candidates]), [1, 1])
        totals = {(x.axis, x.side): MixedTotal([each.total(x) for each in candidates], weights) for x in blend.risks}
        for risk in (each for each in blend.risks if each.row < len(criteria)):
            with np.errstate(over="ignore", invalid="ignore"):
                values[risk.row] += risk.value(totals[risk.axis, risk.side])
                thresholds[risk.at] = risk.loss.attained(totals[risk.axis, risk.side])
        scores = [
            tails.safe(blend.problem, *x, Bounds(*value.tolist())) for x, value in zip(criteria, values, strict=False)
        ]
        return cls(oracle, mixture, scores, values[: len(criteria), 1], np.clip(np.nan_to_num(thresholds), *blend.box))

    @property
    def excess(self) -> float:
        """The most by which it passes a limit, against what is allowed: at most 1 if it meets them."""
        blend, count = self.oracle.blend, len(self.levels) - 1
        with np.errstate(over="ignore", invalid="ignore"):
            excess = (self.levels[1:] - blend.limits[:count]) / blend.spare[:count]
        return math.inf if np.isnan(self.levels).any() else float(excess.max(initial=0))


@dataclass(eq=False)
class Pool:
    blend: Blend
    candidates: list[Candidate] = field(default_factory=list)  # the most lately used come last

    def column(self, candidate: Candidate, thresholds: Floats) -> Column[Candidate]:
        values = candidate.means.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            for risk in self.blend.risks:
                values[risk.row] += risk.loss.expected(candidate.total(risk), thresholds[risk.at])
        return Column(candidate, np.clip(np.nan_to_num(values, nan=np.inf), -LARGEST, LARGEST))

    def mix(
        self,
        thresholds: Floats,
        tolerance: float,
        pricing: Pricing[Candidate] | None = None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> Mixture[Candidate]:
        """Column generation from the known policies, or without `pricing` among them alone."""
        known = [self.column(each, thresholds) for each in self.candidates]
        skipped = bool(known) and len(self.blend.limits) > 0  # the first prices, which ignore the limits

        def priced(weights: Floats) -> tuple[Column[Candidate], float]:
            nonlocal skipped
            if pricing is None or skipped:
                skipped = False
                return known[0], -math.inf
            return pricing(weights)

        limits, floors = self.blend.limits.tolist(), self.blend.floors.tolist()
        mixture = best_mixture(priced, limits, floors, tolerance, should_stop, known=known)
        used = list(dict.fromkeys(column.policy for column in mixture.columns))
        self.candidates = [each for each in self.candidates if each not in used][-_KEPT:] + used
        return mixture
