"""What a policy is worth, in decimal arithmetic, from the definitions alone.

A policy is given as a *chain*: the chance of each first node, and each node's (chance, row, next node) edges. A node
without edges is an end. Where every run ends, or settles on one row for ever, the chain is unrolled into its paths,
and any measure is known. Where runs loop, the measures that obey linear equations or a recursion are known.
"""

import math
from collections import defaultdict
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

DIGITS = Context(prec=45, Emax=MAX_EMAX, Emin=MIN_EMIN, traps=[])
ZERO, ONE, INFINITY = Decimal(0), Decimal(1), Decimal("inf")
FOR_EVER = "ever"  # the state that repeats its one row
_ROUNDING = Decimal("1e-15")  # as doubles, 1 − 0.9 is not 0.1
_INSTANT = Decimal("1e-450")  # a rate of discount so slight that totals and long-run rates are its limits


class Chain(NamedTuple):
    first: list  # of (chance, node)
    edges: dict  # a node is a tuple that starts with its state


class UnknownError(Exception):
    """This value is beyond the arithmetic here."""


@lru_cache(maxsize=4096)
def exp(exponent):
    return DIGITS.exp(max(min(exponent, Decimal("1e15")), Decimal("-1e15")))


def entropic(lottery, aversion):
    """Of (chance, amount) pairs."""
    if not aversion:
        return sum(p * x for p, x in lottery)
    pivot = (max if aversion > 0 else min)(x for _, x in lottery)
    if pivot.is_infinite():
        return pivot
    return (
        pivot + (sum(p * exp(aversion * (x - pivot)) for p, x in lottery) / sum(p for p, _ in lottery)).ln() / aversion
    )


def cvar(lottery, tail):
    total, left = ZERO, tail
    for p, x in sorted(lottery, key=lambda pair: -pair[1]):
        if left > _ROUNDING:
            total, left = total + min(p, left) * x, left - p
    return total / tail


def var(lottery, tail):
    """NaN where it turns on a chance that passes the tail by less than the 1e-9 that counts as rounding."""
    strict, lenient = (
        min(level for _, level in lottery if sum(p for p, x in lottery if x > level) <= tail + over)
        for over in (_ROUNDING, tail * Decimal("1.1e-9"))
    )
    return strict if strict == lenient else Decimal("nan")


def evar(lottery, tail):
    """By bisection on the slope: at the best aversion, the tilted chances have the relative entropy log(1 / tail)."""
    worst = max(x for _, x in lottery)
    if tail == 1 or sum(p for p, x in lottery if x == worst) >= tail:
        return worst if tail < 1 else entropic(lottery, 0)
    span = worst - min(x for _, x in lottery)
    if span > 1e8 and abs(sum(p for p, x in lottery if worst - x < span / 10**6) - tail) < 1e-12:
        return Decimal("nan")  # a vast gain begins just where the tail ends, and the slope is 0 to the last digit
    for unit in span, span / 10**200:  # a vast gain may be over 1e300 times what decides the aversion
        pairs, low, high = [(float(p), max(float((x - worst) / unit), -1e300)) for p, x in lottery], -20.0, 700.0
        for _ in range(36):
            a = math.exp(middle := (low + high) / 2)
            tilted = [(p * math.exp(a * x), x) for p, x in pairs]
            mass = sum(p for p, _ in tilted)
            entropy = a * sum(p * x for p, x in tilted) / mass - math.log(mass)
            low, high = (middle, high) if entropy < -math.log(tail) else (low, middle)
        if high < 700:
            break
    return entropic(lottery, Decimal(a) / unit) - tail.ln() * unit / Decimal(a)


def utility(points, x):
    (x0, u0), (x1, u1) = next((pair for pair in pairwise(points) if x <= pair[1][0]), points[-2:])
    return Decimal(u0) + (x - Decimal(x0)) * (Decimal(u1) - Decimal(u0)) / (Decimal(x1) - Decimal(x0))


def step(term, row):
    amount = Decimal(row[term.column])
    if term.measure in ("downside", "semivariance"):
        excess = max(term.side * (amount - Decimal(term.setting)), ZERO)
        excess *= excess > _ROUNDING * abs(amount)  # 0.1 × 3 is not above 0.3
        return excess**2 if term.measure == "semivariance" else Decimal(excess > 0)
    return amount


# Runs that end


def paths_of(chain):
    """Each (chance, (first state, rows, last state))."""
    going, ended = [(p, node[0], (), node) for p, node in chain.first], []
    while going:
        chance, first, rows, node = going.pop()
        if node[0] == FOR_EVER or not chain.edges[node]:
            ended.append((chance, (first, rows, node[0])))
        else:
            going += [(chance * p, first, (*rows, row), following) for p, row, following in chain.edges[node]]
    return ended


def amount(case, term, path):
    """What the term measures, along one path."""
    first, rows, last = path
    if term.measure == "visit":
        return Decimal(term.setting in (first, *(row["next_state"] for row in rows)))
    if term.measure == "product":
        return math.prod(Decimal(row[term.column]) for row in rows) + ZERO
    discount, end = Decimal(case.discount), Decimal((term.terminal or {}).get(last, 0))
    if last == FOR_EVER:
        end = step(term, case.rows[-1]) / (1 - discount)
    for row in reversed(rows):
        end = step(term, row) + discount * end
    return end


def on_paths(case, term, paths):
    side, setting = term.side, term.setting
    if term.measure == "nested_cvar":
        return side * _nested(case, term, [(p, (first, *rows), last) for p, (first, rows, last) in paths], 0)
    lottery = [(p, amount(case, term, path)) for p, path in paths]
    match term.measure:
        case "entropic":
            return entropic(lottery, side * Decimal(setting))
        case "cvar" | "var" | "evar":
            tail_measure = {"cvar": cvar, "var": var, "evar": evar}[term.measure]
            return side * tail_measure([(p, side * x) for p, x in lottery], Decimal(setting))
        case "exponential":
            return sum(p * exp(Decimal(setting) * x) for p, x in lottery)
        case "chance":
            return sum((p for p, x in lottery if side * (x - Decimal(setting)) > 0), ZERO)
        case "utility":
            return sum(p * utility(setting, x) for p, x in lottery)
        case "variance":
            with localcontext(DIGITS, prec=400):  # 1e300 + 1.5 must differ from 1e300
                lottery = [(p, amount(case, term, path)) for p, path in paths]
                return sum(p * q * (x - y) ** 2 for p, x in lottery for q, y in lottery) / 2
    return entropic(lottery, 0)


def _nested(case, term, paths, depth):
    """Of paths that share their first `depth` events, the first of which is the draw of the start."""
    _, events, last = paths[0]
    if len(events) == depth:
        return term.side * amount(case, term, (None, (), last))
    groups, mass = defaultdict(list), sum(path[0] for path in paths)
    for path in paths:
        groups[id(path[1][depth]) if depth else path[1][0]].append(path)
    lottery = []
    for group in groups.values():
        rest = _nested(case, term, group, depth + 1)
        total = term.side * step(term, group[0][1][depth]) + Decimal(case.discount) * rest if depth else rest
        lottery.append((sum(path[0] for path in group) / mass, total))
    return cvar(lottery, Decimal(term.setting))


# Runs that loop


def on_loops(case, term, chain):
    aversion = term.side * Decimal(term.setting) if term.measure == "entropic" else ZERO
    if term.measure == "nested_cvar" or (aversion and case.discount < 1):
        return _by_recursion(case, term, chain, aversion)
    if aversion and case.horizon == "average":
        return _growth(term, chain, aversion)
    with localcontext(DIGITS, prec=1000 if case.discount == 1 or term.measure == "visit" else 45):
        if term.measure == "visit":
            kept = 1 - _INSTANT
            seen = {node: [] if node[0] == term.setting else edges for node, edges in chain.edges.items()}
            return _solved(
                Chain(chain.first, seen), lambda row: (ZERO, kept), lambda node: Decimal(node[0] == term.setting)
            )
        if not aversion:
            return _mean(case, term, chain)
        factor = _solved(chain, lambda row: (_INSTANT, (1 - _INSTANT) * exp(aversion * step(term, row))), lambda _: ONE)
    if not Decimal("1e-200") < factor < Decimal("1e200") and (factor.is_finite() or _is_wild(term, chain)):
        raise UnknownError
    return factor.ln() / aversion


def _mean(case, term, chain):
    def edge(row):
        time = Decimal(row.get("duration", 1))
        if case.discount_rate:
            return step(term, row), exp(-Decimal(case.discount_rate) * time)
        return step(term, row), Decimal(case.discount) if case.discount < 1 else 1 - _INSTANT * time

    rows = [row for edges in chain.edges.values() for _, row, _ in edges]
    if case.discount == 1 and any(abs(step(term, row)) > Decimal("1e320") for row in rows):
        raise UnknownError  # the square of a penalty, against which no discount here is slight
    total = _solved(chain, edge, lambda node: ZERO)
    if case.horizon == "average":
        return total * _INSTANT if abs(total) > Decimal("1e350") else ZERO
    if abs(total) < Decimal("1e350"):
        return total
    onward = (_solved(Chain([(ONE, node)], chain.edges), edge, lambda node: ZERO) for node in chain.edges)
    both = any(abs(each) > Decimal("1e350") and each * total < 0 for each in onward)
    return Decimal("nan") if both else INFINITY.copy_sign(total)  # some runs gain without end, and others lose


def _solved(chain, edge, end):
    """The start's x, where x = Σ chance · (a + b · the next x) and edge(row) is (a, b). ∞ if that series diverges."""
    constant, weights, callers = {None: ZERO}, {None: defaultdict(Decimal)}, defaultdict(set)
    for p, node in chain.first:
        weights[None][node] += p
        callers[node].add(None)
    for node, edges in chain.edges.items():
        constant[node], weights[node] = ZERO if edges else end(node), defaultdict(Decimal)
        mass = sum(p for p, _, _ in edges)  # 1, but for the digits that a slight discount lives on
        for p, row, following in edges:
            a, b = edge(row)
            constant[node] += p / mass * a
            weights[node][following] += p / mass * b
            callers[following].add(node)
    for node in reversed(chain.edges):
        own = weights.pop(node)
        if (leaving := 1 - own.pop(node, ZERO)) <= 0:
            return INFINITY
        for caller in callers[node] & weights.keys():
            share = weights[caller].pop(node) / leaving
            constant[caller] += share * constant[node]
            for following, weight in own.items():
                weights[caller][following] += share * weight
                callers[following].add(caller)
    return constant[None]


def _is_wild(term, chain):
    return any(abs(row[term.column]) > 1e5 for edges in chain.edges.values() for _, row, _ in edges)


def _growth(term, chain, aversion):
    """The edge of the rates that, charged for each step's time, keep E[exp(aversion × total)] from growing."""
    if _is_wild(term, chain):
        raise UnknownError
    rows = [row for edges in chain.edges.values() for _, row, _ in edges]
    rates = [step(term, row) / Decimal(row.get("duration", 1)) for row in rows] + [ZERO]
    shrinks, grows = (max(rates), min(rates)) if aversion > 0 else (min(rates), max(rates))
    idle = {"duration": 1, term.column: 0}
    chain = Chain(chain.first, {node: edges or [(ONE, idle, node)] for node, edges in chain.edges.items()})
    for _ in range(44):
        rate = (shrinks + grows) / 2

        def edge(row, rate=rate):
            return ONE, exp(aversion * (step(term, row) - rate * Decimal(row.get("duration", 1))))

        shrinks, grows = (rate, grows) if _solved(chain, edge, None).is_finite() else (shrinks, rate)
    return shrinks


def _by_recursion(case, term, chain, aversion):
    """Over so many stages that the discount leaves nothing of the rest."""
    if _is_wild(term, chain):
        raise UnknownError
    discount, layers = Decimal(case.discount), [{node for _, node in chain.first}]
    for _ in range(math.ceil(math.log(1e-13) / math.log(case.discount))):
        layers.append({following for node in layers[-1] for _, _, following in chain.edges[node]})

    def risk(lottery, stage):
        if term.measure == "entropic":
            return entropic(lottery, aversion * discount**stage)
        return term.side * cvar([(p, term.side * x) for p, x in lottery], Decimal(term.setting))

    values = dict.fromkeys(layers.pop(), ZERO)
    for stage, nodes in reversed(list(enumerate(layers))):
        lotteries = {x: [(p, step(term, row) + discount * values[y]) for p, row, y in chain.edges[x]] for x in nodes}
        values = {node: risk(lottery, stage) if lottery else ZERO for node, lottery in lotteries.items()}
    return risk([(p, values[node]) for p, node in chain.first], 0)
