"""Every allowance that bears on a value, a bound or a status, with its reason.

Each is a share of the numbers that its own result was computed from, and never of the largest in the model: a
penalty of 1e300 on an action that nobody takes must not move an answer.
"""

import math
import sys

import numpy as np
from numpy.typing import ArrayLike, NDArray

EPSILON = sys.float_info.epsilon

FEASIBILITY = 1e-9
"""By this share of a limit, or of its floor, a policy may pass the limit and still meet it."""

FLOOR = 1e-6
"""Below this share of a signal's typical step, a value counts as zero in a relative gap."""

_LEAP = 1e4
_DUST = 1e-13  # a few values below this, among others that are far larger, are what rounding left of 0
_LEAST_DUST = 1e-40  # of those others: even the square of their rounding is more
_MOST_SAMPLED = 10_000


def typical_size(values: ArrayLike) -> float:
    """The median size of the values other than 0, leaving out all beyond the first leap by a factor of 10,000.

    Those may be penalties on actions that nobody takes, and they may well be the majority. It is 0 if all are 0.
    """
    sizes = _ordinary_sizes(values)
    sizes = np.sort(sizes[:: len(sizes) // _MOST_SAMPLED + 1])
    return float(sizes[(len(sizes) - 1) // 2] / 2 + sizes[len(sizes) // 2] / 2) if len(sizes) else 0.0


def largest_ordinary(values: ArrayLike) -> float:
    """The largest size before that first leap."""
    return float(_ordinary_sizes(values).max(initial=0))


def _ordinary_sizes(values: ArrayLike) -> NDArray[np.float64]:
    """Every value counts in the search for a leap, since a sample could hold nothing but penalties."""
    sizes: NDArray[np.float64] = np.abs(np.asarray(values, float).ravel())
    sizes = sizes[sizes > 0]
    if not len(sizes) or sizes.max() / _LEAP <= sizes.min():
        return sizes
    exponents = np.flatnonzero(np.bincount(sizes.view(np.int64) >> 52))
    for leap in np.flatnonzero(np.diff(exponents) > math.log2(_LEAP)).tolist():
        below = sizes < 2.0 ** float(exponents[leap] - 1022)
        is_dust = _LEAST_DUST * sizes[~below].min() < sizes[below].max() < _DUST
        if not is_dust or 2 * below.sum() >= len(sizes):
            return np.compress(below, sizes)
        sizes = sizes[~below]
    return sizes


VAST = 1e100
"""Below this, a value owes nothing to a `saturated` step, unless that has a weight of less than 1e-208."""


LARGEST = sys.float_info.max / 4
"""It stands for an infinity or an overflow, where a few such must still add up to a number."""


def saturated(operation: np.ufunc, *operands: ArrayLike) -> NDArray[np.float64]:
    """The result, with the largest double where it overflows, so that a huge penalty stays a number."""
    with np.errstate(over="ignore"):
        result = np.asarray(operation(*operands), np.float64)
    return np.clip(result, -sys.float_info.max, sys.float_info.max, out=result)


def without_rounding(totals: NDArray[np.float64], noise: ArrayLike) -> NDArray[np.float64]:
    """Each total that is within its `noise` of a much shorter decimal becomes that: 0.1 + 0.2 is 0.3 again."""
    with np.errstate(all="ignore"):
        digits = -np.ceil(np.log10(noise)) - 3
        scale = 10.0 ** np.abs(digits)
        short = np.where(digits > 0, np.round(totals * scale) / scale, np.round(totals / scale) * scale)
        return np.where(np.abs(short - totals) <= np.asarray(noise), short, totals)


SIMPLEX = 1e-9
"""HiGHS's absolute tolerance on rows and reduced costs, in the units that its caller has scaled them to."""

WEIGHT_NOISE = 1e-15
"""A policy's weight in a mixture, or what is left of a chance, is rounding if it is below this."""

SMALLEST_UNIT = 1e-290
"""A row of a linear program is not measured in a smaller unit than this: dividing by it could overflow."""

DUALITY = 1e-13
"""A bound from prices is a difference of weighted sums. It is lowered by this share of their sizes."""

ESTIMATE = 1e-7
"""A quick estimate that is within this share of the exact value needs no correction. It only steers a search."""

NO_MASS = 1e-200
"""An estimate drops a chance below this. Arithmetic near underflow is a hundred times slower."""

AS_A_MEAN = 1e-7
"""Below this aversion × range, an estimate takes the mean: it is nearer the truth than the rounded logarithm is."""

SAME_TOTAL = 1e-11
"""Totals of a distribution this close, relative to their size, differ only by rounding."""

CANCELLED_SUM = 1e-13
"""A sum this small, relative to its terms, is 0."""

UNSEEN_STEP = 1e-15
"""A discounted step below this share of a typical one is lost in rounding."""

CANCELLED_TOTAL = 1e-9
"""A total below this share of the smallest step is 0 but for rounding, as 0.1 + 0.2 − 0.3 is."""

CHANCE_SUM = 1e-5
"""Chances that sum to within this of 1 were rounded by whoever wrote them down, and are rescaled unasked."""

LEAST_MASS = 1e-300
"""Chances or rates with a smaller sum cannot be divided by it, and such a rate has no finite holding time."""

NEGATIVE_DUST = {"probability": 2e-7, "rate": 1e-12, "duration": 1e-12}
"""By column, how far below 0 the user's own rounding may leave a 0. In single precision, 1 − sum can be −1.2e-7."""

SHOWN_SUM = 1e-3
"""A sheet's last row is one of totals if it is within this share of the sums, as it may show only a few digits."""

UNNOTICED = 1e-12
"""A sum of chances that misses 1 by no more than this is not worth a note."""

EXTRAPOLATION = 1e-12
"""Backward induction skips stages that repeat only if that moves no value by more than this share."""

FLOW_NOISE = 1e-13
"""A flow below this, in an occupation program, is the simplex method's rounding."""

ROUNDED_SLOPE = 1e-6
"""By this share a slope between two actions may pass a Lipschitz constant, which users round, and not refute it."""

NARROWEST_RISK = 1e-10
"""The narrowest interval of risk tolerances, against its upper end; and the least of them, against a typical step."""

SCIP_FEASIBILITY = 1.1e-7
"""SCIP's tolerance, on rows scaled so that their largest coefficient is 1."""

SCIP_MARGIN = 2e-7
"""By this SCIP's limits are loosened and its bound is lowered, so that its tolerance cannot reverse a proof."""

AGREEMENT = 1e-9
"""A policy's value and a bound come from different sums. Within this share they may be one number, rounded twice.

Where they cancel to almost nothing, it is a share of a thousandth of a typical step.
"""

LIMIT_ROUNDING = 1e-4
"""Of a limit's allowance: the room that is left beyond a policy's own level, so that any sum finds it feasible."""

SURE_PART = 1e3
"""A table's negative amount is split off as a sure part only up to this many typical steps, as it may then cancel."""

ON_A_VALUE = 1e-6
"""A function's result stands for a variable's value if it misses by this share of the smallest step between values."""

SAME_SIGNAL = 1e-6
"""An observed signal within this share of an outcome's is that outcome's: it may have gone through a text file."""

STORED_CHANCES = 1e-8
"""Chances that riskmdp stored, and that miss a sum of 1 by more than this, are damaged."""

STEP_TIE = 4 * EPSILON
"""By this share of its own amounts a step may pass a target, and not be worse: 0.1 × 3 is not above 0.3."""

TOTAL_TIE = 1e-12
"""Totals this close, as a share of their size, differ only by the rounding of some thousands of additions."""

RANGE_ROUNDING = 1e-8
"""A total's range is widened by this share of its terms. A discount near 1 costs an annuity half its digits."""

EXACT = 1e-9
"""Two proved bounds this close, as a share of their size or of a typical step, make a value known."""

REGRET_ROUNDING = 1e-14
"""What a bound on a sum of regrets concedes at each stage. No term is negative, so its rounding is relative."""

SAME_REGRET = 100 * REGRET_ROUNDING
"""Values that came from sums of regrets, and are within this share of each other, count as one."""

SMALLEST_REGRET = 1e-150
"""Below this share of its state's unit, a bound on regret is 0: it may come from subnormal numbers, which round up."""

SAME_DIGITS = 44
"""Totals that agree in this many binary digits differ only by rounding, and share a node."""

SAME_WEIGHT = 2.0**-36
"""Running weights whose logarithms are this close differ by rounding alone, and merge. The bound pays for it."""

PRICE_ROUNDING = 32 * EPSILON
"""The error of a price on a frontier, as a share of the logarithms that it is the sum of."""

PIVOT_ROOM = 4.0
"""As DIGITS_LOST, on a frontier: so that the rounding of a shared pivot stays within PRICE_ROUNDING."""

UNSEEN_VERTEX = 1e-14
"""A frontier is read at a limit without the vertices that are within this share of its value from a chord."""

FRONTIER_ROUNDING = 1e-12
"""The share of the limit and of itself that the bound from a frontier concedes, for all stages together."""

SUM_ROUNDING = 16 * EPSILON
"""A difference below this share of the terms that were added up to make it counts as none."""

TINY = 1e-270
"""The least size of such a term: rounding is not relative near underflow."""

CANCELS = 1e-12
"""A lap of a loop whose total is below this share of its steps has no sign."""

RESIDUAL = 1e-9
"""What a Krylov method aims for, as a share of the right side. Its callers refine the answer."""

NEVER_SINGULAR = 1e-15
"""The share of each state's jumps that is added to its chance of ending, so that a chain's system can be factorised."""

SETTLED = 1e-12
"""A state's value is refined until its correction is below this share of it."""

LAST_CORRECTION = 1e-7
"""A linear solve is good to nine digits, so one that corrects by less than this share leaves only rounding."""

EVALUATION = 1e-10
"""Sweeps of a discounted chain stop within this share of its value from the start: a tenth of FEASIBILITY."""

CUT = 1e-12
"""The share of a typical step by which cutting an endless recursion short may move its value."""

GAIN_PRECISION, EXACT_GAIN = 1e-11, 1e-8
"""The relative gap that bounds on a long-run rate aim for, and that at which they count as one number."""

NOTICEABLE_GAIN = 1e-7
"""An action is said to improve on a policy's long-run rate if it gains this share of it: ten times EXACT_GAIN."""

LEAK, LEAST_SHARE = 1e-13, 1e-200
"""A chance of stopping that makes balance equations regular; and the share of steps that a possible state keeps."""

UNFINISHED = 1e-18
"""The chance of the undiscounted runs that a distribution may leave unfinished, where none meets a penalty."""

GAIN_OF_FLOOR = 1e-7
"""The gap that they aim for near a rate of 0, as a share of the floor. Rounding leaves no hope of less."""

PENALTY = 1e4
"""A cost this many times a typical one may be a penalty that no good policy pays, and should cost no digits."""

STEEP = 1e7
"""Past this aversion × value, rounding may hide the logarithm of a probability."""

HEADROOM = 2.0**200
"""Steps near the largest double are divided by this, which is exact, so that sums of them do not overflow."""

ON_LATTICE = 4e-15
"""An amount within this share of a multiple of the unit is that multiple: a few roundings of the user's own sums."""

ON_A_NODE = 1e-7
"""A threshold within this share of a cell of a grid's node is on it, and on whichever side keeps a bound true."""

SAME_TALLY = 1e-10
"""Totals that share a tally, and differ by less than this share of its unit, need no variance kept."""

NEGLIGIBLE_MASS = 1e-20
"""The chance of leaving a policy's windows, times the square of the distance, that moves no digit of a value."""

DIGITS_LOST = 256.0
"""A point that a certainty equivalent is expanded about may be this many times the size of the result."""

FAINTEST_SUM, FAINTEST_PRODUCTS = 1e-280, 1e-200
"""A sum of exponentials below the first may have lost terms to underflow; one of products of two, below the second."""

NO_AVERSION = 1e-200
"""An aversion that the discount has brought below this could underflow in a product, and counts as none."""

BOUNDLESS = 1e200
"""What stands for an infinite value or logarithm. Sums of these do not overflow, and a weight of 0 cancels it."""

DESCENDED, ON_THE_LIMIT, PROMISING = 1e-9, 1e-10, 1e-7
"""In a goal's unit, for the search among tables: the change at which a descent ends, the excess at which a limit is
met exactly, and the gain for which a perturbed table is brought within the limits. They only steer."""

AS_GOOD = 1e-8
"""A table may lose this share of its value, which is the descent's own noise, to end with more sensible decisions."""

SAME_MERIT, BETTER_MERIT = 1e-15, 1e-13
"""A sweep may raise its merit by the first share, which is rounding. It leaps to one action only to gain the second."""

FADED = 1e-10
"""The discount at which a sampled run without an end is stopped: far below what sampling can resolve."""
