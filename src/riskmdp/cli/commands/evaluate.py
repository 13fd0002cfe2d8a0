from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import riskmdp as rm
from riskmdp.cli.options import AsJson, ProblemFile, Rescale, print_json


def command(
    file: ProblemFile,
    policy: Annotated[Path, typer.Argument(metavar="POLICY", help="A policy file, or a solution's folder.")],
    as_json: AsJson = False,
    rescale: Rescale = False,
) -> None:
    """Score a policy exactly, and say whether it meets the limits."""
    problem = rm.read_problem(file, rescale=rescale)
    evaluation = rm.evaluate(problem, policy)
    if as_json:
        print_json(asdict(evaluation) | {"feasible": evaluation.feasible, "notes": problem.notes})
    else:
        print(evaluation, *(f"Note        {note}" for note in problem.notes), sep="\n")
