"""A problem as means and losses: at fixed thresholds, every criterion in it is an expectation."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Part
from riskmdp.criteria import Term
from riskmdp.criteria.program import allowance
from riskmdp.dp.remainder import cancellation, remainder
from riskmdp.measures import Bounds, Total
from riskmdp.measures.entropic import exponentiated
from riskmdp.measures.losses import Box, Ends, Loss, Minorant
from riskmdp.model import Process
from riskmdp.numerics.tolerances import FLOOR, RANGE_ROUNDING
from riskmdp.problem import Problem


class Axis(NamedTuple):
    """A total that a policy must remember."""

    channel: Channel  # at no aversion
    term: Term  # the first that is of it
    scale: float | None  # of that term's signal; None for visits and factors, which a policy cannot just add up


class Risk(NamedTuple):
    """One loss, of `side` × the total on an axis."""

    row: int
    axis: int
    side: int
    loss: Loss
    at: slice  # its thresholds, among the blend's
    term: Term
    weight: float  # of the term, in its row

    def value(self, total: Total) -> Bounds:
        """The term's own part in its row, which is the least of the mean loss over the thresholds."""
        if isinstance(self.loss, _OfChannel):
            return Bounds(*map(self.loss.part.of, total.entropic(self.loss.part.channel.aversion)))
        return self.term.measure.value(total).scaled(self.weight)


@dataclass(frozen=True, eq=False)
class Blend:
    """The *rows* are the objective, the constraints, and then the conditions of the losses. Less is better."""

    problem: Problem
    axes: Sequence[Axis]
    risks: Sequence[Risk]
    means: Sequence[tuple[int, Channel]]  # each with its row, and its weight taken in
    limits: Floats  # of every row but the first
    floors: Floats
    box: Box  # it holds the best thresholds of every policy that meets the limits

    @classmethod
    def of(cls, problem: Problem) -> "Blend":
        """Every term must pass `without_loss`."""
        axes, risks, means, boxes = list[Axis](), list[Risk](), [], [Box(np.zeros(0), np.zeros(0))]
        limits = [each.sign * each.limit for each in problem.constraints]
        floors = [problem.reduction.floor(criterion) for criterion, _ in problem.criteria]
        terms = [(row, x, sign) for row, (each, sign) in enumerate(problem.criteria) for x in each.terms if x.weight]
        for row, term, sign in sorted(terms, key=lambda each: not each[1].measure.needs_memory):
            if term.is_additive:
                means.append((row, problem.reduction.total(term).scaled(sign * term.weight)))
                continue
            limit = limits[row - 1] if row and sum(each[0] == row for each in terms) == 1 else None
            new, loss = _as_loss(problem, term, sign * term.weight, limit)
            first, fixed = sum(len(box.low) for box in boxes), None if limit is None else loss.under(limit)
            boxes.append(loss.box(*_range(new.channel, problem.stages)) if fixed is None else Box(fixed, fixed))
            risks.append(
                Risk(row, *_axis_of(axes, new), loss, slice(first, first + loss.thresholds), term, sign * term.weight)
            )
            if loss.condition:
                risks.append(risks[-1]._replace(row=len(floors), loss=loss.condition[0]))
                limits.append(loss.condition[1])
                floors.append(FLOOR * loss.condition[1])
        if not axes:  # every risk has the weight 0
            mean = next(term.mean for term in problem.terms if term.measure.is_of_total)
            axes.append(Axis(problem.reduction.total(mean).scaled(0.0), mean, None))
        box = Box(*map(np.concatenate, zip(*boxes, strict=True)))
        return cls(problem, axes, risks, means, np.array(limits), np.array(floors), box)

    @property
    def process(self) -> Process:
        return self.problem.reduction.process

    @property
    def horizon(self) -> int | None:
        return self.problem.stages

    @property
    def start(self) -> Floats:
        return self.axes[0].channel.start

    @property
    def discount(self) -> float:
        """The largest."""
        return max(each.discount for each in (*(axis.channel for axis in self.axes), *(x for _, x in self.means)))

    @cached_property
    def spare(self) -> Floats:
        """By how much each limit may be passed."""
        return np.array([allowance(*each) for each in zip(self.limits, self.floors[1:], strict=True)])

    @property
    def jumps(self) -> bool:
        return any(risk.loss.jumps for risk in self.risks)

    def within(self, box: Box) -> list[Minorant]:
        """By risk."""
        return [risk.loss.within(box.part(risk.at)) for risk in self.risks]

    def corners(self, box: Box, weights: Floats) -> list[Sequence[Minorant]]:
        """Sets of minorants, by risk. The least weighted sum over the box is no less than that of one of them."""
        choices = []
        for risk in self.risks:
            own = box.part(risk.at)
            matters = weights[risk.row] and (own.low < own.high).any()
            choices.append(risk.loss.corners(own) if matters else [risk.loss.within(own)])
        return list(product(*choices))

    def loss(self, risk: Risk, minorant: Minorant, ends: Ends) -> Floats:
        """At totals of the risk's axis."""
        low, mean, high = (self.tidied(risk.axis, each) for each in ends)
        with np.errstate(all="ignore"):
            return minorant.of(Ends(low, mean, high) if risk.side > 0 else Ends(-high, -high, -low))

    def least_loss(self, risk: Risk) -> float:
        """At any thresholds, and any total that can occur."""
        low, high = (np.array([x]) for x in _range(self.axes[risk.axis].channel, self.horizon))
        return float(self.loss(risk, risk.loss.within(self.box.part(risk.at)), Ends(low, low, high))[0])

    def tidied(self, axis: int, totals: Floats) -> Floats:
        """One that is 0 but for rounding counts as 0, as it does in an evaluation."""
        return np.where(np.abs(totals) < self._noise[axis], 0.0, totals) if self._noise[axis] else totals

    @property
    def columns(self) -> list[str]:
        """Those of the model that a policy must see, to keep the totals."""
        return sorted({name for axis in self.axes for name in axis.channel.columns})

    @cached_property
    def _noise(self) -> list[float]:
        return [cancellation(axis.channel) for axis in self.axes]


def without_loss(problem: Problem) -> Term | None:
    """The first term that a blend cannot hold."""
    for row, (criterion, sign) in enumerate(problem.criteria):
        for term in criterion.terms:
            limited = row and len(criterion.terms) == 1
            reduces = term.measure.has_channel and (term.measure.is_expectation or limited)
            if term.weight and not reduces and term.measure.loss(sign * term.weight) is None:
                return term
    return None


@dataclass(frozen=True, eq=False)
class _OfChannel(Loss):
    """The part of a product, an exponential or a visit. Or an entropic one's utility, made to touch it at its limit."""

    part: Part
    limit: float | None

    def within(self, box: Box) -> Minorant:
        aversion = self.part.channel.aversion
        kinks = [self.limit / self.part.weight] if self.limit is not None and self.part.link == "identity" else []

        def loss(ends: Ends) -> Floats:
            return self._of(ends.mean if aversion > 0 else ends.low)

        return Minorant(loss, kinks, aversion > 0, True, abs(aversion))

    def expected(self, total: Total, at: Floats) -> float:
        return float(self._of(np.array(total.entropic(self.part.channel.aversion).upper)))

    @property
    def fits_a_grid(self) -> bool:
        return self.part.channel.aversion > 0

    def _of(self, value: Floats) -> Floats:
        if self.limit is None or self.part.link != "identity":
            return self.part.of(value)
        excess = value - self.limit / self.part.weight
        return self.limit + self.part.weight * exponentiated(excess, self.part.channel.aversion)


def _as_loss(problem: Problem, term: Term, weight: float, limit: float | None) -> tuple[Axis, Loss]:
    total, measure = problem.reduction.total(term), term.measure
    if (loss := measure.loss(weight)) is not None:
        return Axis(total.scaled(term.side), term, term.side), loss
    part, unit = measure.part(total), measure.part(replace(total, drawn=np.ones(1), sure=None)).channel.drawn[0]
    part = Part(part.channel if weight > 0 else -part.channel, abs(weight) * part.weight, part.link)
    scale = float(unit * np.sign(weight)) if measure.is_of_total else None
    return Axis(replace(part.channel, aversion=0.0), term, scale), _OfChannel(part, limit)


def _axis_of(axes: list[Axis], new: Axis) -> tuple[int, int]:
    """Its place among the axes, to which it is added unless it is one of them times the side."""
    for (place, axis), side in product(enumerate(axes), (1, -1)):
        pairs = zip(*((*each.arrays, each.terminal) for each in (axis.channel, new.channel)), strict=True)
        if axis.channel.discount == new.channel.discount and all(np.array_equal(side * a, b) for a, b in pairs):
            return place, side
    axes.append(new)
    return len(axes) - 1, 1


def _range(total: Channel, horizon: int | None) -> tuple[float, float]:
    """It holds every total as a recursion adds it up, which rounds otherwise: six steps of 0.1 are below 6 × 0.1."""
    largest = sys.float_info.max
    if horizon is None and total.discount == 1:
        return -largest, largest
    steps = horizon or 1 / (1 - total.discount)
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = steps * np.abs([(each.min(), each.max()) for each in total.arrays]).sum(axis=0)
        sizes += np.abs([total.terminal.min(), total.terminal.max()])
        low, high = (remainder(total, 0, horizon) + RANGE_ROUNDING * sizes * [-1, 1]).tolist()
    return low if low > -largest else -largest, high if high < largest else largest
