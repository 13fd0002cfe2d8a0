"""The search for a good look-up table: descents from a few starts, then kicks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from riskmdp.arrays import Floats, Offsets, members
from riskmdp.channels import Goal, fold
from riskmdp.criteria.program import Program, relative_gap
from riskmdp.dp.backup import Backup
from riskmdp.policies.controller import IDLE, Plan
from riskmdp.reductions.truncation import Tail, Truncation, truncated_length
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.markov.descent import Descent, Snapshot
from riskmdp.solvers.oracles.means import chances_of_flow
from riskmdp.solvers.program_method import Found

KICKS, WORK = 400, 6e7
_EARLY_KICKS = 20
_SWEEPS = 100  # about what one descent takes
_SOFT, _FIRM = 1.0, 30.0


def search_tables(
    program: Program,
    truncation: Truncation,
    bracket: Bracket,
    over_all_policies: Callable[[], Found],
    kicks: int = KICKS,
    work: float = WORK,
) -> Found:
    """`over_all_policies` gives the bound, with the prices and the policy that the best descent usually starts from.

    Where descents are cheap, some descents and kicks come before it, so that a good table is known early.
    """
    descent = Descent(program, truncation.stage, truncation.tails[-1], bracket.should_stop)
    search, alone = _Search(descent, bracket), list(_best_alone(program, truncation))
    starts = [_chances(descent, choices) for choices in alone]
    search.calibrate(starts)
    if early := _SWEEPS * descent.work < work / 2:
        search.begin(starts, None, work)
        search.kick(min(kicks, _EARLY_KICKS), work / 4)
    if (ideal := over_all_policies()).infeasible:
        return ideal
    search.bound = ideal.bound
    if isinstance(ideal.policy, Plan):
        search.begin([_without_memory(descent, ideal.policy, alone[-1])], ideal.prices, work)
    search.begin([] if early else starts, ideal.prices, work)
    search.kick(kicks, work)
    if descent.best is None:
        exists = " A policy with memory meets them: use policy='history'." * (ideal.policy is not None)
        message = f"No look-up table that meets the limits was found.{exists}"
        return Found(None, descent.nearest[1] or None, ideal.bound, message=message)
    best, tail = _with_sensible_tail(descent, truncation)
    rules = [*descent.rules(best.chance), *tail.rules(program.process)]
    closed = search.gap(best.goals[0]) <= bracket.tolerance
    prices = ideal.prices if closed and ideal.prices is not None else search.prices(best)
    return Found(rules, best.goals, ideal.bound, prices, message=_message(program, best.goals[0], ideal, closed))


class _Search:
    def __init__(self, descent: Descent, bracket: Bracket) -> None:
        self._descent, self._bracket = descent, bracket
        self.bound: float | None = None
        self._generator = np.random.default_rng(bracket.seed)
        self._leader: Snapshot | None = None
        self._price = descent.price.copy()  # the leader's, once it has settled

    def gap(self, value: float) -> float:
        floor = self._descent.program.objective.floor
        return math.inf if self.bound is None else relative_gap(value, min(value, self.bound), floor)

    def calibrate(self, starts: Sequence[Floats]) -> None:
        """Take each goal's unit from its range over the starts."""
        descent, seen = self._descent, []
        for chance in starts:
            descent.load(chance)
            seen.append(descent.excess())
        descent.calibrate(np.array([*map(_unit, descent.program.goals, np.transpose(seen))]))
        if descent.best:
            self._bracket.report(descent.best.goals[0], None)

    def begin(self, starts: Sequence[Floats], prices: Sequence[float | None] | None, work: float) -> None:
        """Descend from each start. The first descent of all is made whatever the work."""
        descent = self._descent
        for chance in starts:
            if self._finished(work if self._leader and descent.best else math.inf):
                return
            descent.load(chance)
            exchange = self._exchange(descent.totals)
            descent.price[1:] = 1.0 if prices is None else np.clip([price or 0 for price in prices] / exchange, 0, 1e6)
            descent.descend(np.geomspace(_SOFT, _FIRM, 20).tolist())
            self._crown()

    def kick(self, kicks: int, work: float) -> None:
        """Pin a few weighty decisions of the leader to other actions, descend, release them, and descend."""
        descent = self._descent
        if self._leader is None or self._finished(work):
            return
        descent.restore(self._leader)
        descent.depth = min(descent.stages, truncated_length(descent.program, 0.03))
        odds = None
        for _ in range(kicks):
            if self._finished(work):
                break
            if odds is None:
                descent.restore(self._leader)
                descent.descend([_FIRM])
                odds, standing = self._odds(), float(descent.excess(self._leader.totals)[0])
                if not odds.any():
                    break
            chance, descent.price[:] = self._leader.chance[: descent.depth].copy(), self._leader.price
            for place in self._generator.choice(odds.size, self._generator.integers(1, 4), p=odds.ravel() / odds.sum()):
                stage, choice = divmod(int(place), odds.shape[1])
                choices = descent.program.process.choices(stage)
                state = descent.program.process.owner[choices[0] + choice]
                chance[stage, slice(*(choices[state : state + 2] - choices[0]))] = 0
                chance[stage, choice], descent.free[stage, state] = 1, False
            descent.load(chance)
            soft = _SOFT * 10 ** self._generator.uniform(-1, 1)
            descent.descend([soft] * 3)
            descent.free[:] = True
            estimate = descent.descend(np.geomspace(soft, _FIRM, 5).tolist())
            if estimate < standing - 1e-7 and self._crown():
                odds = None
        descent.depth = descent.stages
        descent.restore(self._leader)
        self._crown()

    def prices(self, best: Snapshot) -> list[float]:
        """Those of this local optimum, in the goals' own units."""
        return list(np.minimum(self._price[1:], 1e30) * self._exchange(best.totals))

    def _crown(self) -> bool:
        """Bring the present policy within its limits, and make it the leader if it is the best so far."""
        descent = self._descent
        descent.descend([_FIRM] * 5)
        price = descent.price.copy()
        descent.settle(_FIRM)
        leader = descent.best or descent.snapshot()
        if self._leader is not None and leader.chance is self._leader.chance:
            return False
        self._leader, self._price = replace(leader, price=price), descent.price.copy()
        if descent.best:
            self._bracket.report(leader.goals[0], self.bound)
        return True

    def _odds(self) -> Floats:
        """Like `chance`: favours actions not in use that lose little, in states that weigh much."""
        descent, process = self._descent, self._descent.program.process
        depth, odds = descent.depth, np.zeros((descent.depth, descent.chance.shape[1]))
        log_mass = descent.log_mass[:, :depth]
        weight = np.exp(log_mass - log_mass.max(axis=2, keepdims=True)).max(axis=0) ** 0.5
        decay = max(channel.discount for channel in descent.program.channels)
        for stage in range(depth):
            owner = process.owner[slice(*process.choices(stage)[[0, -1]])]
            odds[stage, : len(owner)] = (weight[stage, owner] + 0.01) * decay**stage
        regret = np.abs(np.nan_to_num(descent.regret[:depth], nan=1))
        return np.asarray(odds * (descent.chance[:depth] < 1) / (0.1 + regret) ** 2)

    def _exchange(self, totals: Floats) -> Floats:
        """By constraint: a price in the goals' own units, for each unit of the descent's."""
        descent, logs, first = self._descent, [], 0
        for goal, unit in zip(descent.program.goals, descent.units, strict=True):
            logs.append(math.log(unit) + (goal.parts[0].log_slope(totals[first]) if len(goal.parts) == 1 else 0))
            first += sum(1 + len(channel.faster) for channel in goal.channels)
        return np.asarray(np.exp(np.clip(logs[0] - np.array(logs[1:]), -600, 600)))

    def _finished(self, work: float) -> bool:
        best = self._descent.best
        closed = best is not None and self.gap(best.goals[0]) <= 0.9 * self._bracket.tolerance
        return closed or self._descent.work > work or self._bracket.should_stop()


def _unit(goal: Goal, excesses: Floats) -> float:
    """The range of a goal over the starts. That of a product's logarithm can be vast, and is capped."""
    unit = max(float(np.ptp(excesses)), 1e-6 * float(np.abs(excesses).min()), 1e-100)
    return min(unit, 3.0) if len(goal.parts) == 1 and goal.parts[0].link != "identity" else unit


def _best_alone(program: Program, truncation: Truncation) -> Iterator[list[Offsets]]:
    """For each channel, the choices that are best for it."""
    for channel, values in zip(program.channels, truncation.tails[-1].values, strict=True):
        yield [best for _, best in Backup(program.process, channel).backward(truncation.stage, values)][::-1]


def _chances(descent: Descent, choices: Sequence[Offsets]) -> Floats:
    chance = np.zeros_like(descent.chance)
    for stage, choice in enumerate(choices):
        chance[stage, choice - descent.program.process.choices(stage)[0]] = 1
    return chance


def _without_memory(descent: Descent, plan: Plan, fallback: Sequence[Offsets]) -> Floats:
    """The policy with memory, with its memory averaged out."""
    process, chance = descent.program.process, np.zeros_like(descent.chance)
    start = np.mean([channel.start for channel in descent.program.channels], axis=0)
    mass = np.bincount(plan.roots.ravel(), np.outer(plan.weights, start).ravel(), len(plan.stages[0].state))
    for stage, (nodes, following) in enumerate(zip(plan.stages[: descent.stages], plan.stages[1:], strict=False)):
        choices, acting = process.choices(stage), nodes.choice != IDLE
        flow = np.bincount(nodes.choice[acting] - choices[0], mass[acting], np.ptp(choices)).astype(float)
        chance[stage, : len(flow)] = chances_of_flow(choices, flow, fallback[stage])
        outcome, first = members(process.outcome_start, nodes.choice[acting])
        mass = np.bincount(
            nodes.successor,
            np.repeat(mass[acting], np.diff(first)) * process.probability[outcome],
            len(following.state),
        )
    return chance


def _with_sensible_tail(descent: Descent, truncation: Truncation) -> tuple[Snapshot, Tail]:
    """The safest tail hardly moves the value, but ignores the objective. Follow the prices there, if no worse."""
    program, best, horizon = descent.program, descent.best, descent.program.horizon
    assert best is not None
    if horizon is None or truncation.stage == horizon:
        return best, truncation.tails[-1]
    process, means = program.process, [replace(channel, aversion=0.0) for channel in program.channels]
    price = descent.price.copy()
    priced = Backup(process, fold(means, descent.slopes().tolist()))
    choices = [choice for _, choice in priced.backward(horizon, until=truncation.stage)][::-1]
    values = [Backup(process, channel).follow(choices, horizon) for channel in program.channels]
    tail = Tail([*choices, np.full(process.size, IDLE)], values)
    descent.follow(tail)
    descent.restore(replace(best, price=price))
    descent.settle(_FIRM)
    if descent.best is None or descent.best.goals[0] > best.goals[0] + 1e-8 * abs(best.goals[0]):
        return best, truncation.tails[-1]
    return descent.best, tail


def _message(program: Program, value: float, ideal: Found, closed: bool) -> str:
    if closed:
        return "No policy of any kind that meets the limits does better, to the tolerance."
    found = "This is the best look-up table that the search found."
    if ideal.policy is None or ideal.values is None or ideal.values[0] >= value:
        return f"{found} Memory would gain no more than the gap. {ideal.message}".strip()
    sign, gain = program.objective.sign, relative_gap(value, ideal.values[0], program.objective.floor)
    return (
        f"{found} The bound covers policies with memory too, and one of those earns {sign * ideal.values[0]:.7g}: "
        f"memory would gain {value - ideal.values[0]:.4g}, or {100 * gain:.2g}%. To have it, use policy='history'."
    )
