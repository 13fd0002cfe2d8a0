"""The least mean rate from every state, with bounds. A chain is the case of one choice in each state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Offsets, offsets
from riskmdp.evaluation.long_run.equations import MeanEquation, least_of
from riskmdp.evaluation.long_run.iteration import Effort, Iterate, explicit_steps, implicit_steps, swept
from riskmdp.evaluation.long_run.stopping import STAY, Stopping
from riskmdp.model import Process
from riskmdp.model.classes import distances, end_components, graph


@dataclass(frozen=True, eq=False)
class Gains:
    """By state: no policy does better than `lower`, and `choice` does no worse than `upper`."""

    choice: Offsets
    lower: Floats
    upper: Floats
    values: Floats  # relative; a good start for a like problem
    everywhere: bool = False  # whether they solve the equation in transient states too


@dataclass(frozen=True, eq=False)
class Structure:
    """What the graph of a process says, worked out only if it is needed."""

    process: Process

    @cached_property
    def components(self) -> tuple[Indices, Flags]:
        return end_components(self.process)

    @cached_property
    def stopping(self) -> Stopping:
        return Stopping.of(self.process, *self.components)


def least_gains(
    equation: MeanEquation,
    effort: Effort,
    structure: Structure | None = None,
    values: Floats | None = None,
    staying_in: Mapping[int, bool] | None = None,
) -> Gains:
    """Solve each end component on its own, where the best gain is one number; then choose among them.

    `staying_in` names components that a policy must stay in once there, or must not.
    """
    process, size = equation.process, equation.process.size
    values = np.zeros(size) if values is None else values
    if not effort.explicit and not staying_in:
        point = swept(equation, values, effort)
        if effort.closes(*point.bounds) or effort.should_stop():
            lower, upper = (np.full(size, bound) for bound in point.bounds)
            return Gains(point.choice, lower, upper, point.values, everywhere=True)
        values = point.values
    structure = structure or Structure(process)
    component, staying = structure.components
    states, rows = _by_component(component), np.flatnonzero(staying)
    rows = rows[np.argsort(component[process.owner[rows]], kind="stable")]
    inside = _within(equation.part(states, rows), offsets(np.bincount(component[states])), values[states], effort)
    choice, values = np.zeros(size, np.int64), values.copy()
    choice[states], values[states] = rows[inside.choice], inside.values

    stopping = structure.stopping
    if staying_in:
        stopping = stopping.only(_allowed(stopping, staying_in))
    option, lower = stopping.solve(inside.lower, effort.strategy)
    upper = -stopping.only(option).solve(-inside.upper, effort.strategy)[1]
    choice = _leaving_by(structure, choice, stopping.choice[option][stopping.node])
    return Gains(choice, lower[stopping.node], upper[stopping.node], values)


def _by_component(component: Indices) -> Offsets:
    return np.argsort(component, kind="stable")[(component < 0).sum() :]


def _allowed(stopping: Stopping, staying_in: Mapping[int, bool]) -> Offsets:
    allowed = np.ones(len(stopping.choice), bool)
    for node, stays in staying_in.items():
        options = slice(*stopping.start[node : node + 2])
        allowed[options] = (stopping.choice[options] == STAY) == stays
    return np.flatnonzero(allowed)


def _within(equation: MeanEquation, start: Offsets, values: Floats, effort: Effort) -> Gains:
    """The states form components, in ranges from `start`. The bounds returned are by component."""
    first, pivot = start[:-1], np.repeat(start[:-1], np.diff(start))
    point = Iterate.greedy(equation, np.zeros(len(values)))  # exact where a component has one rate throughout
    choice, lower, upper = point.choice, np.minimum.reduceat(point.least, first), np.maximum.reduceat(point.own, first)
    base, rounding = np.zeros(len(values)), np.zeros(len(equation.cost))
    for _ in range(1 if effort.explicit else 2):  # large values lack the digits for their differences: refine once
        steps = (
            explicit_steps(equation, values, pivot, effort)
            if effort.explicit
            else implicit_steps(equation, values, lambda _: pivot, effort)
        )
        for point in steps:
            least = equation.least(equation.gains(point.values, equation.rows) - rounding)[0]
            ceiling = np.maximum.reduceat(point.own + rounding[point.choice], first)
            choice = np.where(np.repeat(ceiling <= upper, np.diff(start)), point.choice, choice)
            lower, upper = np.maximum(lower, np.minimum.reduceat(least, first)), np.minimum(upper, ceiling)
            effort.report(float(upper.max()), float(lower.min()))
            if effort.closes(lower, upper):
                return Gains(choice, lower, upper, base + point.values)
        base, values = base + point.values, np.zeros(len(values))
        equation, rounding = equation.rebased(point.values)
    return Gains(choice, lower, upper, base)


def _leaving_by(structure: Structure, choice: Offsets, way_out: Offsets) -> Offsets:
    """Where a state's node has a way out, head for it from within the component, and take it."""
    process, (component, staying) = structure.process, structure.components
    door = (way_out != STAY) & (process.owner[way_out] == np.arange(process.size))
    passing = (way_out != STAY) & ~door
    if passing.any():
        distance = distances(graph(process, np.flatnonzero(staying)).T.tocsr(), door & (component >= 0))
        nearer = distance[process.next_state] < np.repeat(distance[process.owner], np.diff(process.outcome_start))
        progress = np.add.reduceat(process.probability * nearer, process.outcome_start[:-1]) * staying
        choice = np.where(passing, least_of(process.choice_start, -progress)[1], choice)
    return np.where(door, way_out, choice)
