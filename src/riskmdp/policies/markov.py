"""Look-up tables by stage and state."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats, Indices, Integers, offsets
from riskmdp.criteria.reduction import Reduction
from riskmdp.errors import PolicyError
from riskmdp.formats.table_files import write_table
from riskmdp.labels import Labels
from riskmdp.model import Model, Process
from riskmdp.model.process import NO_ACTION
from riskmdp.policies.chain import Chain, Layer
from riskmdp.policies.policy import Agent, Policy
from riskmdp.text import count, quote, suggestion


@dataclass(frozen=True, eq=False)
class Rule:
    """One stage of a Markov policy. Both arrays are (states, width), and NO_ACTION fills unused places."""

    action: Indices
    chance: Floats

    @classmethod
    def taking(cls, process: Process, choice: Integers) -> "Rule":
        """The rule that takes one choice in each state."""
        return cls(process.action[choice][:, None], _certain(len(choice)))

    @classmethod
    def mixing(cls, process: Process, stage: int, chance: Floats) -> "Rule":
        """From the chance of each of the stage's choices, in order."""
        choice = process.choices(stage)[0] + np.flatnonzero(chance > 0)
        return cls.listing(process.size, process.owner[choice], process.action[choice], chance[chance > 0])

    @classmethod
    def of_occupancy(cls, process: Process, choice: Integers, uses: Floats, fallback: Integers) -> "Rule":
        """The rule that takes each choice in proportion to its `uses`: a chance, a count or a rate.

        A choice may be listed more than once, as when policies are mixed. A state with no uses takes its `fallback`.
        """
        choice, uses = choice[uses > 0], uses[uses > 0]
        unused = np.bincount(process.owner[choice], minlength=process.size) == 0
        choice, place = np.unique(np.append(choice, fallback[unused]), return_inverse=True)
        state, share = process.owner[choice], np.bincount(place, np.append(uses, np.ones(unused.sum())))
        return cls.listing(process.size, state, process.action[choice], share / np.bincount(state, share)[state])

    @classmethod
    def listing(cls, size: int, state: Integers, action: Integers, chance: Floats) -> "Rule":
        """From entries sorted by state."""
        start = offsets(np.bincount(state, minlength=size))
        place = np.arange(len(state)) - start[state]
        shape = size, int(place.max(initial=0)) + 1
        rule = cls(np.full(shape, NO_ACTION, np.int32), np.zeros(shape))
        rule.action[state, place], rule.chance[state, place] = action, chance
        return rule

    def same_as(self, other: "Rule") -> bool:
        if self is other or self.action.shape != other.action.shape:
            return self is other
        return bool((self.action == other.action).all() and (self.chance == other.chance).all())

    def layer(self, process: Process, stage: int) -> Layer:
        """Its layer, where the rule is written in this process's own states and actions."""
        state, chance = np.arange(process.size, dtype=np.int32), self.chance
        choice, used = process.find(stage, state[:, None], self.action), chance > 0
        stuck = np.asarray((used & (choice < 0)).any(axis=1) | ~used.any(axis=1))
        if stuck.any():
            used &= ~stuck[:, None]
            used[stuck, 0] = True
            choice = np.where(stuck[:, None], process.choices(stage)[0], choice)
            chance = np.where(stuck[:, None], 1.0, chance)
        chances = chance[used]
        toss = None if len(chances) == process.size and (chances == 1).all() else (offsets(used.sum(axis=1)), chances)
        return Layer(process, stage, state, choice[used], stuck, toss=toss)


@lru_cache(maxsize=4)
def _certain(size: int) -> Floats:
    return np.broadcast_to(1.0, (size, 1))


def _shared(last: Rule, rule: Rule) -> Rule:
    return last if rule.same_as(last) else rule


def rules_chain(
    process: Process, rules: Sequence[Rule], translated: Callable[[Rule, int], Rule] = lambda rule, stage: rule
) -> Chain:
    """The chain of rules that are written for this process, once `translated`. The last rule holds from then on."""
    known, last = (
        lru_cache(maxsize=2)(lambda rule, stage: translated(rule, stage).layer(process, stage)),
        len(rules) - 1,
    )

    def layer(stage: int) -> Layer:
        return known(rules[min(stage, last)], min(stage, process.settled))

    return Chain(process, layer, max(last, process.settled), np.arange(process.size, dtype=np.int32)[None], np.ones(1))


class MarkovPolicy(Policy):
    """A distribution over actions for each stage and state. The last stage listed holds from then on.

    This is the look-up table that `solve` returns unless the policy has memory.

    >>> isinstance(rm.solve(rm.examples.maintenance()).policy, rm.MarkovPolicy)
    True
    """

    file_name = "policy.csv"

    def __init__(
        self, states: Labels, actions: Labels, rules: Sequence[Rule], absorbing: frozenset[int] = frozenset()
    ) -> None:
        super().__init__(states, actions, absorbing)
        # Stages that repeat a rule share it, and so share the work of binding it.
        self.rules = tuple(accumulate(rules, _shared))

    @classmethod
    def of(cls, reduction: Reduction, rules: Sequence[Rule]) -> "MarkovPolicy":
        """Label the rules that a solver wrote for the problem's process."""
        model, absorbing = reduction.model, np.flatnonzero(reduction.absorbing)
        process, kept = model.process, list(rules)
        while len(kept) > process.settled + 1 and kept[-1].same_as(kept[-2]):
            kept.pop()
        if reduction.process.sink is not None:
            for stage, rule in enumerate(kept):
                # An absorbing state's rows are ignored, but the table covers every state that has any.
                choices, action = process.choices(stage), rule.action[:-1].copy()
                if len(absorbing):
                    listed = absorbing[choices[absorbing + 1] > choices[absorbing]]
                    action[listed, 0] = process.action[choices[listed]]
                kept[stage] = Rule(action, rule.chance[:-1])
        return cls(model.states, model.actions, kept, frozenset(absorbing.tolist()))

    def probabilities(self, state: Hashable, stage: int | None = None) -> dict[Hashable, float]:
        """The chance of each action in use. `stage` may be left out if the policy is stationary.

        `state` is a label. Returns a dict from actions to chances.

        >>> policy = rm.solve(rm.examples.maintenance()).policy
        >>> policy.probabilities(0)
        {'produce': 1.0}
        """
        if stage is None and len(self.rules) > 1:
            raise PolicyError("This policy changes with the stage, so give `stage`.")
        if stage is not None and not (isinstance(stage, Integral) and stage >= 0):
            raise PolicyError(f"stage must be a whole number from 0, not {quote(stage)}.")
        rule, position = self.rules[min(stage or 0, len(self.rules) - 1)], self.locate(state)
        entries = zip(rule.action[position].tolist(), rule.chance[position].tolist(), strict=True)
        chances = {self.actions[action]: chance for action, chance in entries if action != NO_ACTION}
        if not chances and position not in self._absorbing:
            raise PolicyError(f"The policy has no action for state {quote(state)} at stage {stage or 0}.")
        return chances

    def action(self, state: Hashable, stage: int | None = None) -> Hashable | None:
        """The action, or the likeliest one where the policy randomises; None in a state that has none.

        Taking the likeliest action always is another policy, which may break a limit. To run this one,
        use `start`.

        `state` is a label, and `stage` may be left out if the policy is stationary. Returns the action's label.

        >>> policy = rm.solve(rm.examples.maintenance()).policy
        >>> policy.action(4), policy.action(5)
        ('produce', 'maintain')
        """
        chances = self.probabilities(state, stage)
        return max(chances, key=chances.__getitem__, default=None)

    def to_frame(self, *, variables: bool = False) -> pd.DataFrame:
        """The columns stage, state, action and probability.

        With ``variables=True``, a policy for a model from `Model.from_dynamics` gets one more for each variable.

        Returns a data frame.

        >>> policy = rm.solve(rm.examples.maintenance()).policy
        >>> table = policy.to_frame()
        """
        entries = []
        for stage, rule in enumerate(self.rules):
            state, place = np.nonzero(rule.action != NO_ACTION)
            entries.append((np.full(len(state), stage), state, rule.action[state, place], rule.chance[state, place]))
        stages, states, actions, chances = map(np.concatenate, zip(*entries, strict=True))
        labels = {"state": self.states.take(states), "action": self.actions.take(actions)}
        columns = {"stage": stages} | labels | {"probability": chances}
        if variables:
            columns |= self.states.columns(states, columns)
            columns |= self.actions.columns(actions, columns)
        return pd.DataFrame(columns)

    def start(self, state: Hashable, seed: int | np.random.Generator | None = 0) -> Agent:
        self.locate(state)
        return _TableAgent(self, state, np.random.default_rng(seed))

    def write(self, path: Path) -> None:
        write_table(self.to_frame(), path)

    @property
    def rows(self) -> int:
        """The number in its table."""
        return sum(int(np.count_nonzero(rule.action != NO_ACTION)) for rule in self.rules)

    @property
    def coins(self) -> int:
        """The number of places, by stage and state, where it randomises."""
        return sum(int((rule.action[:, 1] != NO_ACTION).sum()) for rule in self.rules if rule.action.shape[1] > 1)

    def describe(self) -> str:
        mixed = self.coins
        stages = "the same at every stage" if len(self.rules) == 1 else f"by stage up to {len(self.rules) - 1}"
        return f"a look-up table, {stages}" + (f", randomised in {count(mixed, 'place')}" if mixed else "")

    def bind(self, model: Model, process: Process) -> Chain:
        """A state that has only one choice needs no entry."""
        state, action = self.states.positions_in(model.states), self.actions.positions_in(model.actions)
        for position in np.flatnonzero(state < 0).tolist():
            if position not in self._absorbing:
                model.locate(self.states[position], "The policy", PolicyError)
        known = slice(None) if (state >= 0).all() else state >= 0
        rows = state[known]

        def translated(rule: Rule, stage: int) -> Rule:
            used = rule.action[known] != NO_ACTION
            actions = np.where(used, action[rule.action[known]], NO_ACTION)
            if (used & (actions < 0)).any():
                label = self.actions[rule.action[known][used & (actions < 0)][0]]
                raise PolicyError(
                    f"The policy's action {quote(label)} is not in {model.source}.{suggestion(label, model.actions)}"
                )
            shape, first = (process.size, used.shape[1]), process.choices(stage)
            own = Rule(np.full(shape, NO_ACTION, np.int32), np.zeros(shape))
            own.action[rows], own.chance[rows] = actions, rule.chance[known] * used
            forced = (process.action[first[:-1]] == NO_ACTION) | ((np.diff(first) == 1) & ~own.chance.any(axis=1))
            own.chance[forced] = 0
            own.action[forced, 0], own.chance[forced, 0] = process.action[first[:-1][forced]], 1
            return own

        return rules_chain(process, self.rules, translated)


class _TableAgent(Agent):
    def __init__(self, policy: MarkovPolicy, state: Hashable, generator: np.random.Generator) -> None:
        super().__init__(state)
        self._policy, self._generator = policy, generator

    def _decide(self) -> Hashable | None:
        policy = self._policy
        rule, position = policy.rules[min(self.stage, len(policy.rules) - 1)], policy.locate(self.state)
        if position in policy._absorbing:
            return None
        if rule.chance.item(position, 0) == 1 and (action := int(rule.action.item(position, 0))) != NO_ACTION:
            return policy.actions[action]
        chances = policy.probabilities(self.state, self.stage)
        return list(chances)[self._generator.choice(len(chances), p=list(chances.values())) if len(chances) > 1 else 0]

    def _remember(self, next_state: Hashable, signals: Mapping[str, float]) -> None:
        """A table remembers nothing."""
