from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import riskmdp as rm
from riskmdp.cli.options import AsJson, print_json, print_noted, takes_problem


@takes_problem
def command(
    problem: "rm.Problem",
    policy: Annotated[Path, typer.Argument(metavar="POLICY", help="A policy file, or a solution's folder.")],
    as_json: AsJson = False,
    policy_sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet that holds the policy.")] = None,
    policy_encoding: Annotated[str | None, typer.Option(metavar="NAME", help="The policy's encoding.")] = None,
) -> None:
    """Score a policy exactly, and say whether it meets the limits."""
    evaluation = rm.evaluate(problem, rm.load_policy(policy, sheet=policy_sheet, encoding=policy_encoding))
    if as_json:
        fields = {name: getattr(evaluation, name) for name in ("value", "exact", "feasible")}
        print_json(fields | {"constraints": [*map(asdict, evaluation.constraints)], "notes": problem.notes})
    else:
        print_noted(evaluation, problem.notes)
