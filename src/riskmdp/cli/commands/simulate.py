from pathlib import Path
from typing import Annotated

import typer

import riskmdp as rm
from riskmdp import doubts
from riskmdp.cli.options import AsJson, Scheduler, Seed, Workers, print_json, print_noted, takes_problem


@takes_problem
def command(
    problem: "rm.Problem",
    policy: Annotated[
        Path | None,
        typer.Argument(metavar="[POLICY]", help="A policy file, or a solution's folder. Left out, it is solved for."),
    ] = None,
    versus: Annotated[
        Path | None, typer.Option(metavar="POLICY", help="Compare with this policy, on the same random numbers.")
    ] = None,
    runs: Annotated[int | None, typer.Option(help="Independent runs: 10,000, or 200 in the long run.")] = None,
    steps: Annotated[int | None, typer.Option(help="The length of a run, where the horizon has no end.")] = None,
    level: Annotated[float, typer.Option(help="Of the confidence intervals.")] = 0.95,
    paths: Annotated[Path | None, typer.Option(metavar="CSV", help="Write every step of every run here.")] = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Run a policy many times, and estimate each criterion with a confidence interval."""
    from riskmdp.formats.table_files import save_table
    from riskmdp.simulation.executors import executor_for

    chosen: Path | rm.Policy | None = policy
    notes = list(problem.notes)
    if chosen is None:
        solution = rm.solve(problem, seed=seed, progress=True)
        if (chosen := solution.policy) is None:
            typer.echo(f"There is no policy to simulate: the status is {solution.status}.", err=True)
            raise typer.Exit(1)
        stopped = "interrupted, and " * solution.interrupted
        notes.append(f"The policy is from a solve that was {stopped}{solution.status}, at {solution.value:.7g}.")
    with executor_for(scheduler, workers) as executor, doubts.withheld():  # the result lists them
        simulation = rm.simulate(
            problem,
            chosen,
            versus=versus,
            runs=runs,
            steps=steps,
            seed=seed,
            level=level,
            paths=paths is not None,
            executor=executor,
            progress=True,
        )
    if paths is not None and simulation.paths is not None:
        save_table(simulation.paths, paths)
    if as_json:
        print_json(simulation.to_dict() | {"notes": notes})
    else:
        print_noted(simulation, notes)
