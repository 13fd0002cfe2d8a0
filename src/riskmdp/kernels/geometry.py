"""Plane geometry on utilities, computed from certainty equivalents without ever forming a utility.

A point is a pair of values (y, x) under the aversions (ky, kx). Mixing two policies moves along a straight
line in (U(y), U(x)), where U(v) = expm1(kv) / k. A *price* is the logarithm of the weight on U(x) in
U(y) + exp(price) · U(x), so −∞ cares for y alone and +∞ for x alone.
"""

from math import exp, expm1, inf, log, log1p
from typing import NamedTuple

from riskmdp.kernels.compiling import borrowing, in_place
from riskmdp.numerics.tolerances import PRICE_ROUNDING

_HUGE = 1e300


class PricedPoint(NamedTuple):
    """The best that can be earned at one price."""

    price: float
    y: float
    x: float


@borrowing
def exponent(aversion: float, value: float) -> float:
    """Their product, kept so far inside the range of a double that sums of a few cannot overflow."""
    return min(max(aversion * value, -_HUGE), _HUGE)


@in_place
def log_rise(low: float, high: float, aversion: float) -> float:
    """log(U(high) − U(low)), for low < high."""
    size = abs(aversion)
    rise = high - low if size * (high - low) < 1e-17 else -expm1(-size * (high - low)) / size
    return max(exponent(aversion, low), exponent(aversion, high)) + log(rise)


@in_place
def chord_price(y_a: float, x_a: float, y_b: float, x_b: float, ky: float, kx: float) -> float:
    """The price below which a is better than b, where a has the lesser y and b the lesser x."""
    return log_rise(y_a, y_b, ky) - log_rise(x_b, x_a, kx)


@borrowing
def beats(price: float, y_a: float, x_a: float, y_b: float, x_b: float, ky: float, kx: float) -> bool:
    """Whether a is strictly better than b at this price."""
    if y_a >= y_b and x_a >= x_b:
        return False
    if y_a <= y_b and x_a <= x_b:
        return True
    if y_a < y_b:
        return price < chord_price(y_a, x_a, y_b, x_b, ky, kx)
    return price > chord_price(y_b, x_b, y_a, x_a, ky, kx)


@in_place
def mix(a: float, b: float, log_a: float, log_b: float, aversion: float) -> float:
    """The value of a mixture of a and b. Both weights come as logarithms, since either may be tiny."""
    if log_a < log_b:
        a, b, log_a, log_b = b, a, log_b, log_a
    rise = exponent(aversion, b - a)
    if abs(rise) < 1e-17:
        return a + exp(log_b) * (b - a)
    if rise < 1:
        return a + log1p(exp(log_b) * expm1(rise)) / aversion
    if log_b + rise < 0:
        return a + log1p(exp(log_b + rise) - exp(log_b)) / aversion
    return b + (log_b + log1p(exp(log_a - log_b - rise))) / aversion


@in_place
def corner(a: PricedPoint, b: PricedPoint, ky: float, kx: float) -> tuple[float, float, float, float, float]:
    """What two supporting lines say of the frontier between them.

    The point b has the higher price. The frontier between them lies in the triangle of a, b and the corner where
    their lines cross. Returns the corner's y and x, the chord's price, the logarithm of the triangle's height in U(y),
    and the rounding error that a price has here.

    Each line is first turned outward by that error. One end of an edge can outweigh the other by hundreds
    of orders of magnitude, and a line through the heavy end then says nothing exact of the light one.
    """
    (price_a, y_a, x_a), (price_b, y_b, x_b) = a, b
    if x_a <= x_b or y_b <= y_a:
        return min(y_a, y_b), min(x_a, x_b), price_b if x_a <= x_b and y_a < y_b else price_a, -inf, 0.0
    rise = log_rise(y_a, y_b, ky)
    chord = min(max(rise - log_rise(x_b, x_a, kx), price_a), price_b)
    sizes = exponent(abs(ky), max(abs(y_a), abs(y_b))) + exponent(abs(kx), max(abs(x_a), abs(x_b)))
    if sizes >= _HUGE:  # an exponent was cut short, so neither line is known
        return y_a, x_b, chord, inf, inf
    noise = PRICE_ROUNDING * (1 + abs(chord) + abs(rise) + sizes)
    below, above = price_a - chord - noise, chord - price_b - noise
    # The corner is the share `along` of the way from a to b in U(x), and exp(below) × that in U(y).
    whole = log(-expm1(below + above))
    along, short = log(-expm1(above)) - whole, log(-expm1(below)) - whole
    y = mix(y_a, y_b, short, below + along, ky)
    x = mix(x_a, x_b, above + short, along, kx)
    return y, x, chord, rise + along + short + whole, noise
