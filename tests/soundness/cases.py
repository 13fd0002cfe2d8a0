"""Tiny problems, made from a seed to be awkward."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property

import numpy as np

import riskmdp as rm
from soundness.truth import FOR_EVER

END, SIGNALS = "end", ("cost", "wear")
CAUTIOUS = ("cvar", "var", "evar", "variance", "nested_cvar")
EXPECTATIONS = ("mean", "mean", "downside", "semivariance", "exponential", "product", "visit", "chance", "utility")
_KEYS = {"entropic": "aversion", "exponential": "coefficient", "downside": "target", "semivariance": "target"}
_KEYS |= {"chance": "worse_than", "utility": "points"} | dict.fromkeys(("cvar", "var", "evar", "nested_cvar"), "tail")
_CHANCES = [(1.0,), (0.5, 0.5), (0.5, 0.5), (0.25, 0.75), (0.9, 0.1), (0.3, 0.7), (1 - 1e-9, 1e-9), (1.0, 0.0)]
_HUGE = (1e9, 1e20, 1e20, 1e100, 1e300)


@dataclass(frozen=True)
class Term:
    measure: str
    column: str
    side: int  # +1 for a cost
    setting: object = None
    weight: float = 1.0
    terminal: dict | None = None

    def criterion(self):
        if self.measure in ("visit", "product"):
            own = rm.Visit([self.setting]) if self.measure == "visit" else rm.Product(self.column)
        else:
            signal = (rm.Cost if self.side > 0 else rm.Reward)(self.column, terminal=self.terminal)
            own = getattr(signal, self.measure)(**{_KEYS[self.measure]: self.setting} if self.measure in _KEYS else {})
        return own if self.weight == 1 else self.weight * own


@dataclass(frozen=True)
class Goal:
    terms: tuple
    sign: int  # +1 to minimise or cap
    limit: float | None = None

    @property
    def level(self):
        return self.sign * Decimal(self.limit)

    @property
    def is_linear(self):
        """In a mixture of policies, once a lone entropic value is turned into its utility."""
        return bool(self.aversion) or not any(term.measure in (*CAUTIOUS, "entropic") for term in self.terms)

    @property
    def aversion(self):
        """Of the turned value, if the goal is one entropic term."""
        term, lone = self.terms[0], len(self.terms) == 1 and self.terms[0].measure == "entropic"
        return self.sign * term.side * Decimal(term.setting) / Decimal(term.weight) if lone else 0

    def total(self, value_of):
        """NaN where huge terms cancel, as no sum of doubles could then be held to it."""
        parts = [Decimal(term.weight) * value_of(term) for term in self.terms]
        lost = sum(map(abs, parts)) > max(10**7 * abs(sum(parts)), 10**8)
        return Decimal("nan") if lost else self.sign * sum(parts)

    def criterion(self):
        first, *others = (term.criterion() for term in self.terms)
        return sum(others, first)


@dataclass(frozen=True)
class Case:
    horizon: int | str
    loops: bool  # if not, every run ends, or settles in FOR_EVER, within three steps
    discount: float = 1.0
    discount_rate: float = 0.0
    units: dict = field(default_factory=dict)  # by signal: the size of its ordinary entries
    rows: list = field(default_factory=list, repr=False)
    dynamics: dict | None = field(default=None, repr=False)  # the same rows, as arguments of from_dynamics
    start: dict = field(default_factory=dict)
    goals: tuple = ()

    @property
    def stages(self):
        return self.horizon if isinstance(self.horizon, int) else None

    @property
    def first(self):
        return [(Decimal(p), state) for state, p in self.start.items()]

    @cached_property
    def outcomes(self):
        """By state, then action: each (chance, row) that can happen."""
        found = defaultdict(lambda: defaultdict(list))
        for row in self.rows:
            if row["probability"]:
                found[row["state"]][row["action"]].append(row)
        return {
            state: {
                action: [(Decimal(x["probability"]) / sum(Decimal(y["probability"]) for y in rows), x) for x in rows]
                for action, rows in actions.items()
            }
            for state, actions in found.items()
        }

    def ends(self, state, stage):
        return state == END or stage == self.stages

    def meets(self, values):
        pairs = zip(self.goals[1:], values[1:], strict=True)
        return all(not x.is_nan() and x <= goal.level + abs(goal.level) * Decimal("3e-16") for goal, x in pairs)

    def unit(self, goal):
        """The size of the ordinary numbers that the goal is summed from. Vast ones are, if it has no others."""
        sizes = [abs(row.get(x.column, 1)) for row in self.rows for x in goal.terms if row["probability"]]
        vast = len(goal.terms) == 1 and (least := min(filter(None, sizes), default=0)) > 1e8
        units = dict.fromkeys(SIGNALS, min(least, 1e150)) if vast else self.units
        powers = {"semivariance": 2, "variance": 2} | dict.fromkeys(("downside", "visit", "chance", "exponential"), 0)
        return sum(abs(x.weight) * units.get(x.column, 1) ** powers.get(x.measure, 1) for x in goal.terms)

    def problem(self):
        if self.dynamics:
            model = rm.Model.from_dynamics(**self.dynamics)
        else:
            model = rm.Model.from_table({name: [row[name] for row in self.rows] for name in self.rows[0]})
        objective, *limits = self.goals
        return rm.Problem(
            model,
            **{"minimize" if objective.sign > 0 else "maximize": objective.criterion()},
            subject_to=[x.criterion() <= x.limit if x.sign > 0 else x.criterion() >= x.limit for x in limits],
            horizon=self.horizon,
            initial=self.start,
            absorbing=[END] if END in model.states else [],
            **{"discount_rate": self.discount_rate} if self.discount_rate else {"discount": self.discount},
        )


def draw(random):
    """A case whose limits are still to be set."""
    case = random.choice(
        [
            *[Case(random.choice([1, 2, 2, 3]), False, random.choice([1, 1, 0.8]))] * 9,
            *[Case("infinite", False, random.choice([1, 0.5, 0.3]))] * 3,
            *[Case("infinite", True, random.choice([0.3, 0.5]))] * 2,
            *[Case("infinite", True)] * 2,
            *[Case("average", True)] * 3,
            Case("infinite", True, discount_rate=0.4),
        ]
    )
    case = replace(case, units={name: random.choice([1, 1, 1, 1, 1e-12, 1e6]) for name in SIGNALS})
    case = _with_model(case, random)
    small = case.horizon in (1, 2) or case.loops
    case = replace(case, start={"s0": 0.5, "s1": 0.5} if small and random.random() < 0.25 else {"s0": 1.0})
    goals = [_goal(case, random, SIGNALS[place > 0]) for place in range(random.choice([1, 1, 2, 2, 2, 3]))]
    if any(goal.terms[0].measure == "nested_cvar" or (goal.aversion and case.horizon == "average") for goal in goals):
        goals = goals[:1]
    return replace(case, goals=tuple(goals))


def with_limits(case, pure, random):
    """Each limit is at some policy's own level, or between two, or just out of reach, or 0."""
    goals = [case.goals[0]]
    for place, goal in enumerate(case.goals[1:], 1):
        levels = sorted({float(x.values[place]) for x in pure if abs(float(x.values[place])) < 1e305}) or [0.0]
        one, other = random.choice(levels[:4]), random.choice(levels)
        between = one + random.choice([0.5, 0.3, 1e-3]) * (other - one)
        beyond = levels[0] - random.choice([1e-6, 0.1]) * abs(levels[0])
        level = random.choice([one, one, between, between, between, one + 0.4 * case.unit(goal), beyond, 0.0])
        goals.append(replace(goal, limit=goal.sign * level))
    return replace(case, goals=tuple(goals))


def _with_model(case, random):
    """A choice has a sure amount and a law. In a model of dynamics, the choices that lead to one state share a law."""
    count, shared = random.choice([2, 3, 3]), random.random() < 0.2 and not case.discount_rate
    states = [f"s{number}" for number in range(count)]
    settles = case.horizon == "infinite" and not case.loops and case.discount < 1 and not shared
    ends = [END] * (random.random() < (0.3 if case.horizon != "infinite" else 0.8) or not (case.loops or case.stages))
    timed = not shared and (case.discount_rate or (case.horizon == "average" and random.random() < 0.4))
    low, whole = random.choice([0, 0, -2]), random.random() < 0.5
    huge = {name: random.choice([0, 0, 1, 1, -1]) * random.choice(_HUGE) for name in SIGNALS}
    penalised, sparse = random.choice([0.2, 0.5, 0.9]), random.choice([0.1, 0.5])

    def amounts(wild):
        found = {}
        for name, unit in case.units.items():
            plain = 0 if random.random() < sparse else random.randint(low, 3) if whole else random.uniform(low, 3)
            found[name] = float(huge[name] if huge[name] and random.random() < wild else plain * unit)
            if random.random() < 0.02:
                found[name] = 1e-12 * unit
        return found

    def law(place):
        onward = (states if case.loops or case.stages else states[place + 1 :]) + ends + [FOR_EVER] * settles
        return [
            {"next_state": random.choice(onward), "probability": p, "factor": random.choice([0, 0.5, 0.9, 1, 1, 1.3])}
            | amounts(0.03 if p else 1)
            | ({"duration": random.choice([0.5, 1, 2.5])} if timed else {})
            for p in random.choice(_CHANCES)
        ]

    laws, choices, rows = [*map(law, range(count))], {}, []
    for place, state in enumerate(states):
        for action in range(
            random.choice([1, 2, 2, 3] if case.horizon == 1 or case.loops else [1 + (not place), 2, 2])
        ):
            own, sure = (
                random.randrange(0 if case.loops or case.stages else place, count),
                amounts(penalised * (action > 0)),
            )
            choices[place, action] = own, sure
            for outcome in laws[own] if shared else law(place):
                sums = {name: sure[name] + outcome[name] * (shared or abs(sure[name]) < 1e8) for name in SIGNALS}
                rows.append({"state": state, "action": f"a{action}"} | outcome | sums)
    if settles:
        rows.append(
            {"state": FOR_EVER, "action": "a0", "next_state": FOR_EVER, "probability": 1, "factor": 1} | amounts(0)
        )
    return replace(case, rows=rows, dynamics=_dynamics([*states, *ends], choices, laws) if shared else None)


def _dynamics(states, choices, laws):
    idle = {"next_state": END, "probability": 1.0, "factor": 1.0} | dict.fromkeys(SIGNALS, 0.0)
    laws, choices = [*laws, [idle]], choices | {(len(laws), 0): (len(laws), idle)}

    def outcome(state, draw):
        own = laws[states.index(state)]
        return own[draw] if draw < len(own) else own[0] | {"probability": 0.0}

    def choice(state, action):
        return choices.get((states.index(state), int(action[1:])))

    def each(function, *arrays):
        return np.vectorize(function)(*arrays)

    return {
        "states": {"state": states},
        "actions": {"action": ["a0", "a1", "a2"]},
        "noise": {"draw": range(2)},
        "allowed": lambda state, action: each(lambda *at: choice(*at) is not None, state, action),
        "decide": lambda state, action: (
            {"state": each(lambda *at: states[choice(*at)[0]], state, action)}
            | {name: each(lambda *at, name=name: choice(*at)[1][name], state, action) for name in SIGNALS}
        ),
        "probability": lambda state, draw: each(lambda *at: outcome(*at)["probability"], state, draw),
        "step": lambda state, draw: (
            {"state": each(lambda *at: outcome(*at)["next_state"], state, draw)}
            | {
                name: each(lambda *at, name=name: float(outcome(*at)[name]), state, draw)
                for name in (*SIGNALS, "factor")
            }
        ),
    }


def _goal(case, random, column):
    sums, lone = ["mean", "mean", "downside", "semivariance"], ["entropic"]
    if not case.loops:
        sums, lone = list(EXPECTATIONS), ["entropic"] * 4 + ["cvar", "cvar", "var", "evar", "evar", *CAUTIOUS[3:]]
    elif case.discount_rate:
        sums = lone = ["mean"]
    elif case.horizon == "infinite":
        sums, lone = [*sums, "visit"], lone * 3 + ["nested_cvar"] * (case.discount < 1)
    sign, kind = random.choice([1, 1, -1]), random.random()
    if kind < 0.35:
        return Goal((_term(case, random, random.choice(sums), column, sign),), sign)
    if kind < 0.8:
        return Goal((_term(case, random, random.choice(lone), column, sign),), sign)
    terms = []
    for measure in random.choice(sums), random.choice(sums if case.loops or kind < 0.9 else lone[:-1]):
        term = _term(case, random, measure, random.choice([column, column, *SIGNALS]), sign)
        weight = random.choice([1, 0.5, 2.5, -0.7] if measure in EXPECTATIONS else [1, 0.5])
        setting = abs(term.setting) if measure == "entropic" else term.setting
        terms.append(replace(term, weight=weight * (sign if measure == "variance" else 1), setting=setting))
    return Goal(tuple(terms), sign)


def _term(case, random, measure, column, side):
    unit, terminal = case.units[column], None
    tail = random.choice([0.05, 0.1, 0.25, 0.3, 0.5])
    setting = {
        "entropic": random.choice([0.5, 0.5, 2, 1e-6, 30, -0.4]) / unit,
        "exponential": random.choice([0.5, -0.3]) / unit,
        "downside": unit,
        "semivariance": unit,
        "chance": random.choice([0.37, 2.37, 4.37]) * unit,
        "utility": [(0.0, 0.0), (2.0 * unit, 2.0 * unit), (3.0 * unit, random.choice([6.0, 2.2, 1.0]) * unit)],
        "visit": random.choice(["s1", "s1", "s0"]),
    } | dict.fromkeys(("cvar", "var", "evar", "nested_cvar"), tail)
    if case.stages and measure not in ("downside", "semivariance", "visit", "product") and random.random() < 0.15:
        terminal = {"s1": random.choice([1.5, -1]) * unit}
    weight = side if measure == "variance" else 1
    return Term(measure, "factor" if measure == "product" else column, side, setting.get(measure), weight, terminal)
