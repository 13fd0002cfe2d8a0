"""The least undiscounted total.

1. A loop that earns nothing ties with the best action without ever collecting. So each set of states
   joined by such loops is merged into one state, which may stop.
2. Of the loops that are left, those that gain for ever are worth −∞, and those whose steps cancel have
   no limit. Both show up when every state may stop for nothing.
3. Every other loop loses for ever. So policy iteration is exact, from a start that is finite wherever
   any policy is.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Offsets
from riskmdp.channels import Channel
from riskmdp.dp.infinite.estimate import Bounded, Stationary
from riskmdp.dp.infinite.stopping import STOP, Stopping
from riskmdp.dp.infinite.totals import net_steps
from riskmdp.model import Process
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import CANCELS, PENALTY, STEEP


def least_undiscounted(
    process: Process, channel: Channel, should_stop: Callable[[], bool], beside: Sequence[Channel] = ()
) -> Stationary:
    """For the channel without its faster parts, on the process's last layer.

    A policy may idle for ever only where the channels `beside` it earn nothing either.
    """
    layer, first = Graph.of(process), process.choices(process.settled)[0]
    step = _steps(process, layer, channel)
    idle, group = layer.end_components(~layer.having(step != 0))
    restful = idle
    for other in beside:
        restful = layer.end_components(restful & ~layer.having(_steps(process, layer, other) != 0))[0]
    price = np.full(group.max() + 1, np.inf)
    price[group[layer.owner[restful]]] = channel.terminal[layer.owner[restful]]
    merged = Stopping.within(layer, step, float(channel.aversion), ~idle, price, group)

    plunges, plunging, cancelling, classified = _loops(merged, should_stop)
    cancelling[group[layer.owning(restful) & (channel.terminal != price[group])]] = True
    merged = replace(merged, price=np.where(plunging, -np.inf, price))
    choices, own, unresolved, solved = _solved(merged, should_stop)

    undefined = cancelling
    if not channel.aversion:  # a chance of −∞ that could not be taken, as it came with a chance of +∞
        undefined = cancelling | merged.owning(merged.having(own.value[merged.target] == -np.inf))
    undefined = merged.reaching(undefined & (own.value > -np.inf)) & (own.value > -np.inf)
    error = np.broadcast_to(own.above, merged.size)[group]
    values = Bounded(np.where(undefined, np.nan, own.value)[group], error, error)
    least = replace(values, below=error + unresolved[group])
    taken = merged.origin[np.where(plunging, plunges, choices)]
    loop = int(cancelling[group].argmax()) if cancelling.any() else None
    return Stationary(first + _unmerged(layer, idle, restful, group, taken), values, least, classified and solved, loop)


def _steps(process: Process, layer: Graph, channel: Channel) -> Floats:
    step = channel.step[process.outcomes(process.settled)]
    return step if channel.aversion else net_steps(layer, step)


def _loops(problem: Stopping, should_stop: Callable[[], bool]) -> tuple[Offsets, Flags, Flags, bool]:
    """Choices that gain for ever, the states that have one, those on loops that cancel, and whether that is all."""
    if problem.aversion < 0:  # seeking risk, a loop counts even if the run is sure to leave it
        inner = problem.group[problem.source] == problem.group[problem.target]
        kept = problem.having(inner)
    else:
        kept = problem.end_components()[0]
        inner = kept[problem.choice]
    if not (problem.step[inner] < 0).any():
        return problem.stops, np.zeros(problem.size, bool), np.zeros(problem.size, bool), True
    free = problem.restricted(kept, np.zeros(problem.size))
    choices, found, finished = free.improve(free.stops, should_stop)
    excess, size = free.excess(found.value)
    tight = np.isfinite(found.value[free.owner]) & (np.abs(excess) <= CANCELS * size)
    cancelling = free.owning(free.end_components(tight)[0]) & finished
    return free.origin[choices], found.value == -np.inf, cancelling, finished


def _solved(problem: Stopping, should_stop: Callable[[], bool]) -> tuple[Offsets, Bounded, Floats, bool]:
    """The best choices, their values, by how much any others could be lower, and whether the search was finished.

    Under caution, a choice that loops lowers a value by only about 1 / aversion at a time, which rounding hides in a
    value that is steep. So the search first caps the steps, which also gives a bound where such a choice is left.
    """
    cap = STEEP / problem.aversion if problem.aversion > 0 else np.inf
    price = np.where(problem.price < np.inf, np.minimum(problem.price, cap), np.inf)
    capped = replace(problem, step=np.minimum(problem.step, cap), price=price)
    choices, started = _finite_start(capped, should_stop)
    choices, low, finished = capped.improve(choices, should_stop)
    unresolved = np.where(
        _may_hide(capped, choices, low.value, PENALTY * cap), np.inf, capped.unresolved(choices, low.value)
    )
    if np.array_equal(capped.step, problem.step) and np.array_equal(price, problem.price):
        return choices, low, unresolved, started and finished
    choices, own, improved = problem.improve(choices, should_stop)
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(own.value - low.lower + unresolved, 0)
    unresolved = np.where(_may_hide(problem, choices, own.value, cap), beyond, problem.unresolved(choices, own.value))
    finite = bool((own.value < np.inf)[low.value < np.inf].all())
    return choices, own, unresolved, started and finished and improved and finite


def _may_hide(problem: Stopping, choices: Offsets, values: Floats, steep: float) -> Flags:
    """The states with a way to a loop of choices that are as good as these, but for the rounding of steep values."""
    if not (np.abs(values[np.isfinite(values)]) > steep).any():
        return np.zeros(problem.size, bool)
    excess, size = problem.excess(values)
    close = (excess <= CANCELS * size) & np.isfinite(values)[problem.owner]
    loops, rivals = problem.restricted(close, problem.price), close & (np.abs(values) > steep)[problem.owner]
    rivals[choices] = False
    looping = loops.having(loops.group[loops.source] == loops.group[loops.target]) & rivals[loops.origin]
    return problem.reaching(loops.owning(looping))


def _finite_start(problem: Stopping, should_stop: Callable[[], bool]) -> tuple[Offsets, bool]:
    """Choices whose value is below +∞ wherever that can be, and whether the search for them was finished."""
    goals = problem.price < np.inf
    if problem.aversion < 0:
        choices, able = problem.toward(goals)
    else:
        choices, able = problem.surely_toward(goals)
    choices = np.where(able & ~goals, choices, problem.stops)
    if problem.aversion <= 0:
        return choices, True
    # Averse to risk, being sure to end is not enough. Let the states that diverge give up, and make the
    # weight of giving up least: it comes to 0 exactly where some policy is finite.
    diverging = able & (problem.evaluate(choices).value == np.inf)
    if not diverging.any():
        return choices, True
    rescue = problem.restricted(diverging[problem.owner], np.where(diverging, 0.0, np.where(able, -np.inf, np.inf)))
    rescued, found, finished = rescue.improve(rescue.stops, should_stop)
    return np.where(diverging & (found.value == -np.inf), rescue.origin[rescued], choices), finished


def _unmerged(layer: Graph, idle: Flags, restful: Flags, group: Indices, taken: Offsets) -> Offsets:
    """From each group's choice to each state's: the others idle their way to the state that has it."""
    own = np.where(taken[group] == STOP, layer.least(np.where(restful, 0.0, 1.0))[1], taken[group])
    has_it = np.where(taken[group] == STOP, restful[own], layer.owner[own] == np.arange(layer.size))
    return np.where(has_it, own, layer.toward(has_it, idle)[0])
