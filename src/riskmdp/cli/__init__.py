"""The command line. Each module of `commands` is one command, and imports the library only when it runs."""

import _thread
import gc
import importlib
import os
import pkgutil
import sys
import threading
import warnings
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from riskmdp.cli import commands
from riskmdp.errors import Error
from riskmdp.text import printable

FAILED = 2  # bad input, or no room on the disk or in memory
BROKEN_PIPE = 1


def application() -> typer.Typer:
    app = typer.Typer(
        help="Decisions under risk: solve Markov decision processes, with a proved bound.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(importlib.import_module(f"{commands.__name__}.{module.name}").command)
    return app


def script() -> None:
    """The installed command. Collecting garbage while libraries load, and at exit, is a quarter of a small solve."""
    gc.set_threshold(200_000)
    sys.unraisablehook = _repeat_lost_interrupt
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
            try:
                application()(arguments, prog_name="riskmdp")
            finally:
                if sys.stdout is not None:
                    sys.stdout.flush()  # at exit, a failure could no longer set the status
    except Error as error:
        _fail(str(error))
    except MemoryError:
        _fail("There is not enough memory for this. Allow the command more, or make the problem smaller.")
    except OSError as error:
        _drop_unwritten_output()
        if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has seen enough
            sys.exit(BROKEN_PIPE)
        _fail(f"{printable(error.filename or 'Cannot write the output')}: {printable(error.strerror or error)}.")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"riskmdp {version('riskmdp')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """The options that come before a command."""


def _fail(message: str) -> NoReturn:
    with suppress(OSError):
        print(f"error: {message}", file=sys.stderr, flush=True)
    _drop_unwritten_output()
    sys.exit(FAILED)


def _drop_unwritten_output() -> None:
    """Python would try it again at exit, and end with a complaint and a status of its own."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _repeat_lost_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands in a finaliser, or in a callback from C."""
    if unraisable.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(unraisable)
