"""Policies that a bound must not pass: every one that tosses no coin, and the best lotteries over those.

Where all criteria are expectations or lone entropic ones, the optimum is among these. Otherwise the lotteries are
good ones, found by bisection. Under a discount, an entropic criterion on runs that loop has only stationary witnesses.
"""

import itertools
from decimal import Decimal
from typing import NamedTuple

from soundness import truth
from soundness.truth import FOR_EVER, ONE, Chain, UnknownError

_MOST_TABLES, _MOST_CORNERS, _MOST_BISECTED = 64, 14, 5


class Witness(NamedTuple):
    values: list  # by goal, turned so that less is better
    paths: list | None = None


def explored(case, first, decide, most=4000):
    """The chain from these first nodes. decide(node) gives each (chance, action, function from a row to a node)."""
    edges, waiting = {}, [node for _, node in first]
    for node in waiting:
        if node not in edges:
            edges[node] = [
                (chance * p, row, following(row))
                for chance, action, following in decide(node)
                for p, row in case.outcomes[node[0]][action]
            ]
            waiting += [following for _, _, following in edges[node]]
            if len(edges) > most:
                raise UnknownError
    return Chain(first, edges)


def chain_of_table(case, chances, last):
    """chances(state, stage) maps actions to their chances, and is the same from stage `last` on."""

    def decide(node):
        state, stage = node
        if case.ends(state, stage):
            return []
        given, following = chances(state, stage), stage + 1 if case.stages else min(stage + 1, last)
        mass = sum(map(Decimal, given.values()))
        return [(Decimal(p) / mass, a, lambda row: (row["next_state"], following)) for a, p in given.items() if p]

    return explored(case, [(p, (state, 0)) for p, state in case.first], decide)


def of_paths(case, paths):
    return Witness([goal.total(lambda term: truth.on_paths(case, term, paths)) for goal in case.goals], paths)


def of_chain(case, chain):
    if not case.loops:
        return of_paths(case, truth.paths_of(chain))
    return Witness([goal.total(lambda term: truth.on_loops(case, term, chain)) for goal in case.goals])


def tables(case, random, coins=False):
    """Those without coins, or a sample of them where they are many; or else a few that toss coins."""
    last, seen = 0 if case.loops else (case.stages or len(case.outcomes)) - 1, []
    even = chain_of_table(case, lambda state, _: dict.fromkeys(case.outcomes[state], 1), last)
    places = [node for node, edges in even.edges.items() if edges]
    every = list(itertools.product(*(case.outcomes[state] for state, _ in places)))
    for actions in random.sample(every, min(len(every), 4 if coins else _MOST_TABLES)):
        table = {place: {action: 1} for place, action in zip(places, actions, strict=True)}
        for place in random.sample(places, min(2, len(places)) * coins):
            table[place] = {action: random.random() for action in case.outcomes[place[0]]}
        chain = chain_of_table(case, lambda *place, table=table: table[place], last)
        if chain not in seen:
            seen.append(chain)
            try:
                yield of_chain(case, chain)
            except UnknownError:
                continue


def without_coins(case, random):
    """With any memory, where runs end. Where they loop, the stationary ones."""
    if case.loops:
        return list(tables(case, random))

    def plans(chance, first, rows, state):
        if state == FOR_EVER or case.ends(state, len(rows)):
            return [[(chance, (first, rows, state))]]
        return [
            plan
            for outcomes in case.outcomes[state].values()
            for plan in joined(plans(chance * p, first, (*rows, row), row["next_state"]) for p, row in outcomes)
        ]

    def joined(branches):
        return [list(itertools.chain(*parts)) for parts in itertools.product(*branches)]

    return [of_paths(case, paths) for paths in joined(plans(p, state, (), state) for p, state in case.first)]


def lotteries(case, pure):
    """Mixtures of two or three that just meet the limits."""
    finite = {tuple(each.values): each for each in pure if all(x.is_finite() for x in each.values)}
    corners = []
    for values in sorted(finite):
        if not any(all(x <= y for x, y in zip(each.values, values, strict=True)) for each in corners):
            corners.append(finite[values])
    corners = corners[:: len(corners) // _MOST_CORNERS + 1]
    if not all(goal.is_linear for goal in case.goals):
        pairs = [(a, b) for a in corners if case.meets(a.values) for b in corners if b.values[0] < a.values[0]]
        pairs.sort(key=lambda pair: (pair[0].values[0], -pair[1].values[0]))
        return [_bisected(case, *pair) for pair in pairs[:_MOST_BISECTED] if not case.loops]
    excess = [[_excess(goal, x.values[place]) for x in corners] for place, goal in enumerate(case.goals) if place]
    found = [((i, j), (e[j], -e[i])) for e in excess for i, j in itertools.combinations(range(len(corners)), 2)]
    for (e, f), (i, j, k) in itertools.product(
        itertools.combinations(excess, 2), itertools.combinations(range(len(corners)), 3)
    ):
        found.append(((i, j, k), [e[b] * f[c] - e[c] * f[b] for b, c in ((j, k), (k, i), (i, j))]))
    return [
        _mixed(case, [(weight / sum(weights), corners[place]) for weight, place in zip(weights, places, strict=True)])
        for places, weights in found
        if (min(weights) > 0 or max(weights) < 0) and min(map(abs, weights)) > Decimal("1e-250") * abs(sum(weights))
    ]


def _excess(goal, value):
    """Linear in a mixture, and 0 a hair inside the limit."""
    over = value - goal.level + abs(goal.level) * Decimal("1e-13")
    return (truth.exp(goal.aversion * over) - 1) / goal.aversion if goal.aversion else over


def _mixed(case, parts):
    return Witness(
        [
            truth.entropic([(p, x.values[place]) for p, x in parts], goal.aversion)
            for place, goal in enumerate(case.goals)
        ]
    )


def _bisected(case, safe, bold):
    low, high, best = Decimal(0), ONE, safe
    for _ in range(10):
        share = (low + high) / 2
        mixed = of_paths(
            case, [(w * p, path) for w, each in ((1 - share, safe), (share, bold)) for p, path in each.paths]
        )
        low, high, best = (share, high, mixed) if case.meets(mixed.values) else (low, share, best)
    return best
