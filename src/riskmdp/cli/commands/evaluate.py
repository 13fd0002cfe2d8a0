from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import riskmdp as rm
from riskmdp.cli.options import AsJson, print_json, takes_problem


@takes_problem
def command(
    problem: "rm.Problem",
    policy: Annotated[Path, typer.Argument(metavar="POLICY", help="A policy file, or a solution's folder.")],
    as_json: AsJson = False,
    policy_sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet that holds the policy.")] = None,
) -> None:
    """Score a policy exactly, and say whether it meets the limits."""
    from riskmdp.formats.table_files import read_table
    from riskmdp.policies.tables import policy_of_table

    table = None if policy_sheet is None else read_table(policy, rm.PolicyError, sheet=policy_sheet)
    evaluation = rm.evaluate(problem, policy if table is None else policy_of_table(table))
    if as_json:
        fields = {name: getattr(evaluation, name) for name in ("value", "exact", "feasible")}
        print_json(fields | {"constraints": [*map(asdict, evaluation.constraints)], "notes": problem.notes})
    else:
        print(evaluation, *(f"Note        {note}" for note in problem.notes), sep="\n")
