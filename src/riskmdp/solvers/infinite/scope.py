"""What the methods for an infinite horizon share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from riskmdp.arrays import Floats, owners
from riskmdp.channels import Channel, fold
from riskmdp.criteria.program import Program
from riskmdp.dp.infinite.estimate import Interval
from riskmdp.dp.infinite.optimum import Optimum, optimum
from riskmdp.dp.infinite.totals import net_steps
from riskmdp.dp.iteration import last
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation import evaluate
from riskmdp.evaluation.infinite import no_limit, on_program
from riskmdp.numerics.tolerances import HEADROOM
from riskmdp.policies import Chain, MarkovPolicy
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import rules_taking
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.method import Answer
from riskmdp.text import listing

GAINS = "The optimum is infinite: the policy goes round a loop that keeps improving the total."
WHOLE_RUN = "The bound holds over the whole infinite run."


def native(problem: Problem) -> Problem:
    """The problem itself, if it is of discounted totals that need no memory: those work on shared laws."""
    if not problem.model.process.sharing:
        return problem
    program = problem.program
    needs_no_memory = len(program.channels) == 1 or program.is_additive
    return problem if needs_no_memory and program.fades else problem.spelled_out


def least_priced(
    program: Program, prices: Floats, bracket: Bracket, beside: Sequence[Channel] = ()
) -> tuple[Optimum, Interval]:
    """The best policy for the program's means at these prices; and the least sum, from a bound to that policy's own.

    No price makes a penalty overflow.
    """
    sizes = [max(1.0, channel.largest) for channel in program.channels]
    unit = HEADROOM if (prices > 1e300 / np.array(sizes)).any() else 1.0
    priced = fold(program.channels, (prices / unit).tolist())
    best = optimum(program.process, priced, 1e-3 * bracket.tolerance, bracket.should_stop, beside=beside)
    return best, Interval(unit * best.bound, unit * best.value.value, unit * best.value.upper)


def runaway(
    problem: Problem, should_stop: Callable[[], bool] = lambda: False, weigh: Callable[[], Answer | None] = lambda: None
) -> Answer | None:
    """The answer where a loop improves some term without end; None where no loop does.

    Prices cannot weigh such a loop against the other terms. So unless the policy that takes it settles the
    problem, or `weigh` does, that is refused, as is a term without a limit.
    """
    program, gaining = problem.program, None
    for (criterion, _), goal in zip(problem.criteria, program.goals, strict=True):
        for part in (part for part in goal.parts if part.channel.discount == 1 and part.link != "chance"):
            found = optimum(program.process, part.channel, should_stop=should_stop)
            if math.isnan(found.value.value):
                raise no_limit(problem, criterion, found.tail.loop)
            if part.of(found.value.value) == -np.inf:
                policy = MarkovPolicy.of(problem.reduction, rules_taking(program.process, found.choices))
                result, gaining = evaluate(problem, policy), criterion
                if result.feasible and problem.sign * result.value == -np.inf:
                    return Answer(policy, -np.inf, GAINS)
    if gaining is None:
        return None
    if weighed := weigh():
        return weighed
    raise UnsupportedError(
        f"A loop improves {gaining} without end, and that cannot be weighed against another term over an "
        "undiscounted infinite horizon. Give a discount or a finite horizon."
    )


def with_idling(problem: Problem, answer: Answer) -> Answer:
    """The same answer, whose message says so if its policy may idle for ever."""
    fades = all(channel.discount < 1 for channel in problem.program.objective.channels)
    if fades or (policy := answer.labelled(problem.reduction)) is None:
        return answer
    chain = on_program(problem, policy.bind(problem.model, problem.reduction.process))
    return replace(answer, policy=policy, message=f"{answer.message} {_idling(problem, chain)}".strip())


def _idling(problem: Problem, chain: Chain) -> str:
    program = problem.program
    layer, arrival = last(chain.arrivals(np.sum([channel.start for channel in program.channels], axis=0), None))
    graph, process = layer.graph, program.process
    source = process.owner[owners(process.outcome_start)]
    can_move = np.bincount(source[source != process.next_state], minlength=process.size) > 0  # the others are ends
    idle = np.isfinite(arrival) & graph.recurrent & can_move[layer.state]
    for channel in program.objective.channels:
        step = layer.steps(channel)
        idle &= ~graph.in_group_with((step if channel.aversion else net_steps(graph, step)) != 0)
    if not idle.any():
        return ""
    states = listing(problem.model.states[state] for state in np.unique(layer.state[idle]).tolist())
    return f"The policy may idle for ever, in a loop that earns nothing, at {states}."
