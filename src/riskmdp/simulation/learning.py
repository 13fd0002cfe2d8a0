"""`learn`: Q-learning from a model, a simulator or a Gymnasium environment."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, Unpack, overload

from riskmdp.kernels.learning import Schedule
from riskmdp.measures.measure import whole
from riskmdp.model.simulators import SimulatorError
from riskmdp.problem import Problem
from riskmdp.progress import status_line
from riskmdp.simulation.executors import mapped
from riskmdp.simulation.learned import Learning, result_of
from riskmdp.simulation.learners import Learner, ModelLearner, SimulatorLearner
from riskmdp.simulation.schedules import schedule_for
from riskmdp.simulation.specification import Specification, Wanted, specified

Pair: TypeAlias = tuple[float, float]

_CURVE_POINTS = 100


@overload
def learn(source: Any, *, seed: int = 0, **settings: Any) -> Learning: ...
@overload
def learn(source: Any, *, seed: Iterable[int], **settings: Any) -> list[Learning]: ...
def learn(  # type: ignore[misc]  # the overloads tell only what comes back
    source: Any,
    *,
    steps: int = 1_000_000,
    seed: int | Iterable[int] = 0,
    schedule: Literal["default", "paper"] = "default",
    step_size: Pair | None = None,
    gain_step_size: Pair | None = None,
    exploration: float | None = None,
    eta: float | None = None,
    executor: Any = None,
    progress: bool = False,
    **wanted: Unpack[Wanted],
) -> Learning | list[Learning]:
    """Learn a policy from sampled steps. The result is an estimate, with no bound.

    `source` is a `Problem`. It may also be a `Model`, a `Simulator` or a Gymnasium environment, with
    a problem's keywords: ``learn(simulator, maximize=..., horizon="average")``. The objective is a sum of
    means, downside risks and semivariances, or over a finite horizon the entropic measure.

    ``schedule="paper"`` runs Gosavi and Parulekar's algorithms with their settings. Either schedule gives
    way to `step_size` and `gain_step_size`, each (A, B) for A / (B + step), to `exploration`, the chance
    of a random action, and to `eta`. Several seeds give a list of results, made on `executor` if there is one.

    Ctrl-C returns what has been learned. A `SimulatorError` holds it as `learned`.

    It samples `steps` steps under `seed`, and `progress` counts them on a terminal. Returns a `Learning`.

    >>> learned = rm.learn(rm.examples.two_stage(), steps=20_000)
    >>> action = learned.policy.action(1, stage=0)
    """
    source, spec = specified(source, wanted)
    steps = whole(steps, "steps", 1)
    given = {"step_size": step_size, "gain_step_size": gain_step_size, "exploration": exploration, "eta": eta}
    lesson = _Lesson(spec, schedule_for(spec, steps, schedule, given), steps, jumps=schedule != "paper")
    repeated = isinstance(seed, Iterable) and not isinstance(seed, str)
    seeds = [whole(each, "seed", 0) for each in (seed if repeated else [seed])]  # type: ignore[union-attr]
    with status_line(progress) as show:
        if executor is None and not repeated:
            return _run(source, replace(lesson, seed=seeds[0]), show)
        results = mapped(_run_apart, source, [replace(lesson, seed=each) for each in seeds], executor, show)
    return results if repeated else results[0]


@dataclass(frozen=True)
class _Lesson:
    spec: Specification
    schedule: Schedule
    steps: int
    jumps: bool
    seed: int = 0


def _run_apart(source: Any, lesson: _Lesson) -> Learning:
    """On a copy of a simulator, since threads would share it."""
    return _run(source if isinstance(source, Problem) else copy.deepcopy(source), lesson, None)


def _run(source: Any, lesson: _Lesson, show: Callable[[str], None] | None) -> Learning:
    """With no `show` it is one of several runs, which Ctrl-C stops all together."""
    learner: Learner
    if isinstance(source, Problem):
        learner = ModelLearner(source, lesson.spec, lesson.schedule, lesson.seed, jumps=lesson.jumps)
    else:
        learner = SimulatorLearner(source, lesson.spec, lesson.schedule, lesson.seed, lesson.steps)
    curve: dict[int, float] = {}
    notes = list(source.notes) if isinstance(source, Problem) else []
    try:
        for point in range(1, _CURVE_POINTS + 1):
            while learner.steps < (mark := -(-lesson.steps * point // _CURVE_POINTS)):
                learner.practise(min(mark, learner.steps + learner.stride))
                if show:
                    show(f"learning, step {learner.steps:,} of {lesson.steps:,}")
            curve[mark] = learner.estimate()
    except KeyboardInterrupt:
        if show is None:
            raise
        notes.append("Interrupted.")
    except SimulatorError as error:
        error.learned = result_of(learner, curve, lesson.seed, [*notes, str(error)])
        raise
    return result_of(learner, curve, lesson.seed, notes)
