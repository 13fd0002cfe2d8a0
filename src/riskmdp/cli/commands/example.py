from pathlib import Path
from typing import Annotated

import typer

import riskmdp as rm
from riskmdp.text import printable


def command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list the examples.")] = None,
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
    force: Annotated[bool, typer.Option("--force", help="Overwrite files that have been edited.")] = False,
) -> None:
    """Write a bundled model and its problem file, to edit and solve."""
    if name is None:
        for known, summary in rm.examples.summaries().items():
            print(f"{known:<24}{summary}")
        return
    path = rm.examples.write(name, folder, force=force)
    model, flag = ("its model's code", " --allow-code") if rm.examples.is_code(name) else ("its table", "")
    print(f"Wrote {printable(path)} and {model}. Next: riskmdp solve {printable(path)}{flag}")
