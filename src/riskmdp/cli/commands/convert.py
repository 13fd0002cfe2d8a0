from pathlib import Path
from typing import Annotated

import typer

import riskmdp as rm
from riskmdp.cli.options import ReadStatement, print_noted, printing_aside, takes_model_flags
from riskmdp.text import printable


@takes_model_flags
def command(
    read: ReadStatement,
    target: Annotated[
        Path, typer.Argument(metavar="TARGET", help="A .csv, .tsv, .xlsx, .parquet, .arrow, .drn, .tra or .pexp file.")
    ],
    matrices: Annotated[
        bool, typer.Option("--matrices", help="For .xlsx: a sheet for each action and each signal, not one table.")
    ] = False,
) -> None:
    """Write a model in another format, and say what that format cannot hold."""
    statement = read()
    with printing_aside():
        model = statement.model()
    if target.exists() and target.samefile(statement.model_path):
        raise rm.FileError(f"{printable(target)} is the model itself. Choose another name.")
    keys = statement.keys
    notes = rm.write_model(model, target, initial=keys.initial, absorbing=keys.absorbing, matrices=matrices)
    print_noted(f"Wrote {printable(target)}.", (*model.notes, *notes))
