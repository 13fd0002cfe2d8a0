"""Bundled problems, each built from its parameters. Every function here returns a `Problem`."""

import inspect
from collections.abc import Callable
from pathlib import Path

import tomli_w

from riskmdp.errors import FileError, ProblemError
from riskmdp.examples.contagion import delay_tolerant_network, epidemic
from riskmdp.examples.inventory import inventory_orders, inventory_shortage
from riskmdp.examples.ledge import ledge
from riskmdp.examples.long_run import maintenance, repair, service_rate
from riskmdp.examples.production_line import ProductionLine
from riskmdp.examples.queue import queue
from riskmdp.examples.two_stage import two_stage
from riskmdp.formats.files import PathLike, replacing
from riskmdp.formats.table_files import write_table
from riskmdp.problem import Problem
from riskmdp.problem_file import problem_document
from riskmdp.text import printable, quote, suggestion

__all__ = [
    "ProductionLine",
    "delay_tolerant_network",
    "epidemic",
    "inventory_orders",
    "inventory_shortage",
    "ledge",
    "load",
    "maintenance",
    "queue",
    "repair",
    "service_rate",
    "summaries",
    "two_stage",
    "write",
]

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
    )
}


def summaries() -> dict[str, str]:
    """The name of each example, and what it asks."""
    return {name: (inspect.getdoc(builder) or "").split("\n")[0] for name, builder in _BUILDERS.items()}


def load(name: str) -> Problem:
    """The example of this name, with its default parameters."""
    if name not in _BUILDERS:
        raise ProblemError(f"There is no example {quote(name)}.{suggestion(name, _BUILDERS)}")
    return _BUILDERS[name]()


def write(name: str, folder: PathLike, *, force: bool = False) -> Path:
    """Write NAME.csv and NAME.toml, and return the latter. Edited copies are kept, unless `force`."""
    problem, paths = load(name), [Path(folder) / f"{name}.{suffix}" for suffix in ("csv", "toml")]
    with replacing(*paths) as drafts:
        write_table(problem.model.to_frame(), drafts[0])
        document = tomli_w.dumps(problem_document(problem, paths[0].name))
        drafts[1].write_text(f"# {summaries()[name]}\n{document}", encoding="utf-8")
        for path, draft in zip(paths, drafts, strict=True):
            if not force and path.exists() and path.read_bytes() != draft.read_bytes():
                raise FileError(f"{printable(path)} exists, and differs from the example. --force overwrites it.")
    return paths[1]
