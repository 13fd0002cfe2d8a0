"""`solve_interval`: the long run, with actions from an interval."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from riskmdp.criteria import Criterion
from riskmdp.errors import ProblemError
from riskmdp.measures.measure import finite
from riskmdp.model import Model
from riskmdp.model.exploration import Outcome
from riskmdp.model.rows import Start
from riskmdp.policies import MarkovPolicy
from riskmdp.problem import Problem
from riskmdp.solution import Solution
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.catalog import choose
from riskmdp.solvers.long_run.between_actions import Lipschitz, Subintervals
from riskmdp.solving import new_bracket, solve_with
from riskmdp.text import count, quote

End = float | Callable[..., float]

_FIRST_POINTS = 17
_RESOLUTION = 2.0**-19  # of the interval; the value is then right to about its square
_ON_GRID = 1e-6  # the tolerance of each solve
_MOST_ROUNDS, _MOST_ACTIONS = 60, 100_000


def solve_interval(
    outcomes: Callable[..., Iterable[Outcome]],
    *,
    low: End,
    high: End,
    initial: Start,
    minimize: Criterion | None = None,
    maximize: Criterion | None = None,
    rates: bool = False,
    lipschitz: Mapping[str, float] | None = None,
    tolerance: float = 1e-3,
    time_limit: float | None = None,
) -> Solution:
    """The best long-run rate, when an action is any number from `low` to `high`.

    ``outcomes(state, action)``, `initial` and `rates` are as in `Model.from_function`. Either end may be a
    function of the state. The solution's problem holds the actions that were tried.

    `lipschitz` maps "signal", "duration" and "transition" to the most that a step's mean signal, its mean
    duration and its law (as a sum of absolute changes) move per unit of action. With them the bound
    covers the whole interval, and is refined to `tolerance`. Without them there is no bound.

    Give one of `minimize` and `maximize`. `time_limit` is in seconds. Returns a `Solution`.

    >>> def care(state, effort):
    ...     return [("up", 1, {"cost": (effort - 0.25) ** 2})]
    >>> solution = rm.solve_interval(care, low=0, high=1, initial="up", minimize=rm.Cost("cost").mean())
    >>> round(solution.policy.action("up"), 3)
    0.25
    """
    constants, grid = None if lipschitz is None else Lipschitz.of(lipschitz), _ActionGrid(low, high)
    remembered = cache(lambda state, action: list(outcomes(state, action)))

    def problem() -> Problem:
        model = Model.from_function(remembered, initial=initial, actions=grid.actions, rates=rates)
        return Problem(model, minimize=minimize, maximize=maximize, horizon="average")

    first = problem()
    bracket = new_bracket(first, None, tolerance, time_limit, 0)

    def solve(posed: Problem) -> Solution:
        return solve_with(posed, choose(posed, "markov", "auto"), bracket.child(policy="markov", tolerance=_ON_GRID))

    def again(solution: Solution) -> Solution:
        """On the grid as it now is, unless time runs out before that is solved."""
        finer = solve(problem())
        return solution if bracket.cut_short and finer.status != "optimal" else finer

    with bracket.hearing_interrupts():
        solution = solve(first)
        for _ in range(_MOST_ROUNDS):
            if bracket.should_stop() or not grid.refine_around(solution):
                break
            solution = again(solution)
        if constants is None or solution.policy is None:
            return _judged(solution, None, "Give `lipschitz` for a bound on the whole interval.", grid, bracket)
        return _covering(solution, again, constants, grid, bracket)


def _covering(
    solution: Solution,
    again: Callable[[Solution], Solution],
    constants: Lipschitz,
    grid: "_ActionGrid",
    bracket: Bracket,
) -> Solution:
    """Split the subintervals that hold the bound back, until it is near enough."""
    for rounds in range(_MOST_ROUNDS + 1):
        subintervals = Subintervals(solution.problem, constants)
        if subintervals.obstacle:
            return _judged(
                solution, None, f"There is no bound on the whole interval: {subintervals.obstacle}.", grid, bracket
            )
        wanted = subintervals.splits(bracket.tolerance)
        if not wanted or rounds == _MOST_ROUNDS or grid.size + len(wanted) > _MOST_ACTIONS or bracket.should_stop():
            break
        for state, action in wanted:
            grid.points[state].add(action)
        solution = again(solution)
    if not np.isfinite(subintervals.bound):
        return _judged(solution, None, "The constants allow a duration of 0, so there is no bound.", grid, bracket)
    return _judged(
        solution, subintervals.bound, "The bound covers the whole interval, by the Lipschitz constants.", grid, bracket
    )


def _judged(solution: Solution, bound: float | None, remark: str, grid: "_ActionGrid", bracket: Bracket) -> Solution:
    sign = solution.problem.sign
    words = ["Stopped early."] * bracket.cut_short
    if solution.status == "optimal":
        words += [f"The policy is the best among the actions tried, {grid.size:,} in all.", remark]
    else:
        words += [f"On the {count(grid.size, 'action')} tried: {solution.message}", remark]
    value = None if solution.value is None else sign * solution.value
    verdict = bracket.verdict(value, bound)
    if bound is not None and verdict.bound is None:
        words[-1] = "The policy beats the bound from the Lipschitz constants, so that is withdrawn: are they too small?"
    elif verdict.gap is not None and verdict.status != "optimal" and not bracket.cut_short:
        words.append("Refining reached its limit; smaller constants would close the gap.")
    return replace(
        solution,
        status=solution.status if solution.policy is None else verdict.status,
        bound=None if verdict.bound is None else sign * verdict.bound,
        gap=verdict.gap,
        interrupted=bracket.cut_short and bracket.interrupted,
        method="interval-refinement",
        seconds=bracket.seconds,
        message=" ".join(words),
    )


@dataclass
class _ActionGrid:
    """The actions tried in each state."""

    low: End
    high: End
    points: dict[Hashable, set[float]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return sum(map(len, self.points.values()))

    def actions(self, state: Hashable) -> list[float]:
        if state not in self.points:
            ends = {"low": self.low, "high": self.high}
            low, high = (finite(end(state) if callable(end) else end, name) for name, end in ends.items())
            if low > high:
                raise ProblemError(f"In state {quote(state)}, low is {low:g}, which is above high, {high:g}.")
            self.points[state] = set(np.linspace(low, high, _FIRST_POINTS).tolist())
        return sorted(self.points[state])

    def refine_around(self, solution: Solution) -> bool:
        """Quarter the subintervals on both sides of each state's best action. False if all are fine enough."""
        if not isinstance(solution.policy, MarkovPolicy):
            return False
        before = self.size
        for state, points in self.points.items():
            actions = self.actions(state)
            best = actions.index(solution.policy.action(state))  # type: ignore[arg-type]
            for neighbour in actions[max(best - 1, 0) : best + 2]:
                if abs(neighbour - actions[best]) > _RESOLUTION * (actions[-1] - actions[0]):
                    points.update(np.linspace(actions[best], neighbour, 5)[1:-1].tolist())
        return self.size > before
