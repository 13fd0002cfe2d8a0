"""Where the next pass of the frontier recursion should look closely.

Over a long horizon a frontier spans a vast range of prices, and the optimum visits few of them. Sampled runs
of the last pass's policies show which. This steers effort only: it bears on neither the value nor the bound.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from riskmdp.arrays import Floats, owners
from riskmdp.kernels.backup import select_least
from riskmdp.kernels.frontier import X, Y, vertices_at
from riskmdp.solvers.oracles.frontier.envelope import Envelope, PriceDensity

_RUNS = 100  # for each envelope and channel
_BINS = 48
_APART = np.subtract.outer(np.arange(_BINS), np.arange(_BINS)) / _BINS  # two bins, as a share of the span
_FAR = 1e12  # only a vast penalty leads to a greater log price


def price_density(starts: Sequence[tuple[Envelope, float]], margin: float) -> PriceDensity:
    """The density of the price at each stage, in runs that start within about `margin` of these prices."""
    generator, margin = np.random.default_rng(0), min(margin, _FAR)
    runs = [list(_prices(envelope, price, margin, generator)) for envelope, price in starts]
    ranges, densities = [], []
    for prices in np.concatenate(runs, axis=1):
        prices = prices[np.abs(prices) < _FAR] if (np.abs(prices) < _FAR).any() else np.zeros(1)
        blur = max(0.3 * float(prices.std()), margin)
        low, high = prices.min() - 3 * blur, prices.max() + 3 * blur
        counts = np.bincount(((prices - low) / (high - low) * _BINS).astype(np.int64), minlength=_BINS)[:_BINS]
        density = counts @ np.exp(-0.5 * (_APART * ((high - low) / blur)) ** 2)
        ranges.append((low, high))
        densities.append(density / density.max())
    return PriceDensity(np.array(ranges), np.array(densities))


def _prices(envelope: Envelope, price: float, margin: float, generator: np.random.Generator) -> Iterator[Floats]:
    """The price in each run, stage by stage. Runs are drawn in proportion to what they add to y, or to x."""
    plane, process = envelope.plane, envelope.plane.process
    of_x = np.repeat([False, True], _RUNS)
    firsts = [generator.choice(process.size, _RUNS, p=each.start) for each in (plane.y, plane.x)]
    state = np.concatenate(firsts, dtype=np.int32)
    prices = plane.first_prices(price)[state] + generator.uniform(-margin, margin, len(state))
    for stage, (here, there) in enumerate(zip(envelope.stages, envelope.stages[1:], strict=False)):
        yield prices
        choice = here.choice[vertices_at(here.start, here.points, state, prices)]
        outcome, start = process.outcomes_of(choice)
        run, (step_y, step_x, shift), (ky, kx) = owners(start), plane.steps(stage, outcome), plane.aversions
        onward, target = prices[run] + shift, process.next_state[outcome]
        point = there.points[vertices_at(there.start, there.points, target, onward)]
        with np.errstate(over="ignore"):
            tilt = np.where(of_x[run], kx * (step_x + point[:, X]), ky * (step_y + point[:, Y]))
        draw = np.log(process.probability[outcome]) + tilt + generator.gumbel(size=len(run))
        taken = select_least(start, -draw)[1]
        state, prices = target[taken], onward[taken]
