"""Arguments that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

ProblemFile = Annotated[Path, typer.Argument(metavar="FILE", help="A problem file (TOML).", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the summary.")]
Rescale = Annotated[bool, typer.Option("--rescale", help="Rescale probabilities that do not sum to 1.")]
Seed = Annotated[int, typer.Option(help="Settles every random choice.")]


def print_json(document: dict[str, Any]) -> None:
    from riskmdp.solution import strict_json

    print(json.dumps(strict_json(document), indent=2, allow_nan=False))
