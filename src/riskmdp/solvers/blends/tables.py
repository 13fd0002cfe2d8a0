"""A good look-up table for a blend. The best one is hard to find, and none of this proves anything.

This search stands apart from the one in `solvers.markov`, whose steps rest on a criterion having one value for each
state. Here a state's best action depends on the whole distribution of the totals that arrive there.

The candidates are the frequencies of the best policy with memory, the optima of means and of entropic criteria,
and what local search makes of those. With coins, the best that meets the limits is then blended with better ones.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Offsets, owners
from riskmdp.dp.backup import Backup
from riskmdp.errors import Error
from riskmdp.evaluation.forward import WORK
from riskmdp.evaluation.score import Score
from riskmdp.evaluation.scoring import evaluation_of, scores
from riskmdp.kernels.backup import select_least
from riskmdp.numerics.tolerances import LARGEST, TOTAL_TIE
from riskmdp.policies import MarkovPolicy, Rule
from riskmdp.policies.markov import rules_chain
from riskmdp.solvers.blends.pool import Judged
from riskmdp.solvers.bracket import Bracket, StoppedError
from riskmdp.solvers.oracles.totals.listing import Listing
from riskmdp.solvers.oracles.totals.oracle import Oracle, Room, TooLargeError
from riskmdp.solvers.oracles.totals.outlook import Outlook

_AVERSIONS = 2.0 ** np.arange(-2, 4)  # against the usual spread of a total
_PRICE_FACTORS = 2.0 ** np.arange(-3, 3, 0.5)  # on the prices with memory, which a table need not share
_ROUNDS, _HALVINGS = 6, 16
_ROOM = Room(4e6, 1e10)  # for the listing of the local search

Choices = Sequence[Offsets]  # by stage, then state. After the last, the best for the first total's mean.


@dataclass(frozen=True, eq=False)
class ScoredTable:
    policy: MarkovPolicy
    rules: Sequence[Rule]
    scores: Sequence[Score]
    value: float
    feasible: bool


def best_table(outlook: Outlook, oracle: Oracle | None, ideal: Judged | None, bracket: Bracket) -> ScoredTable | None:
    """None if no table was found to meet the limits. `ideal` is the best policy with memory."""
    tables = _Tables(outlook, ideal, bracket)
    with suppress(StoppedError):
        for rules in tables.candidates(oracle):
            tables.consider(rules)
            if tables.best and replace(bracket, value=tables.best.value).closed:
                break
            bracket.carry_on()
        else:
            tables.blend()
    best = tables.best
    if best and not (bracket.should_stop() or all(score.exact for score in best.scores)):
        tables.consider(best.rules, WORK)
    return tables.best


class _Tables:
    def __init__(self, outlook: Outlook, ideal: Judged | None, bracket: Bracket) -> None:
        self._outlook, self._ideal, self._bracket = outlook, ideal, bracket
        self._blend, self._process = outlook.blend, outlook.blend.process
        self._tried: list[ScoredTable] = []

    @property
    def best(self) -> ScoredTable | None:
        return min((each for each in self._tried if each.feasible), key=lambda each: each.value, default=None)

    def consider(self, rules: Sequence[Rule], work: float = WORK / 30) -> bool:
        """Whether the table meets the limits."""
        problem = self._blend.problem
        try:
            measured = scores(problem, rules_chain(self._process, rules), work)
        except Error:  # its totals do not settle
            return False
        result, policy = evaluation_of(problem, measured), MarkovPolicy.of(problem.reduction, rules)
        self._tried.append(ScoredTable(policy, rules, measured, problem.sign * result.value, result.feasible))
        if best := self.best:  # only better ones, which break a limit, are worth blending with it
            self._tried = [best, *(each for each in self._tried if each.value < best.value)]
        return result.feasible

    def candidates(self, oracle: Oracle | None) -> Iterator[list[Rule]]:
        seen = set()
        if self._ideal and self._bracket.policy == "markov":
            yield self._frequencies(self._ideal)
        for choices in self._without_coins(oracle):
            if (key := hash(np.concatenate(choices).tobytes())) not in seen:
                seen.add(key)
                yield self._completed([Rule.taking(self._process, choice) for choice in choices])

    def blend(self) -> None:
        """Move the best table toward the nearest and the farthest better ones, as far as the limits allow."""
        if (best := self.best) is None or self._bracket.policy == "deterministic":
            return
        better = sorted((each for each in self._tried if each.value < best.value), key=lambda each: each.value)
        for other in dict.fromkeys(better[:1] + better[-1:]):
            safe, unsafe = 0.0, 1.0
            for _ in range(_HALVINGS):
                self._bracket.carry_on()
                share, stages = (safe + unsafe) / 2, range(max(len(best.rules), len(other.rules)))
                meets = self.consider([self._between(best.rules, other.rules, share, stage) for stage in stages])
                safe, unsafe = (share, unsafe) if meets else (safe, share)

    def _without_coins(self, oracle: Oracle | None) -> Iterator[Choices]:
        outlook, blend, ideal = self._outlook, self._blend, self._ideal
        starts: list[Choices] = [each.choices for each in outlook.neutral]
        if ideal:
            starts.insert(0, [self._likeliest(rule, stage) for stage, rule in enumerate(self._frequencies(ideal))])
        yield from starts
        rows = np.eye(len(blend.floors))[sorted({row for row, _ in blend.means})]
        yield from (outlook.onward_for(outlook.additive(weights), 0).choices for weights in rows)
        if blend.horizon is None and blend.discount == 1:
            return
        for axis, side in dict.fromkeys((risk.axis, risk.side) for risk in blend.risks):
            total, spread = outlook.total(axis, side), outlook.usual[axis][1]
            stages = outlook.cut([axis], [1e-3 * spread])
            last = outlook.onward(total, stages).least / max(total.discount**stages, 1e-300)
            for aversion in _AVERSIONS / spread:
                backup = Backup(self._process, replace(total, aversion=aversion))
                starts.append([best for _, best in backup.backward(stages, last)][::-1])
                yield starts[-1]
        if ideal and (listing := self._listing(oracle)):
            prices = np.zeros(len(blend.limits)) if ideal.mixture.prices is None else ideal.mixture.prices.copy()
            prices[len(ideal.levels) - 1 :] += 1e-9  # a condition counts, even where its row is all that varies
            yield from (self._descended(listing, start, np.append(1, prices), ideal.thresholds) for start in starts)
            for factor in _PRICE_FACTORS if prices.any() else ():
                yield self._descended(listing, starts[0], np.append(1, factor * prices), ideal.thresholds)

    def _listing(self, oracle: Oracle | None) -> Listing | None:
        if isinstance(oracle, Listing) and oracle.size <= _ROOM.cells:
            return replace(oracle, bracket=self._bracket)
        for share in (1 / 32, 1 / 8, 1 / 2):
            with suppress(TooLargeError):
                return Listing.coarse(self._outlook, _ROOM, self._bracket, share)
        return None

    def _descended(self, listing: Listing, start: Choices, weights: Floats, thresholds: Floats) -> Choices:
        """Going backward, each state takes the choice that is best on average over the totals that arrive there."""
        process, minorants, stages = self._process, listing.at(thresholds), range(len(listing.arrows))
        table = [start[stage] if stage < len(start) else self._outlook.neutral[0].at(stage) for stage in stages]
        last = listing.aimed(weights, minorants, listing.tail(weights, minorants), 0.5)

        def pairs(stage: int) -> Offsets:
            place = table[stage] - process.choices(stage)[:-1]
            return listing.arrows[stage].start[:-1] + place[listing.memories[stage].state]

        for _ in range(_ROUNDS):
            masses, before, values = [self._blend.start[self._blend.start > 0]], list(table), last
            for stage in stages[:-1]:
                masses.append(listing.arrows[stage].pushed(pairs(stage), masses[-1]))
            for stage in reversed(stages):
                self._bracket.carry_on()
                arrows, choices = listing.arrows[stage], process.choices(stage)
                q_values = np.clip(listing.q_values(weights, stage, values), -LARGEST, LARGEST)
                mass = np.maximum(masses[stage], 1e-30)[owners(arrows.start)]  # where no run goes, as if some did
                mean = np.bincount(arrows.choice, mass * q_values, np.ptp(choices)).astype(np.float64)
                least, best = select_least(choices, mean)
                gains = least < mean[table[stage] - choices[0]] - TOTAL_TIE * np.abs(least)
                table[stage] = np.where(gains, best, table[stage])
                values = q_values[pairs(stage)]
            if all(map(np.array_equal, before, table)):
                break
        return table

    def _frequencies(self, ideal: Judged) -> list[Rule]:
        """How often the mixture takes each choice. A table of those has the same means."""
        uses, rules = [column.policy.uses() for column in ideal.mixture.columns], []
        for stage, parts in enumerate(zip(*uses, strict=False)):
            choice = self._process.choices(stage)[0] + np.concatenate([choice for choice, _ in parts])
            chance = np.concatenate([weight * x for weight, (_, x) in zip(ideal.mixture.weights, parts, strict=True)])
            rules.append(Rule.of_occupancy(self._process, choice, chance, self._outlook.neutral[0].at(stage)))
        return self._completed(rules)

    def _completed(self, rules: list[Rule]) -> list[Rule]:
        """One rule without a horizon holds for ever. Otherwise the best for the mean follow."""
        choices = self._outlook.neutral[0].choices
        if self._blend.horizon is None and len(rules) == 1 == len(choices):
            return rules
        later = choices[len(rules) :] if self._blend.horizon else choices[min(len(rules), len(choices) - 1) :]
        return [*rules, *(Rule.taking(self._process, choice) for choice in later)]

    def _likeliest(self, rule: Rule, stage: int) -> Offsets:
        state = np.arange(self._process.size)
        return self._process.find(stage, state, rule.action[state, rule.chance.argmax(axis=1)])

    def _between(self, one: Sequence[Rule], other: Sequence[Rule], share: float, stage: int) -> Rule:
        rules, state = [each[min(stage, len(each) - 1)] for each in (one, other)], np.arange(self._process.size)
        choice = self._process.find(stage, state[:, None], np.hstack([rule.action for rule in rules]))
        chance = np.hstack([(1 - share) * rules[0].chance, share * rules[1].chance])
        return Rule.of_occupancy(self._process, choice.ravel(), chance.ravel(), choice[:, 0])
