"""Blends of measures on tiny models, by listing every policy. Nothing here shares code with the solvers."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import lotteries
import numpy as np
import tiny
from scipy.optimize import linprog
from scipy.special import logsumexp

import riskmdp as rm

SIGNALS = "cost", "wear"
_KEYS = {"chance": "worse_than", "utility": "points", "entropic": "aversion"} | dict.fromkeys(
    lotteries.MEASURES, "tail"
)


class Term(NamedTuple):
    measure: str
    setting: object = None
    weight: float = 1.0
    column: str = "cost"

    def criterion(self, **options):
        settings = {_KEYS[self.measure]: self.setting} if self.measure in _KEYS else {}
        own = getattr(rm.Cost(self.column, **options), self.measure)(**settings)
        return own if self.weight == 1 else self.weight * own

    def of(self, runs):
        """Its part in a sum, from (runs, 3): the chance, the cost and the wear."""
        chance, total = runs[:, 0], runs[:, 1 + SIGNALS.index(self.column)]
        if self.measure in lotteries.MEASURES:
            value = lotteries.MEASURES[self.measure](list(zip(chance, total, strict=True)), self.setting)
        elif self.measure == "entropic":
            value = logsumexp(self.setting * total, b=chance) / self.setting
        elif self.measure == "variance":
            value = chance @ (total - chance @ total) ** 2
        elif self.measure == "chance":
            value = chance @ (total > self.setting + 1e-12)
        else:
            value = chance @ (total if self.measure == "mean" else _curve(self.setting, total))
        return self.weight * float(value)


def _curve(points, totals):
    knots, values = np.array(points, float).T
    first, *_, last = np.diff(values) / np.diff(knots)
    beyond = first * np.minimum(totals - knots[0], 0) + last * np.maximum(totals - knots[-1], 0)
    return np.interp(totals, knots, values) + beyond


@dataclass(frozen=True, eq=False)
class World:
    """It starts in "s0". With `endless` the problem has no horizon, and every run must be over within `stages`."""

    rows: list
    stages: int = 3
    discount: float = 1.0
    terminal: dict | None = None  # of the cost
    absorbing: tuple = ()
    endless: bool = False

    def criterion(self, terms):
        first, *others = (x.criterion(terminal=self.terminal if x.column == "cost" else None) for x in terms)
        return sum(others, first)

    def problem(self, objective, limits=()):
        return rm.Problem(
            tiny.model_of(self.rows),
            minimize=self.criterion(objective),
            subject_to=[self.criterion(terms) <= limit for terms, limit in limits],
            horizon="infinite" if self.endless else self.stages,
            discount=self.discount,
            initial="s0",
            absorbing=list(self.absorbing),
        )

    @cached_property
    def policies(self):
        """The runs of each one without coins, which may use the whole history."""

        def onward(state, stage):
            if stage == self.stages or state in self.absorbing:
                return [np.array([[1.0, (self.terminal or {}).get(state, 0), 0]])]
            return [
                np.vstack(parts)
                for outcomes in tiny.choices(self.rows, state, stage).values()
                for parts in product(
                    *([after(x, rest) for rest in onward(x["next_state"], stage + 1)] for x in outcomes)
                )
            ]

        def after(row, rest):
            return rest * [row["probability"], self.discount, self.discount] + [0, row["cost"], row["wear"]]

        return onward("s0", 0)

    def runs(self, policy):
        """Those of a solution's policy, followed step by step through its public interface."""
        found = []
        for chance, *path in tiny.walks(policy, self.rows, {"s0": 1.0}, self.stages, self.absorbing):
            cost = tiny.total(*path, "cost", self.discount, self.terminal)
            found.append((chance, cost, tiny.total(*path, "wear", self.discount)))
        return np.array(found)

    def witness(self, objective, limits=()):
        """The least that some policy is shown to reach within the limits; infinite if none is shown to meet them.

        Each policy's own thresholds are tried with a linear program over mixtures, and the mixture is then measured.
        """
        goals, levels = [objective, *(terms for terms, _ in limits)], np.array([limit for _, limit in limits])
        found = list(self.policies)
        if limits or any(term.measure == "var" for term in objective):
            found += self._mixtures(goals, levels)
        meeting = (x for x in found if (np.array([value(each, x) for each in goals[1:]]) <= levels + 1e-11).all())
        return min((value(objective, runs) for runs in meeting), default=math.inf)

    def _mixtures(self, goals, levels):
        for model in self.policies:
            rows, caps = [np.zeros(len(self.policies)) for _ in goals], list(levels)
            for place, terms in enumerate(goals):
                for term in terms:
                    loss, passing = _at_thresholds_of(term, model)
                    rows[place] += [loss(runs) for runs in self.policies]
                    if passing:
                        rows.append(np.array([passing(runs) for runs in self.policies]))
                        caps.append(term.setting)
            best = linprog(rows[0], rows[1:], np.array(caps) - 1e-9, np.ones((1, len(self.policies))), [1])
            if best.status == 0:
                yield mixed(self.policies, best.x)


def mixed(policies, chances):
    return np.vstack([runs * [chance, 1, 1] for runs, chance in zip(policies, chances, strict=True) if chance > 0])


def value(terms, runs):
    return sum(term.of(runs) for term in terms)


def _at_thresholds_of(term, model):
    """A function of runs that is linear in a mixture and no less than the term; and a VaR's chance of passing."""
    column, tail, unweighted = 1 + SIGNALS.index(term.column), term.setting, term._replace(weight=1.0)

    def mean(loss):
        return lambda runs: term.weight * (runs[:, 0] @ loss(runs[:, column]))

    if term.measure in ("var", "cvar"):
        level = unweighted._replace(measure="var").of(model)
        if term.measure == "cvar":
            return mean(lambda x: level + np.maximum(x - level, 0) / tail), None
        return lambda _: term.weight * level, unweighted._replace(measure="chance", setting=level).of
    if term.measure == "variance":
        return mean(lambda x: (x - model[:, 0] @ model[:, column]) ** 2), None
    if term.measure in ("entropic", "evar"):
        aversions = [term.setting] if term.measure == "entropic" else np.geomspace(0.1, 3, 12)
        radius, entropic = -math.log(tail) * (term.measure == "evar"), unweighted._replace(measure="entropic")
        best = min(aversions, key=lambda a: entropic._replace(setting=a).of(model) + radius / a)
        level = entropic._replace(setting=best).of(model)
        return mean(lambda x: level + (np.expm1(np.minimum(best * (x - level), 25)) + radius) / best), None
    return term.of, None


def check(world, objective, limits=(), **settings):
    """Solve, and hold each claim against the list of policies and against the policy's own runs."""
    solution = rm.solve(world.problem(objective, limits), **{"policy": "history"} | settings)
    best = world.witness(objective, limits)
    slack = 1e-9 * (1 + abs(best)) if best < math.inf else 0
    assert "withdrawn" not in solution.message
    assert "failed" not in solution.message
    if best < math.inf:
        assert solution.status != "infeasible"
        assert solution.bound is None or solution.bound <= best + slack
    if solution.policy is not None:
        runs, claims = world.runs(solution.policy), [solution.value, *(x.value for x in solution.constraints)]
        for (terms, limit), claim in zip([(objective, math.inf), *limits], claims, strict=True):
            true = value(terms, runs)
            assert true <= min(claim, limit) + 1e-8 * (1 + abs(true))
            assert not solution.exact or claim <= true + 1e-6 * (1 + abs(true))
    return solution


def random_world(seed, kind="real", stages=3, **setting):
    """Amounts are "whole", "tenths" (a lattice that doubles miss), "real", or real and far from 0: "offset"."""
    rows = tiny.random_rows(seed, whole=kind in ("whole", "tenths"), low=-2.0 * (seed % 2))
    scale, shift = {"tenths": (0.7, 0.1), "offset": (1, 1e3)}.get(kind, (1, 0))
    return World([row | {"cost": scale * row["cost"] + shift} for row in rows], stages, **setting)


def ending_world(seed, discount=1.0, whole=True):
    """It has no horizon. Each step leads to a later state, so every run ends."""
    random, rows = np.random.default_rng(seed), tiny.random_rows(seed, whole=whole, low=-2.0 * (seed % 2))
    later = {"s0": ["s1", "s1", "s2"], "s1": ["s2", "s2", "end"], "s2": ["end"]}
    rows = [row | {"next_state": str(random.choice(later[row["state"]]))} for row in rows]
    return World(rows, 3, discount, absorbing=("end",), endless=True)


def halfway(world, objective, terms):
    """A limit between the least that a policy has and what the best one for the objective has."""
    free = min(world.policies, key=lambda runs: value(objective, runs))
    return terms, (min(value(terms, runs) for runs in world.policies) + value(terms, free)) / 2 + 1e-3
