"""Running a policy over a problem's horizon, and what is kept of each run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from riskmdp.arrays import Flags, Floats
from riskmdp.criteria import Term
from riskmdp.dp.remainder import stages_to_fade
from riskmdp.evaluation import compact
from riskmdp.evaluation.scoring import chain_of
from riskmdp.model.graph import Graph
from riskmdp.model.process import NO_ACTION
from riskmdp.numerics.tolerances import AGREEMENT, EPSILON, FADED, without_rounding
from riskmdp.policies import Chain, Policy
from riskmdp.policies.totals import TotalsPolicy
from riskmdp.problem import Problem
from riskmdp.simulation.compact import CompactRuns
from riskmdp.simulation.earnings import base_and_slope
from riskmdp.simulation.runs import Batch, Runs


@dataclass(frozen=True, eq=False)
class Sample:
    """Runs from one start. In the long run, totals are rates per unit of time."""

    totals: Floats  # (runs, terms)
    unfinished: Flags  # (runs,) stopped while still earning; in the long run, counted before they had settled
    drift: Floats | None = None  # (runs, terms): the rate in the second half less that in the first
    transitions: dict[int, pd.DataFrame] = field(default_factory=dict)  # for each long-run entropic term
    paths: pd.DataFrame | None = None
    transient_loop: bool = False  # whether a run was seen on a loop that it must leave

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        first = parts[0]
        return cls(
            np.concatenate([part.totals for part in parts]),
            np.concatenate([part.unfinished for part in parts]),
            None if first.drift is None else np.concatenate([part.drift for part in parts]),
            {x: pd.concat([part.transitions[x] for part in parts], ignore_index=True) for x in first.transitions},
            None if first.paths is None else pd.concat([part.paths for part in parts], ignore_index=True),
            any(part.transient_loop for part in parts),
        )


def sample(subject: tuple[Problem, Policy], batch: Batch) -> Sample:
    problem, policy = subject
    terms = problem.terms
    if isinstance(policy, TotalsPolicy) and compact.can_follow(problem):
        runs: Runs = CompactRuns(problem, policy, batch)
    else:
        runs = Runs(problem, chain_of(problem, policy), batch)
    if problem.horizon == "average":
        return _long_run(problem, runs, batch)
    if problem.stages is None:
        unfinished = _until_nothing_is_left(runs, terms, batch.steps)
    else:
        runs.advance(problem.stages)
        runs.totals[:, :-1] += runs.earnings.discount**problem.stages * runs.earnings.terminal[runs.state]
        unfinished = np.zeros(len(batch.numbers), bool)
    totals = without_rounding(runs.totals[:, :-1], EPSILON * (runs.sizes + np.abs(runs.totals[:, :-1])))
    return Sample(totals, unfinished, paths=_paths(problem, runs.steps()) if batch.paths else None)


def _until_nothing_is_left(runs: Runs, terms: Sequence[Term], most: int) -> Flags:
    """A run is over when no term can change: it cannot earn, is discounted away, or has had its visit."""
    chain, earnings = runs.chain, runs.earnings
    layer = chain.layer(chain.settled)
    graph, choice = layer.graph, layer.by_edge(layer.choice)
    earning = (np.any(base_and_slope(earnings, choice, layer.outcome, term), axis=0) for term in range(len(terms)))
    live = np.column_stack([graph.reaching(graph.having(edges)) for edges in earning])
    fades = np.array([fading(discount) for discount in earnings.discount])
    visit = np.array([not term.columns for term in terms])
    stage = int(min(max(chain.settled, 1), most, fades.max()))
    runs.advance(stage)
    while True:
        totals = runs.totals[:, :-1]
        changing = (stage < fades) & ~(visit & (totals > 0)) & (totals > -np.inf) & ~runs.ended[:, None]
        going: Flags = (changing & live[runs.node] if stage >= chain.settled else changing).any(axis=1)
        going &= earnings.rate * runs.totals[:, -1] < -math.log(FADED)
        if stage >= most or not going.any():
            return going
        stage = int(min(2 * stage, most, fades.max()))
        runs.advance(np.where(going, stage, runs.stage))


def fading(discount: float) -> float:
    """The stage from which a discount leaves nothing worth counting."""
    return math.inf if discount == 1 else stages_to_fade(1.0, FADED, discount)


def _long_run(problem: Problem, runs: Runs, batch: Batch) -> Sample:
    """Each run warms up for a random while, so that a periodic chain is met in a random phase."""
    chain = runs.chain
    graph = chain.layer(chain.settled).graph
    opens = chain.settled + (batch.steps / 10 * (1 + runs.spare_draw)).astype(np.int64)
    runs.advance(opens)
    anchor, runs.totals[:] = runs.node.copy(), 0
    runs.advance(opens + batch.steps // 2)
    early = runs.totals.copy()
    runs.advance(opens + batch.steps)
    ended = runs.ended
    drift = drift_of(early, runs.totals, ended)
    entropic = [position for position, term in enumerate(problem.terms) if not term.is_additive]
    steps = runs.steps() if entropic or batch.paths else pd.DataFrame()
    transitions = {term: _transitions(runs, steps, term, opens, graph) for term in entropic}
    return Sample(
        rates(runs.totals, ended),
        ~graph.recurrent[anchor] & ~ended,
        drift,
        transitions,
        _paths(problem, steps) if batch.paths else None,
        bool(entropic) and _met_transient_loop(chain, steps, graph),
    )


def rates(totals: Floats, ended: Flags) -> Floats:
    """Per unit of time, which is the last column. A run that has ended earns nothing for ever."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(ended[:, None], 0.0, totals[:, :-1] / totals[:, -1:])


def drift_of(early: Floats, totals: Floats, ended: Flags) -> Floats:
    """The rate after the `early` part of the totals less that within it; 0 where that is only rounding."""
    before, after = rates(early, ended), rates(totals - early, ended)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(after - before) > AGREEMENT * np.abs(before), after - before, 0.0)


def _transitions(runs: Runs, steps: pd.DataFrame, term: int, opens: np.ndarray, graph: Graph) -> pd.DataFrame:
    """The steps that count and lie in a recurrent class: run, class, node, next, total and time."""
    run, node, time = (steps[name].to_numpy() for name in ("run", "node", "duration"))
    row, last = run - runs.numbers.start, np.append(np.diff(run) != 0, True)
    kept = np.flatnonzero(steps["stage"].to_numpy() >= opens[row])
    kept = kept[graph.recurrent[node[kept]]]
    following = np.where(last, runs.node[row], np.roll(node, -1))[kept]
    base, slope = base_and_slope(
        runs.earnings, steps["choice"].to_numpy()[kept], steps["outcome"].to_numpy()[kept], term
    )
    idle = np.flatnonzero(runs.ended)  # such a run stays in the sink, one free step after another
    node = np.append(node[kept], runs.node[idle]).astype(np.int32)
    columns = {
        "run": np.append(run[kept], idle + runs.numbers.start),
        "class": graph.group[node],
        "node": node,
        "next": np.append(following, runs.node[idle]).astype(np.int32),
        "total": np.append(base + slope * time[kept], np.zeros(len(idle))),
        "time": np.append(time[kept], np.ones(len(idle))),
    }
    return pd.DataFrame(columns, copy=False)


def _met_transient_loop(chain: Chain, steps: pd.DataFrame, graph: Graph) -> bool:
    nodes = steps["node"].to_numpy()[steps["stage"].to_numpy() >= chain.settled]
    looping = graph.having(graph.group[graph.source] == graph.group[graph.target]) & ~graph.recurrent
    return bool(graph.reaching(looping)[nodes].any())


def _paths(problem: Problem, steps: pd.DataFrame) -> pd.DataFrame:
    """In the user's labels, without the step that leaves an absorbing state."""
    model, process = problem.model, problem.reduction.process
    choice = steps["choice"].to_numpy()
    real = process.action[choice] != NO_ACTION
    steps, choice = steps[real], choice[real]
    outcome = steps["outcome"].to_numpy()
    columns = {
        "run": steps["run"].to_numpy(),
        "stage": steps["stage"].to_numpy(),
        "state": model.states.take(process.owner[choice]),
        "action": model.actions.take(process.action[choice]),
        "next_state": model.states.take(process.next_state[outcome]),
        "duration": steps["duration"].to_numpy(),
    }
    for name in model.signals:
        columns["run_signal" if name == "run" else name] = model.signal(name, process, choice, outcome)
    return pd.DataFrame(columns)
