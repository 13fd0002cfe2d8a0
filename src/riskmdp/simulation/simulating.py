"""`simulate`: see a policy run, and estimate what it earns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
import pandas as pd

from riskmdp import limits
from riskmdp.criteria import Criterion
from riskmdp.doubts import warn
from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.measures.measure import finite, whole
from riskmdp.measures.statistic import Statistic
from riskmdp.policies.given import PolicyLike, as_policy
from riskmdp.problem import Problem
from riskmdp.progress import status_line
from riskmdp.simulation import episodes, estimates
from riskmdp.simulation.estimates import HANDFUL, Estimate
from riskmdp.simulation.executors import mapped
from riskmdp.simulation.runs import Batch
from riskmdp.simulation.samples import Sample, sample
from riskmdp.simulation.specification import Specification, Wanted, specified
from riskmdp.text import count

_BATCHES = 32  # on an executor
_DRIFT = 4.0  # standard errors between the halves of the runs, past which they have not settled


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Estimates from independent runs. None of them is a bound.

    `objective`, and each of `constraints` and `differences`, has a `value` and an interval from `low` to `high`, at the
    confidence `level`. `totals` has a row for each of the `runs`, and `paths` one for each step, if they were asked
    for. `warnings` lists the reasons to doubt an interval.

    >>> result = rm.simulate(rm.examples.queue(horizon=3), lambda jobs: "slow", runs=2000)
    >>> len(result.totals)
    2000
    """

    objective: Estimate
    constraints: tuple[Estimate, ...]
    differences: tuple[Estimate, ...]  # with `versus`: this policy less that one, for the objective and each constraint
    runs: int
    level: float  # of every interval
    warnings: tuple[str, ...]
    totals: pd.DataFrame  # a row for each run, and a column for each term
    paths: pd.DataFrame | None  # a row for each step

    def to_frame(self) -> pd.DataFrame:
        """The columns role, name, value, low and high.

        Returns a data frame.

        >>> result = rm.simulate(rm.examples.queue(horizon=3), lambda jobs: "slow", runs=2000)
        >>> table = result.to_frame()
        """
        return pd.DataFrame([{"role": role, **asdict(estimate)} for role, estimate in self._rows()])

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints.

        Returns a dict.

        >>> result = rm.simulate(rm.examples.queue(horizon=3), lambda jobs: "slow", runs=2000)
        >>> result.to_dict()["runs"]
        2000
        """
        return {
            "objective": asdict(self.objective),
            "constraints": [*map(asdict, self.constraints)],
            "differences": [*map(asdict, self.differences)],
            "runs": self.runs,
            "level": self.level,
            "warnings": list(self.warnings),
        }

    def __str__(self) -> str:
        lines = [f"{role.capitalize():<12}{estimate}" for role, estimate in self._rows()]
        lines.append(f"Estimated from {count(self.runs, 'run')}, with {100 * self.level:g}% confidence intervals.")
        return "\n".join(lines + [f"Warning     {warning}" for warning in self.warnings])

    def __repr__(self) -> str:
        return f"<Simulation: {self.objective}>"

    def _rows(self) -> Iterator[tuple[str, Estimate]]:
        yield "objective", self.objective
        yield from (("constraint", each) for each in self.constraints)
        yield from (("difference", each) for each in self.differences)


def simulate(
    source: Any,
    policy: PolicyLike,
    *,
    versus: PolicyLike | None = None,
    runs: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    level: float = 0.95,
    paths: bool = False,
    executor: Any = None,
    progress: bool = False,
    **wanted: Unpack[Wanted],
) -> Simulation:
    """Run a policy many times, and estimate the objective and each constraint with a confidence interval.

    `source` is a `Problem`, or a `Model`, a `Simulator` or a Gymnasium environment with a problem's keywords.
    `policy` is anything that `evaluate` takes. `versus` is a second one, run on the same random numbers.
    There are 10,000 `runs`, or 200 in the long run; on a simulator, a tenth as many. `steps` is how many a
    long run counts (20,000), or for an infinite horizon the most that a run may take (100,000). `paths` keeps
    every step. `executor` is a ``concurrent.futures`` executor or a Dask client, and does not change the result.

    The same `seed` gives the same runs, `level` is the confidence of the intervals, and `progress` counts the runs on a
    terminal. Returns a `Simulation`.

    >>> result = rm.simulate(rm.examples.queue(horizon=3), lambda jobs: "slow", runs=2000, seed=1)
    >>> result.objective.low < result.objective.value < result.objective.high
    True
    """
    source, spec = specified(source, wanted)
    if not 0 < finite(level, "level") < 1:
        raise ProblemError(f"level must be above 0 and below 1, as in 0.95, not {level:g}.")
    if runs is None:
        runs = (200 if spec.horizon == "average" else 10_000) // (1 if isinstance(source, Problem) else 10)
    batch = _batch(spec, whole(runs, "runs", 2), steps, whole(seed, "seed", 0), paths)
    with status_line(progress) as show:
        batch = replace(batch, show=show if executor is None else None)
        own = _samples(source, spec, policy, batch, executor, show)
        other = None if versus is None else _samples(source, spec, versus, replace(batch, paths=False), executor, show)
    capped = source.capped_terms if isinstance(source, Problem) else []
    doubts = [f"{x} has steps that are too large for a double, so a run that takes one is understated." for x in capped]
    return _summary(spec.criteria, own, other, level, doubts)


def _batch(spec: Specification, runs: int, steps: int | None, seed: int, paths: bool) -> Batch:
    average = spec.horizon == "average"
    for term in spec.terms:
        if average and not term.measure.has_rate:
            raise UnsupportedError(f"{term} has no long-run rate. Give a finite or an infinite horizon.")
    if steps is not None and spec.stages:
        raise ProblemError(f"steps does not apply to a finite horizon: every run has {spec.stages}. Is it `runs`?")
    steps = whole((20_000 if average else 100_000) if steps is None else steps, "steps", 2)
    limits.require("rows", runs, "The number of runs")
    if paths and spec.horizon != "infinite":
        limits.require("rows", runs * (spec.stages or steps), "The number of steps to keep")
    return Batch(range(runs), seed, steps, paths, 0)


def _samples(
    source: Any, spec: Specification, policy: PolicyLike, batch: Batch, executor: Any, show: Callable[[str], None]
) -> list[Sample]:
    """For each term, runs from its own start. Terms that share a start share their runs."""
    runs = len(batch.numbers)
    pieces = 1 if executor is None else min(_BATCHES, runs)
    numbers = [range(*ends) for ends in pairwise(runs * piece // pieces for piece in range(pieces + 1))]
    if not isinstance(source, Problem):
        batches = [replace(batch, numbers=piece) for piece in numbers]
        parts = mapped(episodes.sample, (source, spec, episodes.driver_of(policy)), batches, executor, show)
        return [Sample.joined(parts)] * len(spec.terms)
    starts = [source.reduction.start(term).tobytes() for term in spec.terms]
    firsts = sorted({starts.index(start) for start in starts})
    batches = [
        replace(batch, numbers=piece, term=term, paths=batch.paths and term == 0)
        for term in firsts
        for piece in numbers
    ]
    parts = mapped(sample, (source, as_policy(source, policy)), batches, executor, show)
    joined = {term: Sample.joined(parts[place * pieces : (place + 1) * pieces]) for place, term in enumerate(firsts)}
    return [joined[starts.index(start)] for start in starts]


def _summary(
    criteria: Sequence[Criterion],
    own: Sequence[Sample],
    other: Sequence[Sample] | None,
    level: float,
    doubts: list[str],
) -> Simulation:
    names, statistics = [str(criterion) for criterion in criteria], _statistics(criteria, own)
    doubts, differences = [*doubts, *_doubts(criteria, statistics, own)], []
    if other is not None:
        rivals = _statistics(criteria, other)
        doubts += [f"For the second policy: {doubt}" for doubt in _doubts(criteria, rivals, other)]
        differences = [
            Estimate.of(estimates.combined(pair, [1, -1]), name, level)
            for name, *pair in zip(names, statistics, rivals, strict=True)
        ]
    for doubt in doubts:
        warn(doubt, stacklevel=3)
    objective, *constraints = (Estimate.of(each, name, level) for name, each in zip(names, statistics, strict=True))
    terms = [term for criterion in criteria for term in criterion.terms]
    totals = {str(term): term.measure.shown(own[place].totals[:, place]) for place, term in enumerate(terms)}
    frame = pd.DataFrame(totals).rename_axis("run")
    return Simulation(
        objective, tuple(constraints), tuple(differences), len(frame), level, tuple(doubts), frame, own[0].paths
    )


def _statistics(criteria: Sequence[Criterion], samples: Sequence[Sample]) -> list[Statistic]:
    terms = [term for criterion in criteria for term in criterion.terms]
    if not all(np.isfinite(each.totals).all() for each in samples if each.drift is not None):
        raise ProblemError("No time passed in some run, or its total overflowed, so it has no rate per unit of time.")
    parts = (
        estimates.of_transitions(term, each.transitions[position], len(each.totals))
        if position in each.transitions
        else term.measure.estimate(each.totals[:, position])
        for position, (term, each) in enumerate(zip(terms, samples, strict=True))
    )
    return [estimates.combined([next(parts) for _ in each.terms], [x.weight for x in each.terms]) for each in criteria]


def _doubts(criteria: Sequence[Criterion], statistics: Sequence[Statistic], samples: Sequence[Sample]) -> Iterator[str]:
    """Each reason why an interval may not hold."""
    for criterion, statistic in zip(criteria, statistics, strict=True):
        if math.isnan(statistic.value):
            yield f"{criterion} cannot be estimated from these runs. `evaluate` gives its value."
        elif statistic.support < HANDFUL:
            few = count(max(round(statistic.support), 1), "path")
            yield f"The estimate of {criterion} rests on about {few}, so its interval may miss. Use more runs."
    unfinished = max(int(each.unfinished.sum()) for each in samples)
    if samples[0].drift is None and unfinished:
        yield f"{count(unfinished, 'run')} had not ended at `steps` or at a truncation. The rest is not counted."
    elif unfinished or any(_drifts(each.drift[:, term]) for term, each in enumerate(samples) if each.drift is not None):
        yield "The runs had not settled into their long-run behaviour, so the estimates are biased. Raise `steps`."
    if any(each.transient_loop for each in samples):
        yield "A loop that the policy leaves for good can set a long-run entropic rate, and runs do not show that."


def _drifts(change: np.ndarray) -> bool:
    low, high = Statistic(float(change.mean()), change).ends(math.erf(_DRIFT / math.sqrt(2)))
    return bool(low > 0 or high < 0)
