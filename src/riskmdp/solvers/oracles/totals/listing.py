"""The recursion on a graph with a node for each state and set of totals. It takes any number of totals and any loss.

It is exact where equal totals are few enough to list. Otherwise near ones share a node, whose range the bound
allows for, and the error is of first order. So for one total the grid does better, once the graph is not small.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.evaluation.mixtures import ListedTotal
from riskmdp.kernels.batches import back_up_many
from riskmdp.kernels.compiling import spread
from riskmdp.measures import Total
from riskmdp.measures.losses import Ends, Minorant
from riskmdp.numerics.tolerances import LARGEST, SUM_ROUNDING
from riskmdp.policies import Controller, Policy
from riskmdp.policies.plans import IDLE, Nodes, Plan, side_by_side
from riskmdp.reductions.blend import Blend
from riskmdp.reductions.unfolding import Arrows, Memories, advance, arrows_from, first_memories, merged
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.totals.oracle import Candidate, Oracle, Priced, Room, TooLargeError
from riskmdp.solvers.oracles.totals.outlook import Onward, Outlook

_BATCH = 64  # sets of thresholds in one pass
_WORK_OF_AN_ARROW, _WORK_OF_A_STAGE = 10, 1e5  # against a grid's visit, which streams


@dataclass(eq=False)
class Listing(Oracle):
    widths: Sequence[float]  # by axis; 0 keeps every total apart
    memories: list[Memories] = field(init=False)  # by stage, and after the last
    arrows: list[Arrows] = field(init=False)
    size: int = field(init=False)  # its outcomes, over all stages

    def __post_init__(self) -> None:
        """It raises `TooLargeError` as soon as the stages left, at the size of the latest, would pass the room."""
        blend, totals = self.blend, [axis.channel for axis in self.blend.axes]
        whole = blend.horizon if not any(self.widths) else None
        stages = whole or self.outlook.cut(range(len(totals)), self.widths)
        self.memories, self.arrows, self.size = [first_memories(blend.start, len(totals))], [], 0
        for stage in range(stages):
            self.bracket.carry_on()
            count = arrows_from(blend.process, stage, self.memories[-1].state)
            if self.size + (stages - stage) * count > self.room.cells / 2:
                raise TooLargeError
            arrows, following = advance(
                blend.process, stage, totals, self.memories[-1], partial(merged, widths=self.widths)
            )
            self.memories.append(following)
            self.arrows.append(arrows)
            self.size += count

    @classmethod
    def coarse(cls, outlook: Outlook, room: Room, bracket: Bracket, share: float) -> "Listing":
        """With cells that are this share of each total's usual spread."""
        return cls(outlook, room, bracket, [share * scale for _, scale in outlook.usual])

    def finer(self, shrink: float) -> "Listing | None":
        growth = (self.room.cells / 2.5 / self.size) ** (1 / len(self.widths))
        if not any(self.widths) or growth < 1.3 or self.widths[0] < 1e-13 * self.outlook.usual[0][1]:
            return None
        return replace(self, widths=[width / min(max(1 / shrink, 2), 4, growth) for width in self.widths])

    def totals(self, axis: int) -> Floats | None:
        return None if any(self.widths) else self._totals[axis]

    def least_at(self, weights: Floats, points: Floats) -> Floats:
        batch = int(np.clip(self.room.cells / 40 / max(len(each.state) for each in self.memories), 1, _BATCH))

        def task(low: int, high: int) -> list[Floats]:
            batches = (points[first : min(first + batch, high)] for first in range(low, high, batch))
            return [self._bounds(weights, [*map(self.at, some)])[0] for some in batches]

        self.work += len(points) * self.size + _WORK_OF_A_STAGE * len(self.arrows)  # the same for any number of threads
        pieces = spread(task, 0, len(points), len(points) * min(self.size, 3000))
        return np.concatenate([each for piece in pieces for each in piece])

    def drift(self, axis: int) -> float:
        return float(np.max(self._ends[axis].high - self._ends[axis].low)) if any(self.widths) else 0.0

    def describe(self) -> str:
        if any(self.widths):
            return "Near totals were merged, and the bound allows for that."
        return "Every total that can occur was listed, so the recursion on them is exact."

    def least(self, weights: Floats, minorants: Sequence[Minorant]) -> float:
        self._count(1)
        return float(self._bounds(weights, [minorants])[0][0])

    def price(self, weights: Floats, thresholds: Floats) -> Priced:
        minorants = self.at(thresholds)
        ((least,), picks), tail = self._bounds(weights, [minorants]), self.tail(weights, minorants)
        self._count(1 + any(self.widths) * (1 + self.blend.jumps))
        if not any(self.widths):
            return Priced([self._candidate(picks, tail)], float(least))
        shares = (0.0, 1.0) if self.blend.jumps else (0.5,)  # a jump may lie on either side of a node's totals
        aimed = (self._pass(weights, [self.aimed(weights, minorants, tail, share)])[1] for share in shares)
        return Priced([self._candidate(each, tail) for each in aimed], float(least))

    def mixture(self, candidates: Sequence[Candidate], weights: Floats) -> Policy:
        """From a state where the problem does not start, it follows the best mean."""
        blend, process, neutral = self.blend, self.blend.process, self.outlook.neutral[0]
        graphs = [each.policy() for each in candidates if callable(each.policy)]
        stages, first = side_by_side([*graphs, _nodes_of(blend, neutral)])
        roots = np.tile(first[-1] + np.arange(process.size, dtype=np.int32), (len(weights), 1))
        roots[:, blend.start > 0] = first[:-1, None] + np.arange(np.count_nonzero(blend.start))
        return Controller.of(blend.problem.reduction, Plan(stages, roots, weights, blend.columns).pruned(process))

    def tail(self, weights: Floats, minorants: Sequence[Minorant]) -> Onward:
        """What a policy follows after the last stage: the best mean, with each loss at its steepest."""
        slopes = self.outlook.slopes(weights, minorants, self.widths) if any(self.widths) else ()
        return self.outlook.onward_for(self.outlook.additive(weights, slopes), len(self.arrows))

    def aimed(self, weights: Floats, minorants: Sequence[Minorant], tail: Onward, share: float) -> Floats:
        """By last node, what a policy expects: each total lies this share of the way through its range."""
        outlook, last, ends = self.outlook, self.memories[-1], []
        for axis, (low, high) in enumerate(zip(last.low, last.high, strict=True)):
            rest = outlook.rest(outlook.total(axis, 1), tail)
            with np.errstate(invalid="ignore"):
                total = np.fmax(low, low + share * (high - low))  # both may have overflowed
                total += {0.0: rest.low, 1.0: rest.high}.get(share, rest.mean)[last.state]
            ends.append(Ends(total, total, total))
        after = (weight * outlook.rest(mean, tail).mean for weight, mean in outlook.additive(weights))
        return self._losses(weights, minorants, ends) + sum(after, np.zeros(self.blend.process.size))[last.state]

    def q_values(self, weights: Floats, stage: int, following: Floats) -> Floats:
        """By pair of the stage, from the values of the next stage's nodes."""
        arrows, additive = self.arrows[stage], self.outlook.additive(weights)
        values: Floats = arrows.transition @ following
        with np.errstate(invalid="ignore", over="ignore"):
            return values + self.outlook.stage_costs(additive, stage)[arrows.choice] if additive else values

    def _bounds(self, weights: Floats, sets: Sequence[Sequence[Minorant]]) -> tuple[Floats, list[Offsets]]:
        """For each set of minorants."""
        after = self.outlook.onward_for(self.outlook.additive(weights), len(self.arrows)).least
        after = self._lowered(after)[self.memories[-1].state]
        return self._pass(weights, [self._losses(weights, minorants, self._ends) + after for minorants in sets])

    def _losses(self, weights: Floats, minorants: Sequence[Minorant], ends: Sequence[Ends]) -> Floats:
        losses = np.zeros(len(self.memories[-1].state))
        for risk, minorant in zip(self.blend.risks, minorants, strict=True):
            if weights[risk.row]:
                with np.errstate(invalid="ignore", over="ignore"):
                    losses += self._lowered(weights[risk.row] * self.blend.loss(risk, minorant, ends[risk.axis]))
        return np.nan_to_num(losses, nan=-np.inf, posinf=LARGEST, neginf=-np.inf)

    def _pass(self, weights: Floats, lasts: Sequence[Floats]) -> tuple[Floats, list[Offsets]]:
        """The least mean of the stage costs and each of these values, which are by last node.

        Also by stage and node, the pair that attains it for the first.
        """
        values, additive, picks = np.column_stack(lasts), self.outlook.additive(weights), []
        for stage, (pairs, choice, moves) in reversed(list(enumerate(self.arrows))):
            self.bracket.carry_on()
            costs = (
                self._lowered(self.outlook.stage_costs(additive, stage))[choice] if additive else np.zeros(len(choice))
            )
            rows = moves.indptr, moves.indices, moves.data
            values, best = back_up_many(pairs, costs, *rows, values, self._favourites[stage], 2 * self._rounding)
            picks.append(best)
        with np.errstate(invalid="ignore", over="ignore"):
            least = self.blend.start[self.blend.start > 0] @ values
        return np.where(np.isnan(least), -np.inf, least), picks[::-1]

    def _count(self, passes: int) -> None:
        self.work += passes * (_WORK_OF_AN_ARROW * self.size + _WORK_OF_A_STAGE * len(self.arrows))

    def _lowered(self, terms: Floats) -> Floats:
        """Each term gives up its own rounding before the pass, so a policy pays only for those on its own runs."""
        return np.asarray(terms * (1 - self._rounding * np.sign(terms)))

    @property
    def _rounding(self) -> float:
        return SUM_ROUNDING * (len(self.arrows) + 1)

    def _candidate(self, picks: Sequence[Offsets], tail: Onward) -> Candidate:
        blend, outlook, last = self.blend, self.outlook, self.memories[-1]
        mass, uses = blend.start[blend.start > 0], []
        for arrows, pick in zip(self.arrows, picks, strict=True):
            chance, mass = np.bincount(arrows.choice[pick], mass).astype(np.float64), arrows.pushed(pick, mass)
            uses.append((np.flatnonzero(chance), chance[chance > 0]))
        live, means = np.flatnonzero(mass), np.zeros(len(blend.floors))
        for row, mean in blend.means:
            means[row] += sum(
                chance @ outlook.stage_costs([(1.0, mean)], t)[choice] for t, (choice, chance) in enumerate(uses)
            )
            means[row] += mass[live] @ outlook.rest(mean, tail).mean[last.state[live]]
        chosen, chances = [pick.astype(np.int32) for pick in picks], mass[live]

        def graph() -> list[Nodes]:
            return [*self._nodes(chosen), *_nodes_of(blend, tail)]

        def total_of(axis: int, side: int) -> Total:
            total = outlook.total(axis, side)
            if not any(self.widths):
                return ListedTotal(chances, side * self._ends[axis].mean[live], total)
            roots = np.maximum(np.cumsum(blend.start > 0, dtype=np.int32) - 1, 0)[None]
            return outlook.on_chain(Plan(graph(), roots, np.ones(1)).chain(blend.process), total)

        return Candidate(means, total_of, lambda: uses, graph)

    def _nodes(self, picks: Sequence[Indices]) -> Iterator[Nodes]:
        """The last stage leads to the states themselves."""
        for stage, (nodes, arrows, pick) in enumerate(zip(self.memories, self.arrows, picks, strict=False)):
            successor = arrows.successors(pick)
            successor = self.memories[-1].state[successor] if stage + 1 == len(picks) else successor
            first = self.blend.process.choices(stage)[0]
            yield Nodes(nodes.state, first + arrows.choice[pick], successor.astype(np.int32))

    @cached_property
    def _favourites(self) -> list[Offsets]:
        """By stage and node, the pair with the best mean."""
        process, neutral = self.blend.process, self.outlook.neutral[0]
        return [
            arrows.start[:-1] + (neutral.at(stage) - process.choices(stage)[:-1])[nodes.state]
            for stage, (nodes, arrows) in enumerate(zip(self.memories, self.arrows, strict=False))
        ]

    @cached_property
    def _ends(self) -> list[Ends]:
        """By axis, then last node."""
        last, found = self.memories[-1], []
        for axis, (low, high) in enumerate(zip(last.low, last.high, strict=True)):
            rest = Ends(*(each[last.state] for each in self.outlook.ends(axis, len(self.arrows))))
            with np.errstate(invalid="ignore", over="ignore"):
                found.append(Ends(low + rest.low, low + rest.mean, high + rest.high))
        return found

    @cached_property
    def _totals(self) -> list[Floats]:
        return [np.unique(self.blend.tidied(axis, ends.mean)) for axis, ends in enumerate(self._ends)]


def _nodes_of(blend: Blend, policy: Onward) -> list[Nodes]:
    ends = [np.full(blend.process.size, IDLE)] * (blend.horizon is not None)
    return [Nodes.taking(blend.process, choice) for choice in (*policy.choices, *ends)]
