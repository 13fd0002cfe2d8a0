"""The best Markov policy that a search can find, beside the bound on all policies."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Offsets, members
from riskmdp.criteria.channels import Goal, fold
from riskmdp.criteria.program import Program, relative_gap
from riskmdp.policies.controller import IDLE, Plan
from riskmdp.solvers.ending import Ending, Tail, head_length
from riskmdp.solvers.finite.column_generation import chances_of_flow
from riskmdp.solvers.finite.descent import Descent, Snapshot
from riskmdp.solvers.finite.program_method import Found, ProgramMethod
from riskmdp.solvers.finite.with_memory import method_with_memory
from riskmdp.solvers.method import PolicyKind, Run
from riskmdp.solvers.recursion import Recursion

_SOFT, _FIRM = 1.0, 30.0


@dataclass(frozen=True)
class MarkovSearch(ProgramMethod):
    """Descends from a few starts with one price for each limit, then kicks the leader and descends again.

    The problem is not convex, so nothing proves that the result is the best table. `kicks` and `work` (outcome
    visits) cap the effort.
    """

    kicks: int = 400
    work: float = 6e7

    name = "markov-search"

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        if policy != "markov":
            return "it gives a look-up table, so it needs policy='markov'"
        return None if len(program.channels) > 1 else "one criterion with no constraint needs no search"

    def optimise(self, program: Program, ending: Ending, run: Run) -> Found:
        ideal = _over_all_policies(program, ending, run)
        if ideal.infeasible:
            return ideal
        descent = Descent(program, ending.stage, ending.tails[-1], run.should_stop)
        search = _Search(descent, ideal.bound, run)
        search.begin(list(_starts(descent, ending, ideal)), ideal.prices, self.work)
        search.kick(self.kicks, self.work)
        if descent.best is None:
            exists = " A policy with memory meets them: use policy='history'." * (ideal.policy is not None)
            return Found(
                None,
                descent.nearest[1] or None,
                ideal.bound,
                message=f"No look-up table that meets the limits was found.{exists}",
            )
        best, tail = _with_sensible_tail(descent, ending)
        rules = [*descent.rules(best.chance), *tail.rules(program.process)]
        closed = search.gap(best.goals[0]) <= run.tolerance
        prices = ideal.prices if closed and ideal.prices is not None else search.prices(best)
        return Found(rules, best.goals, ideal.bound, prices, message=_message(program, best.goals[0], ideal, closed))


class _Search:
    def __init__(self, descent: Descent, bound: float | None, run: Run) -> None:
        self._descent, self._bound, self._run = descent, bound, run
        self._generator = np.random.default_rng(run.seed)
        self._leader: Snapshot | None = None
        self._price = descent.price.copy()  # the leader's, once it has settled

    def gap(self, value: float) -> float:
        floor = self._descent.program.objective.floor
        return math.inf if self._bound is None else relative_gap(value, min(value, self._bound), floor)

    def begin(self, starts: Sequence[Floats], prices: Sequence[float | None] | None, work: float) -> None:
        """Take each goal's unit from its range over the starts, and descend from each."""
        descent, seen = self._descent, []
        for chance in starts:
            descent.load(chance)
            seen.append(descent.excess())
        descent.calibrate(np.array([*map(_unit, descent.program.goals, np.transpose(seen))]))
        for index, chance in enumerate(starts):
            if self._finished(work if index and descent.best else math.inf):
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
        descent.depth = min(descent.stages, head_length(descent.program, 0.03))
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
            self._run.report(leader.goals[0], self._bound)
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
        closed = best is not None and self.gap(best.goals[0]) <= 0.9 * self._run.tolerance
        return closed or self._descent.work > work or self._run.should_stop()


def _unit(goal: Goal, excesses: Floats) -> float:
    """The range of a goal over the starts. That of a product's logarithm can be vast, and is capped."""
    unit = max(float(np.ptp(excesses)), 1e-6 * float(np.abs(excesses).min()), 1e-100)
    return min(unit, 3.0) if len(goal.parts) == 1 and goal.parts[0].link != "identity" else unit


def _over_all_policies(program: Program, ending: Ending, run: Run) -> Found:
    """The optimum with memory, in at most half of the time. Its progress is progress of the bound only."""
    method = method_with_memory(program)
    if method is None:
        return Found(None)
    limit = None if run.time_limit is None else (run.seconds + run.time_limit) / 2
    return method.optimise(program, ending, run.part("history", 0.5 * run.tolerance, limit))


def _starts(descent: Descent, ending: Ending, ideal: Found) -> Iterator[Floats]:
    """The policy with memory, with its memory averaged out; then the best policy for each channel alone."""
    program, process = descent.program, descent.program.process
    policies = [
        [best for _, best in Recursion(process, channel).backward(ending.stage, values)][::-1]
        for channel, values in zip(program.channels, ending.tails[-1].values, strict=True)
    ]
    if isinstance(ideal.policy, Plan):
        yield _without_memory(descent, ideal.policy, policies[-1])
    for choices in policies:
        chance = np.zeros_like(descent.chance)
        for stage, choice in enumerate(choices):
            chance[stage, choice - process.choices(stage)[0]] = 1
        yield chance


def _without_memory(descent: Descent, plan: Plan, fallback: Sequence[Offsets]) -> Floats:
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


def _with_sensible_tail(descent: Descent, ending: Ending) -> tuple[Snapshot, Tail]:
    """The safest tail hardly moves the value, but ignores the objective. Follow the prices there, if no worse."""
    program, best, horizon = descent.program, descent.best, descent.program.horizon
    assert best is not None
    if horizon is None or ending.stage == horizon:
        return best, ending.tails[-1]
    process, means = program.process, [replace(channel, aversion=0.0) for channel in program.channels]
    price = descent.price.copy()
    priced = Recursion(process, fold(means, descent.slopes().tolist()))
    choices = [choice for _, choice in priced.backward(horizon, until=ending.stage)][::-1]
    values = [Recursion(process, channel).follow(choices, horizon) for channel in program.channels]
    tail = Tail([*choices, np.full(process.size, IDLE)], values)
    descent.follow(tail)
    descent.restore(replace(best, price=price))
    descent.settle(_FIRM)
    if descent.best is None or descent.best.goals[0] > best.goals[0] + 1e-8 * abs(best.goals[0]):
        return best, ending.tails[-1]
    return descent.best, tail


def _message(program: Program, value: float, ideal: Found, closed: bool) -> str:
    if closed:
        return "No policy of any kind that meets the limits does better, to the tolerance."
    found = "This is the best look-up table that the search found."
    if ideal.policy is None or ideal.values is None or ideal.values[0] >= value:
        return f"{found} {ideal.message}".strip()
    sign, gain = program.objective.sign, relative_gap(value, ideal.values[0], program.objective.floor)
    return (
        f"{found} The bound covers policies with memory too, and one of those earns {sign * ideal.values[0]:.7g}: "
        f"memory would gain {value - ideal.values[0]:.4g}, or {100 * gain:.2g}%. To have it, use policy='history'."
    )
