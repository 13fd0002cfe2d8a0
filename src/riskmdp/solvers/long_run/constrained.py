"""From the best mixture of policies to one policy.

A stationary rule that takes each choice as often as the mixture does has the mixture's rates, unless the
coin at the start decides something for good. That happens in two ways. If the mixture keeps to separate
parts of one end component, a little wandering joins them, at as small a loss as is wanted. If it
sometimes stays in a component and sometimes leaves, both courses are tried, and the loss is real. Where
neither meets the limits, rules that change with the stage can do what the coin does.
"""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.criteria.program import relative_gap
from riskmdp.dp.long_run.relative_values import Effort
from riskmdp.evaluation.long_run.occupation import Occupation
from riskmdp.evaluation.long_run.rates import Rates
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import FLOOR, PENALTY, WEIGHT_NOISE
from riskmdp.policies import Rule
from riskmdp.policies.plans import Plan
from riskmdp.reductions.mixing import mixed_rules
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.columns import Mixture
from riskmdp.solvers.long_run.mixtures import BY_DUALITY, Mixer
from riskmdp.solvers.long_run.unconstrained import shortfall
from riskmdp.solvers.method import Answer, offer_if_feasible
from riskmdp.text import option

_MOST_TRIALS = 32
_LEAST_WANDERING, _MOST_WANDERING = 1e-12, 1e-2  # as a share of the time
_MOST_STAGES, _MOST_STAGE_CHOICES = 2_000, 20_000_000


def best_within_limits(rates: Rates, effort: Effort, bracket: Bracket) -> Answer:
    problem, mixer = rates.problem, Mixer(rates, effort, bracket)
    mixture = mixer.best()
    if not mixture.feasible:
        return mixture.answer(None)

    for column in mixture.columns if bracket.cut_short else ():  # in case there is no time to join them
        if (column.values[1:] <= mixer.allowed).all():
            values = column.values.tolist()
            bracket.offer(values[0], Answer([Rule.taking(rates.process, column.policy)], guarantees=values))
    search, optimum, message = _StationarySearch(mixer), float(mixture.values[0]), BY_DUALITY
    search.explore(mixture, trials=1 if bracket.policy == "history" else _MOST_TRIALS)
    if not bracket.cut_short and relative_gap(optimum, mixture.bound, bracket.floor) > bracket.tolerance:
        message += f" {shortfall(effort)}"
    best: Answer = bracket.incumbent or Answer(None)
    if search.attains(optimum):
        return replace(mixture.answer(best.policy, message), scores=best.scores, guarantees=best.guarantees)
    if bracket.policy == "history":
        plan = Plan.tossing(rates.process, [[choice] for choice in mixture.policies], mixture.weights)
        return replace(mixture.answer(plan, message), guarantees=mixture.values.tolist())
    lost = f"loses {bracket.value - optimum:.4g} per unit of time" if best.policy else "was not found"
    message = (
        f"The optimum, {problem.sign * optimum + 0.0:.7g}, tosses a coin at the start among policies with "
        f"different recurrent classes: {option('policy', 'history')} attains it. "
        f"A stationary one that meets the limits {lost}."
    )
    if best.policy is None and offer_if_feasible(problem, Answer(search.staged(mixture)), bracket):
        return mixture.answer(bracket.incumbent.policy, f"{message} This policy changes with the stage instead.")
    return replace(best, bound=mixture.bound, message=message)


@dataclass(eq=False)
class _StationarySearch:
    """Offers stationary rules to the mixer's bracket, by their own evaluation."""

    mixer: Mixer

    def attains(self, value: float) -> bool:
        bracket = self.mixer.bracket
        return bracket.value <= value or relative_gap(bracket.value, value, bracket.floor) <= bracket.tolerance / 2

    def explore(self, mixture: Mixture[Offsets], trials: int) -> None:
        mixer, optimum = self.mixer, float(mixture.values[0])
        waiting: deque[tuple[dict[int, bool], float]] = deque([({}, 0.0)])
        for trial in range(trials):
            if not waiting or self.attains(optimum) or (trial and mixer.bracket.should_stop()):
                return
            staying_in, wandering = waiting.popleft()
            if trial:
                mixture = mixer.best(self._costs(wandering), staying_in)
            if not mixture.feasible or self.attains(mixture.values[0]):
                continue
            passing, lasting = self._frequencies(mixture)
            self._offer(self._rule(mixture, passing, lasting, wandering), mixture.prices)
            if self.attains(mixture.values[0]):
                continue
            for column in mixture.columns:
                self._offer(Rule.taking(mixer.rates.process, column.policy))
            if (torn := self._torn(passing, lasting)) is not None:
                waiting += [(staying_in | {torn: stays}, wandering) for stays in (True, False)]
            elif wandering < _MOST_WANDERING:
                waiting.append((staying_in, 30 * wandering or self._harmless_wandering(mixture)))

    def staged(self, mixture: Mixture[Offsets]) -> list[Rule]:
        """Each stage's rule takes a choice as often as the mixture does, until its policies are in their classes."""
        mixer, process, rules = self.mixer, self.mixer.rates.process, []
        passing = [~mixer.rates.graph.taking(choice).recurrent for choice in mixture.policies]
        stages = mixed_rules(process, [[choice] for choice in mixture.policies], mixture.weights, mixer.start)
        for rule, masses in islice(stages, min(_MOST_STAGES, _MOST_STAGE_CHOICES // len(process.action))):
            if np.vdot(masses, passing) <= WEIGHT_NOISE or mixer.bracket.should_stop():
                break
            rules.append(rule)
        return [*rules, self._rule(mixture, np.zeros(len(process.action)), self._frequencies(mixture)[1], 0)]

    def _offer(self, rule: Rule, prices: Floats | None = None) -> None:
        answer = Answer([rule], prices=None if prices is None else prices.tolist())
        offer_if_feasible(self.mixer.rates.problem, answer, self.mixer.bracket)

    def _frequencies(self, mixture: Mixture[Offsets]) -> tuple[Floats, Floats]:
        """By choice: the mean number of uses on the way to a class, and then the uses per unit of time."""
        mixer, process = self.mixer, self.mixer.rates.process
        frequencies = np.zeros((2, len(process.action)))
        for column, weight in zip(mixture.columns, mixture.weights, strict=True):
            occupation = Occupation(mixer.rates.graph.taking(column.policy), mixer.effort.strategy)
            shares = occupation.shares(mixer.start, mixer.equations[0].time[column.policy])
            frequencies[:, column.policy] += weight * np.array(shares)
        return frequencies[0], frequencies[1]

    def _rule(self, mixture: Mixture[Offsets], passing: Floats, lasting: Floats, wandering: float) -> Rule:
        process = self.mixer.rates.process
        if wandering:
            mass = self._by_component(lasting * self.mixer.equations[0].time)
            lasting = (1 - wandering) * lasting + wandering * mass * self._wanderer
        uses = np.where(self.mixer.rates.graph.owning(lasting > 0)[process.owner], lasting, passing)
        return Rule.of_occupancy(process, np.arange(len(uses)), uses, mixture.policies[mixture.weights.argmax()])

    def _torn(self, passing: Floats, lasting: Floats) -> int | None:
        """A component that the mixture both stays in and leaves."""
        staying, component = self.mixer.rates.graph.classes
        torn = self.mixer.rates.process.owner[(passing > 0) & ~staying & (self._by_component(lasting) > 0)]
        return int(component[torn[0]]) if len(torn) else None

    def _by_component(self, column: Floats) -> Floats:
        """For each choice, the sum of a column over the choices of its state's component."""
        label = self.mixer.rates.graph.classes[1][self.mixer.rates.process.owner] + 1
        return np.asarray(np.bincount(label, column)[label] * (label > 0))

    def _costs(self, wandering: float) -> list[Floats]:
        """With that share of the time in each component given to the wanderer."""
        return [
            (1 - wandering) * each.cost + wandering * self._by_component(self._wanderer * each.cost) * each.time
            if wandering
            else each.cost
            for each in self.mixer.equations
        ]

    def _harmless_wandering(self, mixture: Mixture[Offsets]) -> float:
        """A share that should move the objective by a small part of the tolerance."""
        mixer, prices = self.mixer, np.ones(len(mixture.values))
        prices[1:] = 0 if mixture.prices is None else mixture.prices
        rates = [np.abs(self._by_component(self._wanderer * each.cost)).max() for each in mixer.equations]
        size = max(abs(mixture.values[0]), mixer.floors[0])
        at_stake = max(float(prices @ (rates + np.abs(mixture.values))), size)
        return float(max(0.1 * mixer.bracket.tolerance * size / at_stake, _LEAST_WANDERING))

    @cached_property
    def _wanderer(self) -> Floats:
        """By choice, the uses per unit of time in each component, when all that stay in it are equally likely.

        It keeps clear of penalties that even the least wandering could not afford, where the component lets it.
        """
        graph, (staying, _) = self.mixer.rates.graph, self.mixer.rates.graph.classes
        pairs = zip(self.mixer.equations, self.mixer.floors, strict=True)
        cheap = graph.end_components(np.all([x.cost <= PENALTY**2 * floor / FLOOR for x, floor in pairs], axis=0))[0]
        staying = np.where(self._by_component(cheap.astype(np.float64)) > 0, cheap, staying)
        inner = graph.part(np.flatnonzero(graph.owning(staying)), np.flatnonzero(staying))[0]
        plain, uses = inner.unshared, np.zeros(len(staying))
        counts = np.diff(plain.choice_start)
        chain = Graph.chain(plain.start[plain.choice_start], plain.target, plain.probability / counts[plain.source])
        uses[staying] = (Occupation(chain, self.mixer.effort.strategy).stationary / counts)[inner.owner]
        return uses / np.where(staying, self._by_component(uses * self.mixer.equations[0].time), 1)
