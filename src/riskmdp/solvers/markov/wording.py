"""What a search for a table has shown, in words. The bracket's bound is on tables of the `kind` that was asked for."""

import math

from riskmdp.criteria.program import Program, relative_gap
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.method import Answer
from riskmdp.text import option


def two_gaps(program: Program, tables: Bracket, ideal: Answer) -> str:
    """How near the best table the incumbent is, and what a freer policy would gain."""
    if ideal.bound is None:
        return f"{nearness(tables)} {ideal.message}".strip()
    if tables.settles(ideal.bound):
        return "No policy of any kind that meets the limits does better, to the tolerance."
    freedom, asked = ("a coin", "markov") if program.is_additive else ("memory", "history")
    if ideal.guarantees is None or (best := ideal.guarantees[0]) >= tables.value:
        return f"{nearness(tables)} {freedom.capitalize()} would gain no more than the gap. {ideal.message}".strip()
    theirs, gain = program.objective.sign * best, relative_gap(tables.value, best, tables.floor)
    return (
        f"{nearness(tables)} The bound covers policies with {freedom} too, and one of those earns {theirs:.7g}: "
        f"{freedom} would gain {tables.value - best:.4g}, or {100 * gain:.2g}%. "
        f"To have it, use {option('policy', asked)}."
    )


def nearness(tables: Bracket, kind: str = "") -> str:
    if tables.closed:
        return f"This is the best {kind or _kind(tables)}, proved to the tolerance."
    gap = relative_gap(tables.value, tables.bound, tables.floor)
    within = f", and is proved within {100 * gap:.2g}% of the best there is" if gap < 0.995 else ""
    return f"This is the best {kind or _kind(tables)} that the search found{within}."


def no_table(tables: Bracket, kind: str = "", *, coins: bool, memory: bool = False) -> str:
    """`coins` and `memory` say what is known to meet the limits."""
    if proved := tables.bound == math.inf:
        missing = f"No {kind or _kind(tables)} meets the limits, which is proved."
    else:
        missing = f"No {kind or _kind(tables)} that meets the limits was found."
    if coins:
        table = "Only a table" if proved else "A table"
        return f"{missing} {table} that tosses a coin meets them: use {option('policy', 'markov')}."
    return missing + f" A policy with memory meets them: use {option('policy', 'history')}." * memory


def _kind(tables: Bracket) -> str:
    return "look-up table" + " without coins" * (tables.policy == "deterministic")
