"""Three problems that run for ever: in discrete time, in semi-Markov time and in continuous time."""

from collections.abc import Iterator

from riskmdp.criteria import Cost, Reward
from riskmdp.model import Model
from riskmdp.model.exploration import Outcome
from riskmdp.problem import Problem
from riskmdp.studies.intervals import solve_interval


def maintenance(
    *,
    days: int = 20,
    survival: float = 0.99,
    maintenance_cost: float = 3.0,
    repair_cost: float = 10.0,
    target: float = -5.0,
    penalty: float = 10.0,
) -> Problem:
    """Maintain an ageing machine, with a penalty on the share of days that end in a breakdown.

    Example A of Gosavi and Parulekar, "Solving Markov Decision Processes with Downside Risk Adjustment".
    A machine of age d lasts the day with the chance survival^d. The paper maintains from day 6; on its
    own figures day 5 is better.

    The oldest age is `days`, and the base of that chance is `survival`. Maintenance costs `maintenance_cost`, and a
    breakdown `repair_cost`. Each day whose reward is below `target` costs `penalty` besides. Returns a `Problem`.

    >>> problem = rm.examples.maintenance(penalty=5)
    """

    def outcomes(age: int, action: str) -> Iterator[Outcome]:
        if action == "maintain":
            yield 0, 1.0, {"reward": -maintenance_cost}
            return
        lasts = survival**age if age < days else 0.0
        yield age + 1, lasts, {"reward": 0.0}
        yield 0, 1 - lasts, {"reward": -repair_cost}

    reward = Reward("reward")
    return Problem(
        Model.from_function(outcomes, initial=0, actions=["produce", "maintain"]),
        maximize=reward.mean() - penalty * reward.downside(target=target),
        horizon="average",
    )


def repair(
    *,
    levels: int = 5,
    running_time: float = 10.0,
    overhaul_time: float = 2.0,
    repair_time: float = 8.0,
    overhaul_cost: float = 6.0,
    repair_cost: float = 15.0,
    downtime_cost: float = 2.0,
    aversion: float = 0.04,
) -> Problem:
    """Overhaul a wearing machine before it fails, when the time that a repair takes is itself a risk.

    After a gamma time at one level of wear, the machine wears further or fails, the likelier the more it
    is worn. An overhaul takes a fixed time and a repair an exponential one, and both lose production.

    There are `levels` of wear. `running_time`, `overhaul_time` and `repair_time` set the mean times. `overhaul_cost`
    and `repair_cost` are paid at once, and `downtime_cost` for each unit of time. The objective is the entropic cost
    per unit of time, at this `aversion`. Returns a `Problem`.

    >>> problem = rm.examples.repair(aversion=0.02)
    """

    def outcomes(wear: int | str, action: str) -> Iterator[Outcome]:
        def step(cost: float, hourly: float, duration: float, shape: float) -> dict[str, float]:
            return {"cost": cost, "hourly": hourly, "duration": duration, "duration_shape": shape}

        if isinstance(wear, str):
            yield 0, 1.0, step(repair_cost, downtime_cost, repair_time, 1)
        elif action == "overhaul":
            yield 0, 1.0, step(overhaul_cost, downtime_cost, overhaul_time, float("inf"))
        else:
            fails = ((wear + 1) / levels) ** 3
            yield wear + 1, 1 - fails, step(0, 0, running_time, 3)
            yield "failed", fails, step(0, 0, running_time, 3)

    return Problem(
        Model.from_function(
            outcomes, initial=0, actions=lambda wear: ["repair"] if wear == "failed" else ["run", "overhaul"]
        ),
        minimize=Cost("cost", per_time="hourly").entropic(aversion=aversion),
        horizon="average",
    )


def service_rate(
    *,
    room: int = 8,
    arrival_rate: float = 1.0,
    fastest: float = 4.0,
    waiting_cost: float = 1.0,
    effort_cost: float = 0.5,
    lost_cost: float = 10.0,
) -> Problem:
    """Set a queue's service rate, any number up to a limit, when effort costs its square.

    The table holds the rates that `solve_interval` tries, which crowd around the best one in each state.

    The queue has `room` places, jobs come at `arrival_rate`, and the limit is `fastest`. The costs are `waiting_cost`
    for a job that waits, `effort_cost` for the square, and `lost_cost` for a job turned away. Returns a `Problem`.

    >>> problem = rm.examples.service_rate(room=3)
    """

    def outcomes(jobs: int, rate: float) -> Iterator[Outcome]:
        hourly = waiting_cost * jobs + effort_cost * rate**2
        yield min(jobs + 1, room), arrival_rate, {"lost": lost_cost * (jobs == room), "hourly": hourly}
        if jobs:
            yield jobs - 1, rate, {"lost": 0.0, "hourly": hourly}

    cost = Cost("lost", per_time="hourly").mean()
    return solve_interval(
        outcomes, low=0, high=lambda jobs: fastest if jobs else 0, initial=0, rates=True, minimize=cost
    ).problem
