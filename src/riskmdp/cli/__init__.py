"""The command line. Each module of `commands` is one command, and imports the library only when it runs."""

import gc
import importlib
import pkgutil
import sys
import warnings

import typer

from riskmdp.cli import commands
from riskmdp.errors import Error

BAD_INPUT = 2


def application() -> typer.Typer:
    app = typer.Typer(
        help="Decisions under risk: solve Markov decision processes, with a proved bound.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(importlib.import_module(f"{commands.__name__}.{module.name}").command)
    return app


def script() -> None:
    """The installed command. Collecting garbage while libraries load, and at exit, is a quarter of a small solve."""
    gc.set_threshold(200_000)
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")  # a label that the terminal cannot show is no reason to fail
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            application()(arguments, prog_name="riskmdp")
    except Error as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
