"""One criterion under one limit: the optimum over all policies."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from riskmdp.criteria.program import Program, allowance, relative_gap
from riskmdp.kernels.geometry import PricedPoint, chord_price, corner, log_rise, mix
from riskmdp.numerics.tolerances import FLOOR, FRONTIER_ROUNDING, LARGEST, UNSEEN_VERTEX
from riskmdp.reductions.truncation import Truncation, truncated_length
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.method import Answer
from riskmdp.solvers.oracles.frontier.envelope import Envelope, Plane, Resolution
from riskmdp.solvers.oracles.frontier.price_density import price_density
from riskmdp.solvers.program_method import ProgramMethod
from riskmdp.text import option

_LEAST_LOG_WEIGHT = math.log(1e-290)
_MOST_PASSES = 16
_LEAST_PROBES = 400  # of each frontier, over all passes: with fewer, the price ladder does better
_UNKNOWN_STAGES = 200  # stages, without a horizon
_MUCH_FINER = 1e-4
_FIRST_PASS = 2e7  # outcome visits that are made for a feasible policy, even with no time left
_OUT_OF_WORK = "The recursion reached its limit of work, which riskmdp.methods.FrontierRecursion raises in Python."


class Reading(NamedTuple):
    """An envelope at one level of x: a mixture of the points a and b."""

    envelope: Envelope
    a: PricedPoint
    b: PricedPoint
    log_weights: tuple[float, float]
    y: float
    x: float


@dataclass(frozen=True)
class FrontierRecursion(ProgramMethod):
    """Brackets the frontier between an inner and an outer polygon, and refines both until the gap closes.

    `work` caps the outcome visits of all passes together, where one that needs an exponential counts again.
    `vertices` caps the size of one pass.

    >>> method = rm.methods.FrontierRecursion(work=1e10)
    """

    work: float = 2e9
    vertices: int = 30_000_000

    name = "frontier"

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        if reason := outside_the_plane(program):
            return reason
        if program.constraints[0].parts[0].level(program.limits[0]) == -math.inf:
            return "the limit asks for a certainty, where the frontier has no slope"
        if any(float(x.min()) * (program.horizon or 1) < -LARGEST for each in program.channels for x in each.arrays):
            return "its gains can pass the largest double"
        needed = _LEAST_PROBES * outcomes_that_count(program)
        if needed > max(self.work, FrontierRecursion.work):
            return f"it would need about {needed:.1e} outcome visits, which is past its limit of work"
        return None if policy == "history" else f"its policy has memory, so it needs {option('policy', 'history')}"

    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Answer:
        plane, target = Plane(program.process, program.channels[0], program.channels[1], truncation), Target(program)
        inner, outer = (
            plane.envelope(
                Resolution(), outer=side, give_up=lambda work, _: work > _FIRST_PASS and bracket.should_stop()
            )
            for side in (False, True)
        )
        if inner is None or outer is None:
            return Answer(None, message="The first pass had not yet been made.")
        if (refusal := target.out_of_reach(inner, outer)) is not None:
            return refusal
        own = bracket.child("both", floor=program.objective.floor)
        reason = self._refine(target, target.policy_on(inner), target.bound_on(outer), own)
        return target.answer(own.incumbent, own.bound, bracket.tolerance, reason)

    def _refine(self, target: "Target", above: Reading, below: Reading, bracket: Bracket) -> str:
        """Make finer passes. Returns why they ended, for a gap that is still open."""
        plane, resolution, left = above.envelope.plane, Resolution(), self.work

        def give_up(work: int, vertices: int) -> bool:
            return bracket.should_stop() or work > left or vertices > self.vertices

        bracket.offer(target.objective.of(above.y), above)
        for _ in range(_MOST_PASSES):
            bracket.prove(target.objective.of(below.y))
            if target.gap(bracket.value, bracket.bound) <= 0.9 * bracket.tolerance:
                break
            work = above.envelope.work + below.envelope.work
            left -= work
            room = min(left / work, 0.8 * self.vertices / above.envelope.vertices)
            resolution = replace(target.refined(resolution, above, below, bracket.tolerance, room), work=0.45 * left)
            if finer := room > 2 and plane.envelope(resolution, outer=False, give_up=give_up):
                above = target.policy_on(finer)
                bracket.offer(target.objective.of(above.y), above)
            if not (finer := finer and plane.envelope(resolution, outer=True, give_up=give_up)):
                return "More time would narrow the gap." if bracket.cut_short else _OUT_OF_WORK
            below = target.bound_on(finer)
        return "More passes would not close the gap: the tolerance is finer than rounding."


def outside_the_plane(program: Program) -> str | None:
    if len(program.constraints) != 1 or len(program.channels) != 2:
        return "it takes one criterion under one constraint, with no sum that has a product in it"
    return None


def outcomes_that_count(program: Program) -> float:
    """About how many there are, over the stages that the discount leaves."""
    stages = min(program.horizon or _UNKNOWN_STAGES, truncated_length(program, 1e-7))
    return stages * program.process.rows / (len(program.process.stages) + 1)


class Target:
    """The objective and the limit, read off envelopes."""

    def __init__(self, program: Program) -> None:
        (self.objective,), (goal,), (limit,) = program.objective.parts, program.constraints, program.limits
        (self.limited,), self._floor = goal.parts, program.objective.floor
        self._ky, self._kx = float(self.objective.channel.aversion), float(self.limited.channel.aversion)
        spare, channel = allowance(limit, goal.floor), self.limited.channel
        self._level, self._usable, self._allowed = (
            float(self.limited.level(limit + share * spare)) for share in (0, 0.5, 1)
        )
        # Totals of one sign have a relative rounding error. Others can cancel, and leave an absolute one.
        cancels = min(channel.step.min(), channel.terminal.min()) < 0 < max(channel.step.max(), channel.terminal.max())
        self._noise = FRONTIER_ROUNDING * (
            min(abs(self._level), 1e300) + 0.1 * cancels * goal.floor / FLOOR / self.limited.weight
        )

    def gap(self, value: float, bound: float) -> float:
        """Between two values of the objective."""
        return relative_gap(value, bound, self._floor) if bound < value else 0.0

    def out_of_reach(self, inner: Envelope, outer: Envelope) -> Answer | None:
        """The answer, if no policy on the inner envelope meets the limit."""
        safest, least = inner.at(math.inf), outer.at(math.inf)
        if safest.x <= self._allowed:
            return None
        nearest = [self.limited.of(safest.x)]
        if least.x > self._allowed:
            message = "No policy meets the limit. The level shown is the nearest that any can reach."
            return Answer(None, message=message, infeasible=True, nearest=nearest)
        message = "The limit is so near the best level that can be reached that it was neither met nor ruled out."
        return Answer(None, self.objective.of(self.bound_on(outer).y), message, nearest=nearest)

    def policy_on(self, inner: Envelope) -> Reading:
        """The best mixture that meets the limit. A vertex that is on the limit is taken alone."""
        snap = max(min(self._level + self._noise, self._usable), inner.at(math.inf).x)
        a, b = inner.bracket(snap, self._least_error(inner))
        safety = max(self._noise - (self._usable - self._level), 0) if math.isfinite(self._level) else 0
        return self._along(inner, a, b, b.x if b.x >= self._level - self._noise else self._level - safety)

    def bound_on(self, outer: Envelope) -> Reading:
        level = max(self._level, outer.at(math.inf).x) + self._noise
        a, b = outer.bracket(level, self._least_error(outer))
        y, x = corner(a, b, self._ky, self._kx)[:2]
        reading = (
            self._along(outer, a, PricedPoint(b.price, y, x), level)
            if x <= level
            else self._along(outer, PricedPoint(a.price, y, x), b, level)
        )
        return reading._replace(y=reading.y - FRONTIER_ROUNDING * abs(reading.y))

    def refined(self, last: Resolution, above: Reading, below: Reading, tolerance: float, room: float) -> Resolution:
        """The next pass, which may take `room` times the work of the last.

        The gap falls as the error does, and the work rises as the error's inverse square root.
        """
        shortfall, affordable = max(above.y - below.y, 1e-290), (2 / max(room, 2)) ** 2
        sloped = [(each, price) for each in (above, below) if (price := self._price(each)) is not None]
        # On a long edge the local rate of exchange can be off by many orders, so take the plain slope.
        exchange = max((math.log(x.b.y - x.a.y) - math.log(x.a.x - x.b.x) for x, _ in sloped), default=math.inf)
        first = shortfall * max(0.03 / min(len(above.envelope.stages), 10), 4 * affordable)
        if first < last.fine * _MUCH_FINER:  # the last pass was blind, or its shortfall was a vast penalty
            return Resolution(first, first, log_exchange=exchange)
        affordable /= 10 if last.density is None and sloped else 1  # what a density saves
        gap = self.gap(self.objective.of(above.y), self.objective.of(below.y))
        fine = max(last.fine * max(0.6 * tolerance / max(gap, 1.2 * tolerance), 0.02, affordable), 1e-300)
        if not sloped:
            return Resolution(fine, fine)
        margin = 0.2 + 0.2 * shortfall * (abs(self._ky) + abs(self._kx) * math.exp(min(-exchange, 50)))
        starts = [(above.envelope, sloped[0][1]), (below.envelope, sloped[-1][1])]
        return Resolution(fine, 300 * fine, price_density(starts, margin), exchange)

    def answer(self, ideal: Reading, bound: float, tolerance: float, reason: str) -> Answer:
        """Round the mixture's weights, toward the safe point, to numbers that a double holds."""
        a, b, (log_a, log_b) = ideal.a, ideal.b, ideal.log_weights
        log_a, log_b = log_a if log_a > _LEAST_LOG_WEIGHT else -math.inf, max(log_b, _LEAST_LOG_WEIGHT)
        y, x = mix(a.y, b.y, log_a, log_b, self._ky), mix(a.x, b.x, log_a, log_b, self._kx)
        used = [(point.price, math.exp(weight)) for point, weight in ((a, log_a), (b, log_b)) if weight > -math.inf]
        if self.gap(value := self.objective.of(y), bound) <= tolerance:
            reason = "No policy of any kind that meets the limit does better, to the tolerance."
        elif self.gap(value, self.objective.of(ideal.y)) > 0.1 * tolerance:
            reason = "The optimum needs a probability too small for a double, so no stored policy attains it."
        plan = ideal.envelope.plan([price for price, _ in used], [weight for _, weight in used])
        return Answer(plan, bound, reason, [self.price(ideal)], guarantees=[value, self.limited.of(x)])

    def price(self, reading: Reading) -> float:
        """The fall in the objective for each unit of slack in the limit."""
        slopes = self.objective.log_slope(reading.y) - self.limited.log_slope(reading.x)
        return math.exp(min(self._log_exchange(reading) + slopes, 709))

    def _along(self, envelope: Envelope, a: PricedPoint, b: PricedPoint, x: float) -> Reading:
        """The mixture of a and b that has this x, or b if it has no more."""
        if not b.x < x < a.x:
            return Reading(envelope, a, b, (-math.inf, 0.0), b.y, b.x)
        k, whole = self._kx, log_rise(0.0, a.x - b.x, -abs(self._kx))
        # From differences alone, since each logarithm of a vast value would round the weights away.
        weights = (
            max(k, 0) * (x - a.x) + log_rise(0.0, x - b.x, -abs(k)) - whole,
            min(k, 0) * (x - b.x) + log_rise(0.0, a.x - x, -abs(k)) - whole,
        )
        return Reading(envelope, a, b, weights, mix(a.y, b.y, *weights, self._ky), x)

    def _price(self, reading: Reading) -> float | None:
        a, b = reading.a, reading.b
        return chord_price(a.y, a.x, b.y, b.x, self._ky, self._kx) if a.y < b.y and b.x < a.x else None

    def _log_exchange(self, reading: Reading) -> float:
        """The logarithm of the fall in y for each unit rise of x."""
        price = self._price(reading)
        return -math.inf if price is None else price + self._kx * reading.x - self._ky * reading.y

    def _least_error(self, envelope: Envelope) -> float:
        return UNSEEN_VERTEX * abs(envelope.at(-math.inf).y) + 1e-300
