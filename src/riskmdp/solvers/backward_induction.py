"""One criterion and no constraint: the recursion is the whole answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.dp.backup import Backup
from riskmdp.evaluation.score import Score
from riskmdp.kernels.backup import over
from riskmdp.numerics.tolerances import EXTRAPOLATION
from riskmdp.policies import Rule
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.details import Details, Values
from riskmdp.solvers.method import Answer, Method, outside_one_total


@dataclass(frozen=True)
class BackwardInduction(Method):
    """V_t(x) = min over actions of CE(step + discount · V_t+1), at the aversion × discount^t.

    The policy attains V, and no policy of any kind does better, so the value is its own bound. Once every
    value grows by the same amount at each stage, the rest follows without more work.
    """

    name = "backward-induction"
    shares_laws = True

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return outside_one_total(problem)

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        process, goal, horizon = problem.program.process, problem.program.objective, problem.stages
        assert horizon is not None
        (part,), channel = goal.parts, goal.channels[0]
        recursion, values, rules = Backup(process, channel), channel.terminal_at(horizon), list[Rule]()
        alike, error = channel.discount == 1 and not channel.faster and not process.settled, 0.0
        for least, best in recursion.backward(horizon):
            if bracket.should_stop():
                return Answer(None, message=f"The recursion had done {len(rules):,} of {horizon:,} stages.")
            rule, following, values = Rule.taking(process, best), values, least
            repeats = bool(rules) and rule.same_as(rules[-1])
            rules.append(rules[-1] if repeats else rule)
            if alike and repeats and (ahead := _extrapolated(following, values, horizon - len(rules))):
                (values, error), rules = ahead, rules + rules[-1:] * (horizon - len(rules))
                break

        def again() -> list[Floats]:
            """Keeping every stage's values would be most of a large solve's memory."""
            return [channel.terminal_at(horizon), *(least for least, _ in recursion.backward(horizon))][::-1]

        optimum = over(values, channel.start, channel.aversion)
        return Answer(
            rules[::-1],
            part.of(optimum - error),
            "Backward induction is exact: no policy does better.",
            scores=[Score(goal.sign * part.of(optimum))],
            details=Details(values=values_table(problem, again)),
        )


def _extrapolated(following: Floats, values: Floats, stages: int) -> tuple[Floats, float] | None:
    """The values this many like stages earlier and their error, if that is no more than rounding.

    A backup is monotone, and moves with a constant. So if one changed every value by between a and b, then so does
    each further one, whether it is optimal or repeats this one's choices.
    """
    with np.errstate(invalid="ignore", over="ignore"):  # where a penalty has overflowed, nothing is skipped
        change = values - following
    low, high = float(change.min()), float(change.max())
    error = stages * (high - low) / 2
    if not error <= EXTRAPOLATION * abs(float(values[0])):  # a first look, which is cheap
        return None
    earlier = values + stages * (low + high) / 2
    return (earlier, error) if error <= EXTRAPOLATION * np.abs(earlier).min() else None


def values_table(problem: Problem, values: Callable[[], Sequence[Floats]]) -> Values:
    """From the channel's optimal values at each stage and at the horizon, which are found when first asked for."""
    (part,), found = problem.program.objective.parts, cache(values)
    recursion = Backup(problem.program.process, part.channel)
    return Values(
        problem,
        lambda stage: problem.sign * part.of(found()[stage]),
        lambda stage: problem.sign * part.of(recursion.action_values(stage, found()[stage + 1])),
        problem.stages or 0,
    )
