"""One criterion and no constraint: the recursion is the whole answer."""

from dataclasses import dataclass

from riskmdp.arrays import Floats
from riskmdp.evaluation.score import Score
from riskmdp.kernels.backup import over
from riskmdp.policies import MarkovPolicy, Rule
from riskmdp.problem import Problem
from riskmdp.solvers.details import Details, Values
from riskmdp.solvers.finite.scope import outside_finite_expectations
from riskmdp.solvers.method import Answer, Method, PolicyKind, Run
from riskmdp.solvers.recursion import Recursion


@dataclass(frozen=True)
class BackwardInduction(Method):
    """V_t(x) = min over actions of CE(step + discount · V_t+1), at the aversion × discount^t.

    The policy attains V, and no policy of any kind does better, so the value is its own bound.
    """

    name = "backward-induction"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if problem.constraints:
            return "it takes no constraints"
        if reason := outside_finite_expectations(problem):
            return reason
        return None if len(problem.program.objective.parts) == 1 else "the best action depends on the past in this sum"

    def run(self, problem: Problem, run: Run) -> Answer:
        process, goal, horizon = problem.program.process, problem.program.objective, problem.stages
        assert horizon is not None
        (part,) = goal.parts
        recursion = Recursion(process, part.channel)
        values = [part.channel.terminal_at(horizon)]
        rules: list[Rule] = []
        for least, best in recursion.backward(horizon):
            if run.should_stop():
                return Answer(None, message=f"The recursion had done {len(rules):,} of {horizon:,} stages.")
            values.append(least)
            rules.append(Rule.taking(process, best))
        values.reverse()
        optimum = part.of(over(values[0], part.channel.start, part.channel.aversion))

        def in_users_terms(worth: Floats) -> Floats:
            return goal.sign * part.of(worth)

        table = Values(
            problem,
            lambda stage: in_users_terms(values[stage]),
            lambda stage: in_users_terms(recursion.action_values(stage, values[stage + 1])),
            horizon,
        )
        return Answer(
            MarkovPolicy.of(problem.reduction, rules[::-1]),
            optimum,
            "Backward induction is exact: no policy does better.",
            scores=[Score(goal.sign * optimum)],
            details=Details(values=table),
        )
