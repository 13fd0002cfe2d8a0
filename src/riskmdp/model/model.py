"""The `Model`, and the ways to build one."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.arrays import Flags, Floats, Integers, owners
from riskmdp.errors import Error, ModelError, ProblemError
from riskmdp.formats.table import Table
from riskmdp.labels import plain
from riskmdp.model.assembly import Assembly, assemble
from riskmdp.model.detection import with_shared_laws
from riskmdp.model.exploration import Actions, Outcome, explore
from riskmdp.model.process import Process, SharedLawsError
from riskmdp.model.rows import Rows, Start
from riskmdp.model.sharing import spelled_out, with_drawn
from riskmdp.model.tabular import rows_of_table
from riskmdp.numerics.tolerances import typical_size
from riskmdp.text import count, quote, suggestion


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Assembly):
    """A table of outcomes: in this state, this action leads there, with this chance and these signals.

    A model is immutable and sparse. Build one with `read_model` or a ``from_`` method. Each takes
    ``rescale=True`` to accept probabilities that sum to more than 1e-5 away from 1.

    It has the labels `states` and `actions`, the names of its `signals`, its own start `initial` if there is one, and
    `notes` on what was assumed in reading it.

    >>> list(rm.examples.queue().model.signals)
    ['full', 'fast_use']
    """

    _given: Assembly  # before any repeated laws were found
    _typical: dict[str, float] = field(default_factory=dict)

    @classmethod
    def from_table(cls, table: "pd.DataFrame | Mapping[str, Any]", *, rescale: bool = False) -> "Model":
        """From a data frame or a dict of columns, with one row for each outcome.

        `table` has the columns state, action, next_state and probability, and any signals. `rescale` accepts
        probabilities that do not sum to 1. Returns a `Model`.

        >>> rows = {"state": ["s", "s"], "action": ["bet", "bet"], "next_state": ["s", "s"]}
        >>> model = rm.Model.from_table(rows | {"probability": [0.9, 0.1], "cost": [0, 10]})
        """
        return cls.of(rows_of_table(Table.of(table, "the table", ModelError)), rescale=rescale)

    @classmethod
    def from_arrays(
        cls,
        transitions: Any,
        /,
        *,
        state_labels: Sequence[Hashable] | None = None,
        action_labels: Sequence[Hashable] | None = None,
        rescale: bool = False,
        **signals: Any,
    ) -> "Model":
        """From pymdptoolbox's layout: actions × states × states, dense or a list of sparse matrices.

        A signal has the shape (states,), (states, actions), or that of the transitions. A row of zeros
        means that the state does not have that action, as does an infinitely bad signal. A Series or a
        data frame is lined up by its labels.

        `transitions` holds the probabilities. `state_labels` and `action_labels` replace 0, 1, 2 and so on. Each
        further keyword is a signal. `rescale` accepts probabilities that do not sum to 1. Returns a `Model`.

        >>> P = [[[0.5, 0.5], [0.8, 0.2]], [[0, 1], [0.1, 0.9]]]
        >>> model = rm.Model.from_arrays(P, reward=[[5, 10], [-1, 2]])
        """
        from riskmdp.model.matrices import rows_of_arrays

        return cls.of(rows_of_arrays(transitions, signals, state_labels, action_labels), rescale=rescale)

    @classmethod
    def from_pairs(
        cls,
        states: Any,
        actions: Any,
        transitions: Any,
        *,
        state_labels: Sequence[Hashable] | None = None,
        action_labels: Sequence[Hashable] | None = None,
        rescale: bool = False,
        **signals: Any,
    ) -> "Model":
        """From QuantEcon's state-action form: ``from_pairs(s_indices, a_indices, Q, reward=R)``.

        `transitions` is pairs × states, dense or sparse. A signal has the shape (pairs,), or that one.

        `states` and `actions` give each pair's positions. `state_labels` and `action_labels` replace 0, 1, 2 and so on.
        Each further keyword is a signal. `rescale` accepts probabilities that do not sum to 1. Returns a `Model`.

        >>> model = rm.Model.from_pairs([0, 0, 1], [0, 1, 0], [[0.5, 0.5], [0, 1], [0, 1]], reward=[5, 10, -1])
        """
        from riskmdp.model.matrices import rows_of_pairs

        rows = rows_of_pairs(states, actions, transitions, signals, state_labels, action_labels)
        return cls.of(rows, rescale=rescale)

    @classmethod
    def from_function(
        cls,
        outcomes: Callable[..., Iterable[Outcome]],
        *,
        initial: Start,
        actions: Actions,
        stages: int | None = None,
        rates: bool = False,
        rescale: bool = False,
    ) -> "Model":
        """From a function, exploring every state that `initial` can reach.

        ``outcomes(state, action)`` gives tuples ``(next_state, probability, {signal: value})``; with
        ``rates=True`` the second entry is a rate. `actions` is a list, or a function of the state. A
        state with no actions is absorbing. With `stages`, both functions take the stage as their last
        argument, and are called for stages 0 to ``stages − 1``.

        `rescale` accepts probabilities that do not sum to 1. Returns a `Model`.

        >>> def toss(wealth, bet):
        ...     return [(min(wealth + bet, 4), 0.5, {"gain": bet}), (wealth - bet, 0.5, {"gain": -bet})]
        >>> model = rm.Model.from_function(toss, initial=2, actions=lambda wealth: range(wealth + 1))
        """
        stages = _checked_stages(stages)
        if isinstance(initial, pd.Series | Mapping | np.ndarray):
            initial = plain(initial) if isinstance(initial, np.ndarray) else dict(initial.items())
        if not isinstance(initial, Mapping | Hashable):
            raise ModelError(f"initial must be a state, or a dict of states and probabilities, not {quote(initial)}.")
        starts = list(initial) if isinstance(initial, Mapping) else [initial]
        rows = explore(outcomes, starts, actions, stages, "rate" if rates else "probability")
        return cls.of(replace(rows, start=initial), rescale=rescale)

    @classmethod
    def from_dynamics(
        cls,
        *,
        states: Mapping[str, Iterable[Any]],
        actions: Mapping[str, Iterable[Any]],
        noise: Mapping[str, Iterable[Any]],
        probability: Callable[..., Any],
        step: Callable[..., Mapping[str, Any]],
        allowed: Callable[..., Any] | None = None,
        decide: Callable[..., Mapping[str, Any]] | None = None,
        stages: int | None = None,
        rescale: bool = False,
        progress: bool = True,
    ) -> "Model":
        """From named variables and functions of them. The table of outcomes is never built.

        `states`, `actions` and `noise` map each variable's name to its values, numbers or text. A label is the plain
        value where there is one variable, and a tuple where there are several.

        Each function names the variables that it wants, and gets them as NumPy arrays; with `stages` it may name
        ``stage``. `allowed` says which actions a state has. `decide` runs before the noise is drawn, `probability`
        gives the noise's chances, and `step` runs after it. In the dicts that `decide` and `step` return, a state
        variable's name sets that variable, and any other key is a signal. A signal from both is their sum.

        Outcomes are stored once for each state that `decide` can leave, if `probability` and `step` name no action.
        A slow build shows its `progress` on a terminal.

        `rescale` accepts chances that do not sum to 1. Returns a `Model`.

        >>> model = rm.Model.from_dynamics(
        ...     states={"stock": range(21)},
        ...     actions={"order": range(21)},
        ...     noise={"demand": range(4)},
        ...     allowed=lambda stock, order: stock + order <= 20,
        ...     decide=lambda stock, order: {"stock": stock + order, "cost": 5 * (order > 0)},
        ...     probability=lambda: 0.25,
        ...     step=lambda stock, demand: {"stock": (stock - demand).clip(0), "cost": abs(stock - demand)},
        ... )
        """
        from riskmdp.model.dynamics import Dynamics

        variables = {"states": states, "actions": actions, "noise": noise}
        functions = {"allowed": allowed, "decide": decide, "probability": probability, "step": step}
        dynamics = Dynamics(variables, functions, _checked_stages(stages))
        return cls.of(dynamics.assemble(rescale=rescale, progress=progress))

    @classmethod
    def from_samples(
        cls,
        source: Any,
        *,
        steps: int | None = None,
        seed: int = 0,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Model":
        """Estimated by counting transitions. `counts` then shows how many stand behind each row.

        `source` is a log: a data frame, a dict of columns or a file, with a row for each transition and
        the columns state, action, next_state, any signals, and perhaps duration, stage and terminated.
        Or it is a `Simulator` or a Gymnasium environment, which is run for `steps` with random actions.
        `sheet`, `decimal` and `encoding` settle what a file leaves ambiguous, as for `read_model`.

        `seed` settles those actions. Returns a `Model`.

        >>> log = {"state": [0, 0, 1], "action": ["run"] * 3, "next_state": [0, 1, 0], "cost": [0, 5, 1]}
        >>> model = rm.Model.from_samples(log)
        """
        from riskmdp.model.samples import estimate

        return cls.of(estimate(source, steps, seed, sheet=sheet, decimal=decimal, encoding=encoding))

    @classmethod
    def from_gym(cls, environment: Any) -> "Model":
        """From the table of a Gymnasium environment such as FrozenLake, Taxi or CliffWalking.

        The signal is "reward". Termination becomes an absorbing state. A time limit is no part of the
        model: give it as the problem's horizon, if it is wanted.

        `environment` is the result of ``gymnasium.make``. Returns a `Model`.

        >>> import gymnasium
        >>> model = rm.Model.from_gym(gymnasium.make("FrozenLake-v1"))
        """
        from riskmdp.model.gym import rows_of_environment

        return cls.of(rows_of_environment(environment))

    @property
    def counts(self) -> pd.DataFrame | None:
        """After `from_samples`: each outcome, with its `count` among the `samples` of its state and action."""
        return None if self.sampled is None else self.sampled.copy()

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of the columns that criteria can use."""
        return tuple(self.drawn)

    @property
    def initial(self) -> Start | None:
        """The model's own start, if its source gave one."""
        return dict(self.start) if isinstance(self.start, Mapping) else self.start

    def to_frame(self, *, variables: bool = False) -> pd.DataFrame:
        """The table of outcomes, in full. Rates come back as probabilities and exponential holding times.

        With ``variables=True``, a model from `from_dynamics` gets a column for each variable of the state and of the
        action, such as "stock" and "order", and one for each of the next state, such as "next_stock".

        Returns a data frame.

        >>> rows = rm.examples.queue().model.to_frame()
        """
        model = self.spelled_out
        process, columns = model.process, dict[str, Any]()
        choice = owners(process.outcome_start)
        layer, state = np.divmod(owners(process.choice_start)[choice], process.size)
        if len(process.stages):
            columns["stage"] = pd.array([*process.stages.tolist(), None], dtype="Int64")[layer]
        columns["state"] = self.states.take(state)
        columns["action"] = self.actions.take(process.action[choice])
        columns["next_state"] = self.states.take(process.next_state)
        columns["probability"] = process.probability
        if model.duration is not None:
            columns["duration"] = model.duration
        if model.shape is not None and np.isfinite(model.shape).any():
            columns["duration_shape"] = np.where(np.isinf(model.shape), np.nan, model.shape)
        columns |= model.drawn
        if variables:
            columns |= self.states.columns(state, columns)
            columns |= self.actions.columns(process.action[choice], columns)
            columns |= self.states.columns(process.next_state, columns, "next_")
        return pd.DataFrame(columns, copy=True)

    def __repr__(self) -> str:
        sizes = [(len(self.states), "state"), (len(self.actions), "action"), (self.process.rows, "outcome")]
        return f"<Model: {', '.join(count(*size) for size in sizes)}; signals {list(self.signals)}>"

    # What follows serves the rest of the package, and is not part of the public interface.

    @classmethod
    def of(cls, source: Rows | Assembly, *, rescale: bool = False) -> "Model":
        given = assemble(source, rescale=rescale) if isinstance(source, Rows) else source
        return cls(**vars(with_shared_laws(given)), _given=given)

    @property
    def spelled_out(self) -> "Model":
        """The same model with a plain process, in which each choice has outcomes of its own."""
        return self._plain if self.process.sharing else self

    @cached_property
    def _plain(self) -> "Model":
        if self._given.process.sharing:
            return spelled_out(self)
        return replace(self, **vars(replace(self._given, recipe=self.recipe)))

    def with_drawn(self, names: Iterable[str]) -> "Model":
        """The same model, in which these signals have no sure part, so that `column` gives them."""
        return with_drawn(self, map(self.heading, names))

    def column(self, name: str) -> Floats:
        """By outcome, a signal that has no sure part, or the duration."""
        sure, drawn = self.amounts(name)
        if sure is not None:
            raise SharedLawsError(f"Part of {quote(name)} belongs to the choice, and not to its outcomes.")
        return drawn

    def signal(self, name: str, process: Process, choice: Integers, outcome: Integers) -> Floats:
        """A whole signal, on these choices of a problem's process, each with one of its outcomes."""
        return process.summed(*self.amounts(name), choice, outcome)

    def typical(self, name: str) -> float:
        """The size of the column's ordinary entries, which huge penalties do not move."""
        if name not in self._typical:
            sure, drawn = self._given.amounts(name)  # so that every form of the model has the same
            self._typical[name] = typical_size(drawn if sure is None else np.append(sure, drawn))
        return self._typical[name]

    def locate(self, state: object, role: str, error: type[Error] = ProblemError) -> list[int]:
        """The position of a state, or the positions of a named set of states."""
        position = self.states.find(state)
        if position is not None:
            return [position]
        if isinstance(state, str) and state in self.state_sets:
            return [found for member in self.state_sets[state] for found in self.locate(member, role)]
        hint = suggestion(state, [*self.state_sets, *self.states[:20_000]])
        raise error(f"{role} names {quote(state)}, which is not a state of {self.source}.{hint}")

    def absorbing_with(self, named: Iterable[Hashable]) -> Flags:
        """(states,): the model's own absorbing states, and those that are named."""
        flags = np.zeros(len(self.states), bool)
        for state in (*self.absorbing, *named):
            flags[self.locate(state, "absorbing")] = True
        return flags

    def starts(self, initial: Start | None) -> list[int]:
        """The positions of the states in which a run may start, by `initial` or else by the model's own."""
        initial = self.start if initial is None else initial
        chances = initial if isinstance(initial, Mapping) else {} if initial is None else {initial: 1.0}
        return sorted({at for state, chance in chances.items() if chance for at in self.locate(state, "initial")})


def _checked_stages(stages: object) -> int | None:
    if stages is not None and (not isinstance(stages, Integral) or int(stages) < 1):
        raise ModelError(f"stages must be a whole number from 1, not {quote(stages)}.")
    return None if stages is None else int(stages)
