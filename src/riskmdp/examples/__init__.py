"""Bundled problems, each built from its parameters. Every function here returns a `Problem`."""

import inspect
import sys
from collections.abc import Callable
from pathlib import Path

import tomli_w

from riskmdp.errors import FileError, ProblemError
from riskmdp.examples.contagion import delay_tolerant_network, epidemic
from riskmdp.examples.inventory import inventory_orders, inventory_shortage
from riskmdp.examples.ledge import ledge
from riskmdp.examples.long_run import maintenance, repair, service_rate
from riskmdp.examples.planning.battery import battery
from riskmdp.examples.planning.fleet import fleet
from riskmdp.examples.planning.flight import flight
from riskmdp.examples.planning.pension import pension
from riskmdp.examples.planning.platelets import platelets
from riskmdp.examples.planning.reservoir import reservoir
from riskmdp.examples.planning.warehouse import warehouse
from riskmdp.examples.production_line import ProductionLine
from riskmdp.examples.queue import queue
from riskmdp.examples.two_stage import two_stage
from riskmdp.formats.files import PathLike, replacing
from riskmdp.formats.table_files import write_table
from riskmdp.problem import Problem
from riskmdp.problem_file import problem_document
from riskmdp.text import option, printable, quote, suggestion

__all__ = [
    "ProductionLine",
    "battery",
    "delay_tolerant_network",
    "epidemic",
    "fleet",
    "flight",
    "inventory_orders",
    "inventory_shortage",
    "ledge",
    "load",
    "maintenance",
    "pension",
    "platelets",
    "queue",
    "repair",
    "reservoir",
    "service_rate",
    "summaries",
    "two_stage",
    "warehouse",
    "write",
]

_PLANNING = (warehouse, platelets, battery, reservoir, flight, fleet, pension)
_BUILDERS: dict[str, Callable[[], Problem]] = {
    builder.__name__.replace("_", "-"): builder
    for builder in (
        inventory_shortage,
        inventory_orders,
        queue,
        epidemic,
        delay_tolerant_network,
        ledge,
        two_stage,
        maintenance,
        repair,
        service_rate,
        *_PLANNING,
    )
}


def summaries() -> dict[str, str]:
    """The name of each example, and what it asks.

    Returns a dict.

    >>> "warehouse" in rm.examples.summaries()
    True
    """
    return {name: (inspect.getdoc(builder) or "").split("\n")[0] for name, builder in _BUILDERS.items()}


def load(name: str) -> Problem:
    """The example of this name, with its default parameters.

    `name` is one of those in `summaries`. Returns a `Problem`.

    >>> problem = rm.examples.load("inventory-orders")
    """
    if name not in _BUILDERS:
        raise ProblemError(f"There is no example {quote(name)}.{suggestion(name, _BUILDERS)}")
    return _BUILDERS[name]()


def is_code(name: str) -> bool:
    """Whether the example's model is written as code. This serves the command line, and is not public."""
    return _BUILDERS[name] in _PLANNING


def write(name: str, folder: PathLike, *, force: bool = False) -> Path:
    """Write NAME.toml and its model, and return the former. Edited copies are kept, unless `force`.

    The model is the table NAME.csv, or for a planning problem the code NAME.py, since its table would be vast.

    `name` is one of those in `summaries`, and the files go in `folder`. Returns the problem file's path.

    >>> rm.examples.write("queue", ".").name
    'queue.toml'
    """
    problem, builder = load(name), _BUILDERS[name]
    paths = [Path(folder) / f"{name}.{suffix}" for suffix in ("py" if is_code(name) else "csv", "toml")]
    document = problem_document(problem, paths[0].name)
    with replacing(*paths) as drafts:
        if is_code(name):
            module, function = sys.modules[builder.__module__], f"{name}_model"
            drafts[0].write_text(inspect.getsource(module), encoding="utf-8")
            defaults, wanted = (inspect.signature(each).parameters for each in (builder, getattr(module, function)))
            document["model"] += f":{function}"
            document["parameters"] = {parameter: defaults[parameter].default for parameter in wanted}
        else:
            write_table(problem.model.to_frame(), drafts[0])
        drafts[1].write_text(f"# {summaries()[name]}\n{tomli_w.dumps(document)}", encoding="utf-8")
        for path, draft in zip(paths, drafts, strict=True):
            if not force and path.exists() and path.read_bytes() != draft.read_bytes():
                advice = f"To overwrite it, give {option('force', True)}."
                raise FileError(f"{printable(path)} exists, and differs from the example. {advice}")
    return paths[1]
