"""The local search for a good look-up table: descents from a few starts, then perturbations of the incumbent."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Goal
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup, greedy
from riskmdp.numerics.tolerances import BOUNDLESS, FLOOR, PROMISING
from riskmdp.policies import Rule
from riskmdp.policies.plans import IDLE, Plan
from riskmdp.reductions.truncation import Truncation, truncated_length
from riskmdp.solvers.markov.descent import Descent, Snapshot
from riskmdp.solvers.method import Answer

_SOFT, FIRM = 1.0, 30.0  # penalties
_WIDEST = 10.0  # a goal's unit, against the total of its typical steps
_GLANCE = 1e-9  # the weight of the other channels: too little to matter, but for ties and for vast penalties


class LocalSearch:
    """Its incumbent is the bracket's. Until there is one, the first table that it settled on stands in."""

    def __init__(self, descent: Descent) -> None:
        """It starts from the tables that are best for each channel, which show the range of each goal."""
        self.descent, self.bracket = descent, descent.bracket
        self._random = np.random.default_rng(self.bracket.seed)
        self._coins = self.bracket.policy != "deterministic"
        self._settled: Snapshot | None = None  # the incumbent, with the prices from before the penalty stiffened
        self._price = descent.price.copy()  # and those from after
        self._starts: list[Sequence[Offsets]] = []
        excesses = []
        for choices in _best_for_each(descent.program, descent.truncation):
            descent.take(choices)
            self._starts.insert(0, choices)
            excesses.append(descent.excess())
            if self.bracket.incumbent and self.bracket.should_stop():
                break
        self._excesses = np.transpose(excesses)
        self._least = descent.goals()[0]
        self.calibrate(self._least)

    def calibrate(self, bound: float) -> None:
        """Take each goal's unit from its range. A `bound` on the objective shows how much of that the limits need."""
        descent, needed = self.descent, [bound - self._least, *np.abs(self._excesses[1:].min(axis=1))]
        ranges = zip(descent.program.goals, self._excesses, needed, strict=True)
        descent.calibrate(np.array([_unit(*each, descent.truncation.stage) for each in ranges]))

    def descend(self, prices: Sequence[float | None] | None) -> None:
        """From the table that the descent holds, and these prices, in the goals' own units."""
        descent = self.descent
        exchange = descent.exchange(descent.table.totals)
        descent.price[1:] = 1.0 if prices is None else np.clip([price or 0 for price in prices] / exchange, 0, 1e6)
        descent.descend(_stiffening(_SOFT, 20))
        self._settle()

    def descend_from(self, ideal: Answer, work: float) -> None:
        """From the optimum over all policies, and its prices."""
        program, rules = self.descent.program, ideal.policy
        if isinstance(rules, Plan | Sequence) and not self._may_end(work):
            self.descent.follow(_without_memory(program, rules, self._starts[-1]) if isinstance(rules, Plan) else rules)
            self.descend(ideal.prices)

    def descend_from_starts(self, prices: Sequence[float | None] | None, work: float) -> None:
        for choices in self._starts:
            if self._may_end(work):
                return
            self.descent.take(choices)
            self.descend(prices)

    def perturb(self, times: int, work: float) -> None:
        """Pin a few weighty decisions of the incumbent to other actions, descend, release them, and descend."""
        descent, everywhere = self.descent, self.descent.free
        if self._settled is None or self._is_finished(work):
            return
        descent.restore(self._settled)
        descent.free, odds = everywhere[: truncated_length(descent.program, 0.03)], None
        for _ in range(times):
            if self._is_finished(work):
                break
            if odds is None:
                odds, standing = self._odds(self._settled).cumsum(), descent.excess(self._settled.totals)[0]
                if not odds[-1]:
                    break
            self._pin(self._settled, odds)
            soft = _SOFT * 10 ** self._random.uniform(-1, 1)
            descent.descend([soft] * 3)
            descent.free[:] = True
            estimate = descent.descend(_stiffening(soft, 5))
            if estimate < standing - PROMISING and self._settle():
                odds = None
        descent.free = everywhere
        descent.restore(self._settled)
        self._settle()

    def prices(self) -> list[float] | None:
        """Those of the incumbent, a local optimum, in the goals' own units."""
        if self._settled is None:
            return None
        return list(np.minimum(self._price[1:], 1e30) * self.descent.exchange(self._settled.totals))

    def _is_finished(self, work: float) -> bool:
        return self.bracket.closed or self.descent.work > work or self.bracket.should_stop()

    def _may_end(self, work: float) -> bool:
        """Until a descent has met the limits, more are made whatever the work."""
        return self._is_finished(math.inf if self._settled is None or self.bracket.incumbent is None else work)

    def _settle(self) -> bool:
        """Bring the present table within its limits. Returns whether the incumbent has changed."""
        descent = self.descent
        descent.descend([FIRM] * 5)
        price, descent.coins = descent.price.copy(), self._coins
        descent.settle(FIRM)
        descent.coins = True
        best = self.bracket.incumbent or descent.snapshot()
        if self._settled is not None and best.chance is self._settled.chance:
            return False
        self._settled, self._price = replace(best, price=price), descent.price.copy() if self._coins else price
        return True

    def _pin(self, table: Snapshot, odds: Floats) -> None:
        """`odds` are summed along the rows of `chance`, one after another."""
        descent, process = self.descent, self.descent.program.process
        chance, descent.price[:] = table.chance[: len(descent.free)].copy(), table.price
        for place in odds.searchsorted(odds[-1] * self._random.random(self._random.integers(1, 4)), "right").tolist():
            stage, choice = divmod(place, chance.shape[1])
            choices = process.choices(stage)
            state = process.owner[choices[0] + choice]
            chance[stage, slice(*(choices[state : state + 2] - choices[0]))] = 0
            chance[stage, choice], descent.free[stage, state] = 1, False
        descent.load(chance)

    def _odds(self, table: Snapshot) -> Floats:
        """Like `chance`: favours actions not in use that lose little, in states that weigh much."""
        descent, process, depth = self.descent, self.descent.program.process, len(self.descent.free)
        odds, regret = np.zeros((2, depth, table.chance.shape[1]))
        descent.restore(table)
        descent.descend([FIRM], regret)
        log_mass = descent.table.log_mass[:, :depth]
        with np.errstate(invalid="ignore"):
            weight = np.nan_to_num(np.exp(log_mass - log_mass.max(axis=2, keepdims=True))).max(axis=0) ** 0.5
        decay = max(channel.discount for channel in descent.program.channels)
        for stage in range(depth):
            owner = process.owner[slice(*process.choices(stage)[[0, -1]])]
            odds[stage, : len(owner)] = (weight[stage, owner] + 0.01) * decay**stage
        return np.asarray(odds * (descent.table.chance[:depth] < 1) / (0.1 + np.abs(np.nan_to_num(regret, nan=1))) ** 2)


def _stiffening(soft: float, count: int) -> list[float]:
    """Penalties that rise in equal ratios."""
    return [soft * (FIRM / soft) ** (step / (count - 1)) for step in range(count)]


def _unit(goal: Goal, excesses: Floats, needed: float, stages: int) -> float:
    """The range of a goal over the starts, capped: a penalty or a product's logarithm can make it vast."""
    unit = max(float(np.ptp(excesses)), 1e-6 * float(np.abs(excesses).min()), 1e-100)
    if len(goal.parts) == 1 and goal.parts[0].link != "identity":
        return min(unit, 3.0)
    return float(np.fmin(unit, _WIDEST * max(stages * goal.floor / FLOOR, needed, 1e-100)))


def _best_for_each(program: Program, truncation: Truncation) -> Iterator[list[Offsets]]:
    """For each channel, the choices that are best for it. The limits come first, and the objective last."""
    backups = [Backup(program.process, channel) for channel in program.channels]
    sizes = np.array(
        [g.floor / FLOOR / x.weight if x.link == "identity" else 1 for g in program.goals for x in g.parts]
    )
    sizes[sizes < 1e-100] = 1

    def score(weights: Floats, q_values: Sequence[Floats], stage: int) -> Floats:
        return weights @ np.fmin(q_values, BOUNDLESS)

    for index in reversed(range(len(backups))):
        weights = np.where(np.arange(len(sizes)) == index, 1, _GLANCE * sizes[index] / sizes)
        yield greedy(backups, truncation.stage, truncation.tails[-1].values, partial(score, weights))[0]


def _without_memory(program: Program, plan: Plan, fallback: Sequence[Offsets]) -> list[Rule]:
    """The policy with memory, with its memory averaged out. Where it never goes, the choices are the `fallback`."""
    process, rules = program.process, []
    start = np.mean([channel.start for channel in program.channels], axis=0)
    mass = np.bincount(plan.roots.ravel(), np.outer(plan.weights, start).ravel(), len(plan.stages[0].state))
    for stage, (nodes, following, usual) in enumerate(zip(plan.stages, plan.stages[1:], fallback, strict=False)):
        acting = nodes.choice != IDLE
        rules.append(Rule.of_occupancy(process, nodes.choice[acting], mass[acting], usual))
        outcome, first = process.outcomes_of(nodes.choice[acting])
        moved = np.repeat(mass[acting], np.diff(first)) * process.chances(stage, outcome)
        mass = np.bincount(nodes.successor, moved, len(following.state))
    return rules
