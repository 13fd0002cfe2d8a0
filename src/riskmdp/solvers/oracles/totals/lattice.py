"""The widest lattice that a total lies on, if there is one."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel
from riskmdp.model import Process
from riskmdp.numerics.tolerances import ON_LATTICE

_FINEST = 10**9  # multiples of the unit in the largest amount
_MOST_AMOUNTS = 10**7  # distinct discounted steps
_MOST_DISCOUNTED = 60  # stages


class Lattice(NamedTuple):
    """Each sure part, drawn part and terminal value is a multiple of the unit away from the base of its kind."""

    sure: float
    drawn: float
    terminal: float
    unit: float | None = None


def lattice_of(process: Process, total: Channel, horizon: int | None) -> Lattice:
    """Amounts that dwarf the others are left out, so the unit is a proposal: `snapped` shows whether it fits them."""
    sure, drawn, ends = (
        np.unique(x) for x in (np.zeros(1) if total.sure is None else total.sure, total.drawn, total.terminal)
    )
    bases = Lattice(*(float(each[np.abs(each).argmin()]) for each in (sure, drawn, ends)))
    if horizon is None or (total.discount < 1 and horizon > _MOST_DISCOUNTED):
        return bases
    steps, monies = np.append(sure - bases.sure, drawn - bases.drawn), np.unique(total.discount ** np.arange(horizon))
    if len(monies) > 1 and len(monies) * len(steps) > _MOST_AMOUNTS:
        return bases
    sizes = np.unique(np.abs(np.append(np.outer(monies, steps), total.discount**horizon * (ends - bases.terminal))))
    return bases._replace(unit=_common_unit(sizes, abs(bases.sure) + abs(bases.drawn) + abs(bases.terminal)))


def snapped(amounts: Floats, base: float, width: float) -> Floats:
    """In widths from the base, and whole wherever only rounding keeps them from it."""
    with np.errstate(over="ignore", invalid="ignore"):
        cells = np.clip((amounts - base) / width, -1e300, 1e300)
        whole = np.rint(cells)
        return np.where(np.abs(cells - whole) <= 2 * ON_LATTICE * (np.abs(cells) + abs(base) / width), whole, cells)


def _common_unit(sizes: Floats, bases: float) -> float | None:
    sizes = sizes[sizes > ON_LATTICE * (sizes + bases)]
    if not len(sizes):
        return None
    sizes, multiples = sizes[sizes / _FINEST <= sizes[0]], 1
    while multiples <= _FINEST:
        unit = float(sizes[-1] / multiples)
        off = sizes[np.abs(sizes - np.rint(sizes / unit) * unit) > ON_LATTICE * (sizes + bases)]
        if not len(off):
            return unit
        multiples *= max(Fraction(off[0] / unit).limit_denominator(10**7).denominator, 2)
    return None
