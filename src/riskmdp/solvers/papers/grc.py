"""Algorithm 1 of Singh and Kavitha, "Fixed-point equations solving Risk-sensitive MDP with constraint"."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.errors import ProblemError
from riskmdp.measures.measure import finite
from riskmdp.numerics.tolerances import FLOOR
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.method import TOSSES_COINS, Answer, outside_expectations
from riskmdp.solvers.papers.factors import Landscape, Point
from riskmdp.solvers.papers.local_program import best_rules
from riskmdp.solvers.papers.named import NamedMethod
from riskmdp.text import count, quote, suggestion

_RESTARTS = ("corners", "uniform")
_PULLS = 8  # halvings of a drawn policy's distance from a feasible one
_DESCENTS = 200


@dataclass(frozen=True, kw_only=True)
class GRC(NamedMethod):
    """Random restarts, and steps toward the solution of the paper's linear program.

    Iteration k restarts with probability restart_rate / k. Otherwise it moves a share
    step_scale / (step_scale + k) of the way to the best rule for each stage. A policy that breaks a
    limit is replaced by a restart. A restart draws each rule from the "corners" (one action) or from the
    "uniform" distribution over all rules. The best feasible policy seen is returned.

    It makes at most `iterations` of them; `restarts`, `restart_rate` and `step_scale` are as above. `size_limit` is the
    most outcomes, over all stages, that it will write out.

    >>> method = rm.methods.GRC(restarts="uniform", iterations=100)
    """

    name = "grc"

    restarts: Literal["corners", "uniform"] = "corners"
    iterations: int = 500
    restart_rate: float = 2.0
    step_scale: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_count("iterations")
        if self.restarts not in _RESTARTS:
            raise ProblemError(f"There are no restarts {quote(self.restarts)}.{suggestion(self.restarts, _RESTARTS)}")
        if finite(self.restart_rate, "restart_rate") < 0:
            raise ProblemError(f"restart_rate must be 0 or more, not {self.restart_rate:g}.")
        if finite(self.step_scale, "step_scale") <= 0:
            raise ProblemError(f"step_scale must be above 0, not {self.step_scale:g}.")

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if policy == "deterministic":
            return TOSSES_COINS
        return outside_expectations(problem) or self.oversize(problem)

    def search(self, problem: Problem, proof: Answer, bracket: Bracket) -> Answer:
        landscape, random = Landscape.of(problem.program), np.random.default_rng(bracket.seed)
        current = anchor = _toward_limits(landscape.at(self._draw(landscape, random)), bracket)
        if not anchor.offer(bracket):
            message = "GRC found no Markov policy that meets the limits. That does not prove that there is none."
            return Answer(None, message=message, nearest=anchor.values[1:])
        done = restarts = 0
        while done < self.iterations and not bracket.should_stop() and not bracket.closed:
            done += 1
            seen = [] if random.random() < self.restart_rate / done else self._step(current, done)
            current = seen[0] if seen and seen[0].feasible else _pulled_inside(self._draw(landscape, random), anchor)
            restarts += current not in seen
            best = min((each for each in (current, *seen) if each.feasible), key=lambda point: point.values[0])
            if not best.offer(bracket):
                bracket.report(bracket.value, bracket.proved)
        message = f"GRC made {count(done, 'iteration')}, with {count(restarts, 'restart')}."
        if not bracket.closed:
            message += " It is a random search: more iterations may do better, and the method 'auto' usually does."
        answer: Answer = bracket.incumbent
        return replace(answer, message=message)

    def _step(self, point: Point, iteration: int) -> list[Point]:
        """The paper's local improvement (13), and the solution that it heads for."""
        aim, share = best_rules(point), self.step_scale / (self.step_scale + iteration)
        return [] if aim is None else [*map(point.landscape.at, (point.chance + share * (aim - point.chance), aim))]

    def _draw(self, landscape: Landscape, random: np.random.Generator) -> Floats:
        graph = landscape.graph
        weights = random.standard_exponential(len(graph.choice))  # normalised, these are uniform on the simplex
        corner = graph.least(weights)
        return corner if self.restarts == "corners" else graph.policy_of(weights, corner)


def _pulled_inside(chance: Floats, anchor: Point) -> Point:
    """A feasible policy on the way from `chance` to the anchor, which is feasible."""
    for _ in range(_PULLS):
        if (point := anchor.landscape.at(chance)).feasible:
            return point
        chance = (chance + anchor.chance) / 2
    return anchor


def _toward_limits(point: Point, bracket: Bracket) -> Point:
    """Descend on the squared excess over the limits, until they are met or no step helps."""
    landscape = point.landscape
    graph, program, limits = landscape.graph, landscape.program, np.array(landscape.program.limits)
    units = np.maximum(np.abs(limits), [max(goal.floor / FLOOR, 1e-150) for goal in program.constraints])

    def excess(point: Point) -> Floats:
        """Aims a little inside each limit, as the square is flat on the limit itself."""
        return np.asarray(np.clip(point.values[1:] - limits + 1e-3 * units, 0, 1e100 * units) / units)

    for _ in range(_DESCENTS):
        if point.feasible or bracket.should_stop():
            break
        slope = (excess(point) * units.min() / units / excess(point).max()) @ point.slopes[1:]
        aim = np.where(graph.by_node(np.minimum, slope)[graph.node] < 0, graph.least(slope), point.chance)
        trials = (landscape.at(point.chance + 0.5**power * (aim - point.chance)) for power in range(20))
        level = np.linalg.norm(excess(point))
        nearer = next((each for each in trials if each.feasible or np.linalg.norm(excess(each)) < level), None)
        if nearer is None:
            break
        point = nearer
    return point
