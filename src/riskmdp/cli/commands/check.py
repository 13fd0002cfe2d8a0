from dataclasses import asdict
from typing import TYPE_CHECKING

import riskmdp as rm
from riskmdp.cli.options import AsJson, ReadStatement, print_json, printing_aside, takes_model_flags
from riskmdp.errors import Error, ModelError
from riskmdp.text import count

if TYPE_CHECKING:
    from riskmdp.model.description import Description

_MOST_FAULTS = 50


@takes_model_flags
def command(read: ReadStatement, as_json: AsJson = False) -> None:
    """Describe a model without solving it, and list its faults. Exits 2 if it has any."""
    with printing_aside():
        description, faults = _inspect(read)
    if as_json:
        print_json((asdict(description) if description else {}) | {"faults": faults})
    elif description is not None:
        print(description, *["No faults found."] * (not faults), sep="\n")
    if faults:
        found = f"the first {len(faults)} faults" if len(faults) >= _MOST_FAULTS else count(len(faults), "fault")
        raise Error("\n  ".join([f"{found}:", *faults]))


def _inspect(read: ReadStatement) -> "tuple[Description | None, list[str]]":
    """As much as can be said: each step needs the one before, and lists all of its own faults."""
    from riskmdp.formats.faults import Faults
    from riskmdp.model.description import describe, report_dead_ends

    faults, description = Faults(ModelError, _MOST_FAULTS), None
    try:
        statement = read(_MOST_FAULTS)
        keys = statement.keys
        if statement.is_code:
            model = statement.model()
            description = describe(model, keys.initial, keys.absorbing)
        else:
            rows = statement.rows(faults)
            try:
                model = rm.Model.of(rows, rescale=keys.rescale)
                description = describe(model, keys.initial, keys.absorbing)
            finally:
                report_dead_ends(rows, keys.absorbing)
        if statement.text and not faults.found:
            statement.problem(model)
    except Error as error:
        return description, list(dict.fromkeys([*faults.found.values(), *str(error).split("\n")]))[:_MOST_FAULTS]
    return description, list(faults.found.values())
