"""What a policy that keeps a tally earns, by following its mass forward over states and tallies.

Means and entropic values are exact. A total differs from its tally by the roundings on the way, so the runs that
share a final tally are a group of a `Distribution`, with the exact mean and variance of their totals.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from riskmdp import clock
from riskmdp.arrays import Floats, Offsets, members, offsets, owners
from riskmdp.channels import Channel
from riskmdp.dp.remainder import cancellation, typical_step
from riskmdp.errors import LimitError, PolicyError
from riskmdp.evaluation.mixtures import Groups, with_noise
from riskmdp.evaluation.rest import Rest
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.scatter import Moves, TallyRows, scatter
from riskmdp.kernels.scratch import Scratch
from riskmdp.measures import Bounds, Total
from riskmdp.measures.distribution import Distribution
from riskmdp.model import Process
from riskmdp.model.process import NO_ACTION
from riskmdp.numerics.tolerances import EPSILON, EXACT, NEGLIGIBLE_MASS, SAME_TALLY
from riskmdp.policies.plans import IDLE
from riskmdp.policies.tallies import FAR, Lookup, Tallying, choices_of, whole_steps

_MOST_PLACES = 60_000_000  # of one stage
_MOST_GROUPS = 50_000  # past which those of different states merge
_DUST = 1e-150  # the product of two larger numbers does not underflow

Stores: TypeAlias = tuple[Scratch, Scratch]  # one holds the rows that are read, and the other those that are filled


class TooWideError(LimitError):
    """The tallies of one stage span more than can be held."""


class _Half(NamedTuple):
    """Half of a stage: from states to laws, or from laws to states."""

    moves: Moves
    chance: Floats  # (moves,)
    place: Offsets  # (moves,) the choice or the outcome, in the numbering of `Process.at`
    first: Offsets  # of the rows that it fills
    start: Offsets
    stores: Stores

    def carried(
        self, rows: TallyRows, weight: Floats, error: Floats | None = None, width: float = 0
    ) -> tuple[TallyRows, float]:
        """The rows that it fills, which last until they have been carried on; and what `scatter` clipped."""
        moves, shape = self.moves, (len(rows.moments), int(self.start[-1]))
        store, errors = self.stores[self.stores[0].holds(rows.moments)], weight if error is None else error
        out = TallyRows(self.first, self.start, store.first(math.prod(shape)).reshape(shape))
        order, begin = np.argsort(moves.target, kind="stable"), offsets(np.bincount(moves.target))

        def task(low: int, high: int) -> float:
            return scatter(rows, moves, order[begin[low] : begin[high]], weight, errors, float(width), out)

        return out, sum(spread(task, 0, len(begin) - 1, shape[0] * float((moves.high - moves.low).sum()) / 4))

    def least(self, amounts: Floats) -> Floats:
        """By row that it fills, from amounts by move; 0 for an empty row."""
        found = np.full(len(self.first), np.inf)
        np.minimum.at(found, self.moves.target, amounts)
        return np.where(np.diff(self.start) > 0, found, 0.0)


@dataclass(frozen=True, eq=False)
class Course:
    """A policy on a process, from one start. Amounts are in the money of stage 0."""

    process: Process
    policy: Tallying
    signals: Sequence[Channel]  # one for each column of the policy's meter
    start: Floats
    horizon: int | None  # None needs a discount on every channel
    rest: Callable[[Channel], Rest] | None = None  # what the policy's tail earns, where that is known already
    check: Callable[[], None] = clock.check  # called at each stage: it may raise, to break the work off

    @cached_property
    def stages(self) -> int:
        """Those in which the tally is kept."""
        return min(len(self.policy.lookups), self.horizon or FAR)

    @cached_property
    def uses(self) -> tuple[list[tuple[Offsets, Floats]], Floats]:
        """By stage, the choices in use and their chances, as `Process.at` numbers them; and the states' after those."""
        rows, found = self.first_rows(self.policy.lookups[0]), []
        for _, drawn, half in self._walk():
            if not drawn:
                chance = np.bincount(half.place, _sums(rows, half.moves))
                found.append((np.flatnonzero(chance), chance[chance != 0]))
            rows = half.carried(rows, half.chance)[0]
        return found, np.bincount(owners(rows.start), rows.moments[0], self.process.size).astype(np.float64)

    def mean(self, channel: Channel) -> float:
        (uses, last), total = self.uses, 0.0
        for stage, (choice, chance) in enumerate(uses):
            now, (sure, drawn) = self.process.at(stage), channel.amounts(self.process, stage)
            by_law = np.bincount(now.law[choice], chance)
            outcome, start = members(now.law_start, law := np.flatnonzero(by_law))
            flow = by_law[law].repeat(np.diff(start)) * now.probability[outcome]
            total += channel.discount**stage * float(chance @ sure[choice] + flow @ drawn[outcome])
        return float(total + last[last > 0] @ self._rest(channel).mean[last > 0])

    def entropic(self, channel: Channel) -> Bounds:
        """Bounds on the channel's value, which meet unless its aversion is so steep that some weights underflow."""
        rest = self._rest(channel).certainty
        upper, rounded = self._log_utility(channel, rest, _DUST)
        lower = self._log_utility(channel, rest, 0.0)[0] if rounded else upper
        return Bounds(lower, upper).scaled(1 / channel.aversion)

    def worst(self, total: Channel) -> float:
        """At least the greatest total: that of the worst way through the moves, whatever the tally."""
        high = np.zeros(self.process.size)
        for stage, drawn, half in self._walk():
            amounts = total.discount**stage * total.amounts(self.process, stage)[drawn][half.place]
            high, reached = -half.least(-high[half.moves.source] - amounts), np.diff(half.start) > 0
        return float((high + self._rest(total).high)[reached].max())

    def distribution(self, total: Channel, width: float) -> Distribution:
        """`width` is what one unit of the tally is worth in this total: 0 if it is of another signal."""
        rows, bounded = self.first_rows(self.policy.lookups[0]), True
        low = high = -width * rows.first.astype(np.float64)  # by row: the range of total − width × tally
        same = SAME_TALLY * min(abs(width), typical_step(total))  # a penalty can make the unit vast
        best = worst = np.zeros(self.process.size)  # and that of the total itself, which clipping cannot spoil
        for stage, drawn, half in self._walk(total, width):
            source, amounts = half.moves.source, total.amounts(self.process, stage)[drawn][half.place]
            amounts = total.discount**stage * amounts
            best, worst = half.least(best[source] + amounts), -half.least(-worst[source] - amounts)
            error = amounts - width * half.moves.shift  # it counts from `low`
            lowest, highest = half.least(low[source] + error), -half.least(-high[source] - error)
            error += low[source] - lowest[half.moves.target]
            rows = _widened(rows) if (highest - lowest).max() > same else rows
            following, clipped = half.carried(rows, half.chance, error, width)
            if width and clipped > NEGLIGIBLE_MASS:
                bounded = False
                if len(rows.moments) == 1:
                    following = half.carried(_widened(rows), half.chance, error, width)[0]
            rows, low, high = following, lowest, highest
        rest, (least, most) = self._rest(total), (low, high) if bounded else (best, worst)
        return _grouped(rows, width, low, rest._replace(low=least + rest.low, high=most + rest.high), bounded, total)

    def _log_utility(self, channel: Channel, rest: Floats, dust: float) -> tuple[float, bool]:
        """log E[exp(aversion × total)], where a weight too small to hold becomes `dust`; and whether any was."""
        rows, scale, rounded = self.first_rows(self.policy.lookups[0]), np.zeros(self.process.size), False

        def held(weights: Floats, positive: bool) -> Floats:
            nonlocal rounded
            if (tiny := (weights < _DUST) & (positive | (weights > 0))).any():
                weights[tiny], rounded = dust, True
            return weights

        held(rows.moments, False)
        for stage, drawn, half in self._walk():
            amounts = channel.discount**stage * channel.amounts(self.process, stage)[drawn][half.place]
            mass = _sums(rows, half.moves)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                logs = scale[half.moves.source] + np.log(half.chance) + channel.aversion * amounts
                scale = np.nan_to_num(-half.least(-logs - np.log(mass)), neginf=0.0)
                weight = np.where(mass > 0, np.exp(logs - scale[half.moves.target]), 1.0)
            rows = half.carried(rows, held(weight, True))[0]
            held(rows.moments, False)
        mass = np.bincount(owners(rows.start), rows.moments[0], self.process.size).astype(np.float64)
        logs = (scale + channel.aversion * rest)[mass > 0] + np.log(mass[mass > 0])
        return float(np.logaddexp.reduce(logs, initial=-np.inf)), rounded

    def first_rows(self, lookup: Lookup) -> TallyRows:
        return TallyRows(lookup.low, offsets(np.where(self.start > 0, 1, 0)), self.start[self.start > 0][None].copy())

    def unclipped(self, stage: int, lookup: Lookup, rows: TallyRows, stores: Stores) -> TallyRows:
        """The mass one stage later, under this look-up, if no window follows it."""
        anywhere = np.full(self.process.size, FAR)
        for half in self._halves(stage, lookup, rows, (-anywhere, anywhere), stores):
            rows = half.carried(rows, half.chance)[0]
        return rows

    def _walk(self, total: Channel | None = None, width: float = 0.0) -> Iterator[tuple[int, int, _Half]]:
        """Each half of each stage, with 0 for the sure one and 1 for the drawn.

        The policy is done with the tally after its last look-up and in the sink, so there it is not clipped. For a
        `total`, it then also counts what is paid on being absorbed.
        """
        process, lookups = self.process, self.policy.lookups
        rows, stores = self.first_rows(lookups[0]), (Scratch(), Scratch())
        for stage in range(self.stages):
            self.check()
            low, high = np.full(process.size, -FAR), np.full(process.size, FAR)
            if stage + 1 < self.stages:
                real = slice(process.sink)
                low[real], high[real] = lookups[stage + 1].low[real], lookups[stage + 1].high[real]
            exits = None
            if total is not None and width and process.sink is not None:
                exits = total.terminal * total.discount**stage / width
            for drawn, half in enumerate(self._halves(stage, lookups[stage], rows, (low, high), stores, exits)):
                yield stage, drawn, half
                rows = TallyRows(half.first, half.start, rows.moments)

    def _halves(
        self,
        stage: int,
        lookup: Lookup,
        rows: TallyRows,
        windows: tuple[Offsets, Offsets],
        stores: Stores,
        exits: Floats | None = None,
    ) -> tuple[_Half, _Half]:
        process, meter, now = self.process, self.policy.meter, self.process.at(stage)
        if process.sink is not None:
            lookup = _open_at_the_sink(lookup)
        entry, low, high = lookup.spans(rows.first, _last(rows))
        state, expected = owners(lookup.start)[entry], lookup.sure[entry]
        choice = choices_of(process, stage, state, lookup.action[entry])
        if (choice == IDLE).any() or (high - low + 1).sum() < rows.start[-1]:
            raise PolicyError(f"At stage {stage}, the policy can reach a state where it has no valid action.")
        shift, (sure, drawn) = meter.sure_step(stage, expected), meter.amounts(process, self.signals, stage)
        if exits is not None:
            shift += whole_steps(exits[state] + 0.5) * (process.action[choice] == NO_ACTION)
        choice -= now.first
        # On another model than its own, the policy may take part of a sure amount for a drawn one.
        surplus, kind = np.unique(sure[choice] - expected, return_inverse=True)
        group, target = np.unique(now.law[choice].astype(np.int64) * len(surplus) + kind, return_inverse=True)
        anywhere = np.full(len(group), FAR)
        deciding = _half(
            Moves(state, low, high, target, shift), np.ones(len(state)), choice, (-anywhere, anywhere), stores
        )

        outcome, start = members(now.law_start, group // len(surplus))
        source, last = owners(start), deciding.first + np.diff(deciding.start) - 1
        shift = meter.drawn_step(stage, drawn[outcome] + surplus[group % len(surplus)][source])
        moves = Moves(source, deciding.first[source], last[source], now.next_state[outcome].astype(np.int64), shift)
        return deciding, _half(moves, now.probability[outcome], outcome, windows, stores)

    def _rest(self, channel: Channel) -> Rest:
        if self.stages == self.horizon:
            return Rest.sure(channel.discount**self.stages * channel.terminal_at(self.stages))
        if self.rest:
            return self.rest(channel)
        if (self.policy.tail_choices(self.process, self.stages) == IDLE).any():
            raise PolicyError(f"The policy has no action for some state at stage {self.stages}.")
        return Rest.of(
            self.process, channel, lambda t: self.policy.tail_choices(self.process, t), self.stages, self.horizon
        )


@dataclass(eq=False)
class TallyTotal(Total):
    """The `Total` of a channel along a course."""

    course: Course
    channel: Channel
    width: float  # what one unit of the tally is worth in it; 0 if the tally is of something else

    @cached_property
    def distribution(self) -> Distribution:
        return self.course.distribution(self.channel, self.width)

    @cached_property
    def mean(self) -> Bounds:
        return Bounds(*[self.course.mean(self.channel)] * 2)

    def entropic(self, aversion: float) -> Bounds:
        if not aversion:
            return self.mean
        if aversion == math.inf:
            return Bounds(float(self.distribution.totals.max()), self.course.worst(self.channel))
        lower, upper = self.course.entropic(replace(self.channel, aversion=aversion))
        if (rounding := 4 * EPSILON * (self.course.stages + 1) / abs(aversion)) <= EXACT / 10 * abs(upper):
            return Bounds(lower, upper)
        # The logarithm has lost digits, so the aversion is slight. Hoeffding's lemma then leaves little room.
        span = self.course.worst(self.channel) + self.course.worst(-self.channel)
        near = sorted([self.mean.lower, self.mean.lower + aversion * span * span / 8])
        return Bounds(max(lower - rounding, near[0]), min(upper + rounding, near[1]))


def clipped_to(rows: TallyRows, windows: tuple[Offsets, Offsets], stores: Stores) -> TallyRows:
    """The same mass, with each state's tallies clipped to its window."""
    row = np.flatnonzero(np.diff(rows.start))
    stay = Moves(row, rows.first[row], _last(rows)[row], row, np.zeros(len(row), np.int64))
    return _half(stay, np.ones(len(row)), row, windows, stores).carried(rows, np.ones(len(row)))[0]


def _half(moves: Moves, chance: Floats, place: Offsets, windows: tuple[Offsets, Offsets], stores: Stores) -> _Half:
    """Each row that it fills spans what arrives, within the row's window."""
    least, most = np.full(len(windows[0]), FAR), np.full(len(windows[0]), -FAR)
    np.minimum.at(least, moves.target, moves.low + moves.shift)
    np.maximum.at(most, moves.target, moves.high + moves.shift)
    reached = least <= most
    least, most = (np.where(reached, np.clip(each, *windows), 0) for each in (least, most))
    counts = (most - least + 1) * reached
    if counts.sum(dtype=np.float64) > _MOST_PLACES:
        raise TooWideError(f"This policy's tallies span more than {_MOST_PLACES:,} values at one stage.")
    return _Half(moves, chance, place, least, offsets(counts), stores)


def _open_at_the_sink(lookup: Lookup) -> Lookup:
    """The sink is the last state. It gets one entry, for any tally."""
    kept = slice(lookup.start[-2])
    until, sure = np.append(lookup.until[kept], FAR), np.append(lookup.sure[kept], 0.0)
    action = np.append(lookup.action[kept], np.int32(NO_ACTION))
    return Lookup(lookup.low, lookup.high, np.append(lookup.start[:-1], len(until)), until, action, sure)


def _last(rows: TallyRows) -> Offsets:
    return rows.first + np.diff(rows.start) - 1


def _tallies(rows: TallyRows) -> Offsets:
    return np.repeat(rows.first - rows.start[:-1], np.diff(rows.start)) + np.arange(rows.start[-1])


def _sums(rows: TallyRows, moves: Moves) -> Floats:
    """By move, the mass that it takes. Moves take whole rows, or ranges that follow one another."""
    begin = rows.start[moves.source] + moves.low - rows.first[moves.source]
    fresh = np.append(True, begin[1:] != begin[:-1])
    return np.asarray(np.add.reduceat(rows.moments[0], begin[fresh])[np.cumsum(fresh) - 1])


def _widened(rows: TallyRows) -> TallyRows:
    return rows if len(rows.moments) > 1 else rows._replace(moments=np.pad(rows.moments, ((0, 2), (0, 0))))


def _grouped(rows: TallyRows, width: float, base: Floats, rest: Rest, bounded: bool, total: Channel) -> Distribution:
    """Each state and tally is a group. `base` is what its errors count from.

    `rest` has its whole range: as a distance from the tally's level if that is `bounded`, and otherwise as it is.
    """
    live = rows.moments[0] > 0
    state, tally, (mass, once, twice) = owners(rows.start)[live], _tallies(rows)[live], _widened(rows).moments[:, live]
    error, level = once / mass, width * tally
    variance = np.maximum(twice / mass * (1 + 8 * EPSILON) - error**2, 0) + rest.variance[state]
    lows, highs = (level * bounded + each[state] for each in (rest.low, rest.high))
    means = np.clip(level + base[state] + error + rest.mean[state], lows, highs)
    groups = Groups(mass, means, variance, lows, highs)
    if width and len(mass) > _MOST_GROUPS:
        groups = groups.merged(pd.factorize(np.rint(4 * means / width))[0])
    return with_noise(groups.distribution(cancellation(total)), total)
