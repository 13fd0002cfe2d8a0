from pathlib import Path
from typing import Annotated

import typer

from riskmdp.cli.options import ReadStatement, printing_aside, takes_model_flags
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
    from riskmdp.errors import FileError
    from riskmdp.model.writing import write_model

    statement = read()
    with printing_aside():
        model = statement.model()
    if target.exists() and target.samefile(statement.model_path):
        raise FileError(f"{printable(target)} is the model itself. Choose another name.")
    keys = statement.keys
    notes = write_model(model, target, initial=keys.initial, absorbing=keys.absorbing, matrices=matrices)
    print(f"Wrote {printable(target)}.", *(f"Note        {note}" for note in (*model.notes, *notes)), sep="\n")
