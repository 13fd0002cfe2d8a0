from pathlib import Path
from typing import Annotated

import typer

import riskmdp as rm
from riskmdp.cli.options import AsJson, Scheduler, Seed, Workers, print_json, takes_problem

Pair = Annotated[tuple[float, float] | None, typer.Option(metavar="A B", help="A / (B + step), over the schedule's.")]


@takes_problem
def command(
    problem: "rm.Problem",
    steps: Annotated[int, typer.Option(help="How many transitions to sample.")] = 1_000_000,
    seed: Seed = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write policy.csv, the Q-values and the curve here.")
    ] = None,
    schedule: Annotated[
        str, typer.Option(metavar="default|paper", help="Whose step sizes and exploration.")
    ] = "default",
    step_size: Pair = None,
    gain_step_size: Pair = None,
    exploration: Annotated[float | None, typer.Option(help="The chance of a random action.")] = None,
    eta: Annotated[float | None, typer.Option(help="The paper's factor on the next state, in the long run.")] = None,
    repeats: Annotated[int, typer.Option(min=1, help="Runs, with seeds from --seed up, each in DIR/seed-N.")] = 1,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Learn a policy by Q-learning on sampled steps. The result is an estimate, with no bound."""
    from riskmdp.simulation.executors import executor_for

    with executor_for(scheduler, workers) as executor:
        settings = {"steps": steps, "schedule": schedule, "exploration": exploration, "eta": eta, "executor": executor}
        settings |= {"step_size": step_size, "gain_step_size": gain_step_size, "progress": True}
        if repeats == 1:
            results = [rm.learn(problem, seed=seed, **settings)]
        else:
            results = rm.learn(problem, seed=range(seed, seed + repeats), **settings)
    if out is not None:
        for result in results:
            result.save(out if repeats == 1 else out / f"seed-{result.seed}")
    if as_json:
        print_json(results[0].to_dict() if repeats == 1 else {"runs": [result.to_dict() for result in results]})
    else:
        print(*results, sep="\n\n")
