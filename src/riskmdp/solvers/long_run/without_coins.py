"""The best stationary rule that tosses no coin, under limits on long-run means.

A set of rules is given by the choices struck out of it, and its bound is its best mixture. From one policy of that
mixture to another, changing one state at a time, a limit is passed at some step. The rules on either side of that
step are candidates, and the set is split on the state that changed.

The search in `solvers.markov` rests on values by stage, which a long-run rate does not have. Both grow one `Tree`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.dp.long_run.relative_values import Effort
from riskmdp.evaluation.long_run.rates import Rates
from riskmdp.policies import Rule
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.branching import Tree
from riskmdp.solvers.columns import Column, Mixture
from riskmdp.solvers.long_run.mixtures import BY_DUALITY, Mixer
from riskmdp.solvers.markov.wording import nearness, no_table
from riskmdp.solvers.method import Answer, offer_if_feasible
from riskmdp.text import option

_KIND = "stationary table without coins"
_OUTCOMES, _FEWEST_SPLITS, _MOST_SPLITS = 1e5, 2, 60  # without a time limit, the splits × the outcomes of the model
_TIGHTENINGS = 6


@dataclass(frozen=True, eq=False)
class _RuleSet:
    struck: Offsets
    split: int | None  # one part takes this choice, and the other does not


def best_without_coins(rates: Rates, effort: Effort, bracket: Bracket) -> Answer:
    mixer = Mixer(rates, effort, bracket.child("bounds", policy="history"))
    mixture = mixer.best()
    if not mixture.feasible:
        return mixture.answer(None)
    bracket.prove(mixture.bound)
    search = _CoinlessSearch(mixer, bracket.child("policies"))
    tree = Tree(_RuleSet(np.zeros(0, np.int64), search.split(mixture)), mixture.bound, search.branch)
    search.aim_inside(mixture)
    most = min(max(_OUTCOMES / len(rates.process.next_state), _FEWEST_SPLITS), _MOST_SPLITS)
    tree.grow(search.tables, lambda: tree.splits >= most and not bracket.has_time_to_fill)
    if search.tables.incumbent is None:
        return Answer(None, bracket.proved, no_table(search.tables, _KIND, coins=True), nearest=search.nearest[1])
    message = BY_DUALITY
    if not search.tables.settles(mixture.bound):
        gain = search.tables.value - mixture.values[0]
        message = (
            f"{nearness(search.tables, _KIND)} Coins would gain up to {gain:.4g}: use {option('policy', 'markov')}."
        )
    best: Answer = search.tables.incumbent
    return replace(mixture.answer(best.policy, message), scores=best.scores)


class _CoinlessSearch:
    def __init__(self, mixer: Mixer, tables: Bracket) -> None:
        self._mixer, self.tables, self._process = mixer, tables, mixer.rates.process
        self._allowed = mixer.allowed
        self._sizes = np.maximum(np.abs(self._allowed), mixer.floors[1:])
        self.nearest: tuple[float, list[float] | None] = math.inf, None  # the least relative excess, and its levels

    def branch(self, rules: _RuleSet) -> list[tuple[float, _RuleSet]]:
        if rules.split is None:
            return []
        owner, parts = self._process.owner, []
        others = np.setdiff1d(np.flatnonzero(owner == owner[rules.split]), [rules.split])
        for struck in (np.append(rules.struck, others), np.append(rules.struck, rules.split)):
            mixture = self._mixer.best(among=np.setdiff1d(np.arange(len(owner)), struck))
            parts.append((mixture.bound, _RuleSet(struck, self.split(mixture))))
        return parts

    def split(self, mixture: Mixture[Offsets]) -> int | None:
        """Offer the rules near a mixture. Returns a choice at which they pass a limit, if that is worth a split."""
        for column in mixture.columns:
            self._offer(column)
        excess = np.array([column.values[1:] - self._allowed for column in mixture.columns]) / self._sizes
        if not mixture.feasible or excess.max() <= 0 or self.tables.settles(mixture.bound):
            return None
        limit = int(excess.max(axis=0).argmax())
        safe, risky = (mixture.columns[pick].policy for pick in (excess[:, limit].argmin(), excess[:, limit].argmax()))
        changes = np.flatnonzero(safe != risky)
        low, high = 0, len(changes)  # with that many changes the limit is met, and with that many passed
        while high - low > 1 and not self.tables.should_stop():
            middle, choice = (low + high) // 2, safe.copy()
            choice[changes[:middle]] = risky[changes[:middle]]
            self._offer(column := Column(choice, self._mixer.earned(choice)))
            low, high = (middle, high) if column.values[1 + limit] <= self._allowed[limit] else (low, middle)
        return int(safe[changes[low]]) if len(changes) else None

    def aim_inside(self, mixture: Mixture[Offsets]) -> None:
        """Under several limits, no rule near the mixture may meet them all. Then tighten them by what it misses."""
        margin, equations = np.zeros(len(mixture.values)), self._mixer.equations
        for _ in range(_TIGHTENINGS):
            if self.tables.incumbent or self.tables.should_stop() or not mixture.feasible:
                return
            margin[1:] += np.maximum(mixture.columns[mixture.weights.argmax()].values[1:] - self._allowed, 0)
            mixture = self._mixer.best([x.cost + more * x.time for x, more in zip(equations, margin, strict=True)])
            for column in mixture.columns:
                self._offer(replace(column, values=column.values - margin))

    def _offer(self, column: Column[Offsets]) -> None:
        levels: Floats = column.values[1:]
        if (excess := float(((levels - self._allowed) / self._sizes).max())) > 0:
            self.nearest = min(self.nearest, (excess, levels.tolist()))
        elif column.values[0] < self.tables.value:
            rule = Rule.taking(self._process, column.policy)
            offer_if_feasible(self._mixer.rates.problem, Answer([rule]), self.tables)
