"""From the best mixture of policies to one policy.

A stationary rule that takes each choice as often as the mixture does has the mixture's rates, unless the
coin at the start decides something for good. That happens in two ways. If the mixture keeps to separate
parts of one end component, a little wandering joins them, at as small a loss as is wanted. If it
sometimes stays in a component and sometimes leaves, both courses are tried, and the loss is real. Where
neither meets the limits, rules that change with the stage can do what the coin does.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.criteria.program import relative_gap
from riskmdp.dp.long_run.relative_values import Effort
from riskmdp.evaluation.long_run.occupation import Occupation
from riskmdp.evaluation.long_run.rates import Rates
from riskmdp.evaluation.score import Score
from riskmdp.evaluation.scoring import evaluation_of, scores
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import FLOOR, PENALTY
from riskmdp.policies import Controller, MarkovPolicy, Rule
from riskmdp.policies.markov import rules_chain
from riskmdp.policies.plans import Plan
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.columns import Mixture
from riskmdp.solvers.long_run.mixtures import Mixer
from riskmdp.solvers.long_run.unconstrained import shortfall
from riskmdp.solvers.method import Answer

_MOST_TRIALS = 32
_MOST_WANDERING = 1e-2  # as a share of the time
_MOST_STAGES, _MOST_STAGE_CHOICES, _ARRIVED = 2_000, 20_000_000, 1e-15


def best_within_limits(rates: Rates, effort: Effort, bracket: Bracket) -> Answer:
    problem, mixer = rates.problem, Mixer(rates, effort, bracket)
    mixture = mixer.best()
    if not mixture.feasible:
        return mixture.answer(None)

    search = _StationarySearch(mixer)
    search.explore(mixture, trials=1 if bracket.policy == "history" else _MOST_TRIALS)
    optimum = float(mixture.values[0])
    answer = mixture.answer(None, "The bound holds by duality, at these prices.")
    if not bracket.cut_short and relative_gap(optimum, mixture.bound, mixer.floors[0]) > bracket.tolerance:
        answer = replace(answer, message=f"{answer.message} {shortfall(effort)}")
    if not search.attains(optimum):
        if bracket.policy == "history":
            plan = Plan.tossing(rates.process, [[column.policy] for column in mixture.columns], mixture.weights)
            return replace(answer, policy=Controller.of(problem.reduction, plan))
        lost = "was not found" if search.rule is None else f"loses {search.value - optimum:.4g} per unit of time"
        message = (
            f"The optimum, {problem.sign * optimum + 0.0:.7g}, tosses a coin at the start among policies with "
            f"different recurrent classes: policy='history' attains it. A stationary one that meets the limits {lost}."
        )
        if search.rule is None and (staged := search.staged(mixture)):
            message += " This policy changes with the stage instead."
            return replace(answer, policy=MarkovPolicy.of(problem.reduction, staged), message=message)
        answer = replace(answer, message=message, prices=search.prices)
    if search.rule is None:
        return answer
    return replace(answer, policy=MarkovPolicy.of(problem.reduction, [search.rule]), scores=search.scores)


@dataclass(eq=False)
class _StationarySearch:
    """Holds the best stationary rule so far that meets the limits, by its own evaluation."""

    mixer: Mixer
    rule: Rule | None = None
    value: float = np.inf
    scores: Sequence[Score] | None = None
    prices: Sequence[float | None] | None = None

    def attains(self, value: float) -> bool:
        return (
            self.value <= value
            or relative_gap(self.value, value, self.mixer.floors[0]) <= self.mixer.bracket.tolerance / 2
        )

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
            self._offer(self._rule(mixture, passing, lasting, wandering), mixture.answer(None).prices)
            if self.attains(mixture.values[0]):
                continue
            for column in mixture.columns:
                self._offer(Rule.taking(mixer.rates.process, column.policy), None)
            if (torn := self._torn(passing, lasting)) is not None:
                waiting += [(staying_in | {torn: stays}, wandering) for stays in (True, False)]
            elif wandering < _MOST_WANDERING:
                waiting.append((staying_in, 30 * wandering or self._harmless_wandering(mixture)))

    def staged(self, mixture: Mixture[Offsets]) -> list[Rule] | None:
        """Each stage's rule takes a choice as often as the mixture does, until its policies are in their classes."""
        mixer, process, rules = self.mixer, self.mixer.rates.process, []
        lasting, none = self._frequencies(mixture)[1], np.zeros(len(process.action))
        policies = [column.policy for column in mixture.columns]
        chains = [mixer.rates.graph.taking(policy) for policy in policies]
        masses = [weight * mixer.start for weight in mixture.weights]
        passing = [~chain.recurrent for chain in chains]
        for _ in range(min(_MOST_STAGES, _MOST_STAGE_CHOICES // len(none))):
            if np.vdot(masses, passing) <= _ARRIVED or mixer.bracket.should_stop():
                break
            uses = np.bincount(np.concatenate(policies), np.concatenate(masses), len(none)).astype(float)
            rules.append(self._rule(mixture, uses, none, 0))
            masses = [chain.pushed(mass) for chain, mass in zip(chains, masses, strict=True)]
        rules.append(self._rule(mixture, none, lasting, 0))
        problem = mixer.rates.problem
        return rules if evaluation_of(problem, scores(problem, rules_chain(process, rules))).feasible else None

    def _offer(self, rule: Rule, prices: Sequence[float | None] | None) -> None:
        problem = self.mixer.rates.problem
        measured = scores(problem, rules_chain(self.mixer.rates.process, [rule]))
        if evaluation_of(problem, measured).feasible and problem.sign * measured[0].value < self.value:
            self.rule, self.value, self.scores, self.prices = rule, problem.sign * measured[0].value, measured, prices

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
        return Rule.of_occupancy(process, np.arange(len(uses)), uses, mixture.columns[mixture.weights.argmax()].policy)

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
        return float(
            max(0.1 * mixer.bracket.tolerance * size / max(prices @ (rates + np.abs(mixture.values)), size), 1e-12)
        )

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
