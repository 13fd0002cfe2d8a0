"""The `Model`, and the ways to build one."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats, owners
from riskmdp.errors import Error, ModelError, ProblemError
from riskmdp.formats.headings import matching
from riskmdp.formats.table import Table
from riskmdp.labels import Labels, plain
from riskmdp.model.assembly import assemble
from riskmdp.model.exploration import Actions, Outcome, explore
from riskmdp.model.process import Process
from riskmdp.model.rows import Rows
from riskmdp.model.tabular import rows_of_table
from riskmdp.numerics.tolerances import typical_size
from riskmdp.text import count, printable, quote, suggestion

Start: TypeAlias = Hashable | Mapping[Any, float]  # a state, or a distribution over states


class Model:
    """A table of outcomes: in this state, this action leads there, with this chance and these signals.

    A model is immutable and sparse. Build one with `read_model` or a ``from_`` method. Each takes
    ``rescale=True`` to accept probabilities that sum to more than 1e-5 away from 1.
    """

    def __init__(
        self,
        rows: Rows,
        *,
        rescale: bool = False,
        initial: Start | None = None,
        state_sets: Mapping[str, Sequence[Hashable]] | None = None,
    ) -> None:
        self._parts = assemble(rows, rescale=rescale)
        self._initial = dict(initial) if isinstance(initial, Mapping) else initial
        self._absorbing = rows.ends
        self._counts: pd.DataFrame | None = None
        self._state_sets = {name: tuple(states) for name, states in (state_sets or {}).items()}

    @classmethod
    def from_table(cls, table: "pd.DataFrame | Mapping[str, Any]", *, rescale: bool = False) -> "Model":
        """From a data frame or a dict of columns, with one row for each outcome."""
        return cls(rows_of_table(Table.of(table, "the table", ModelError)), rescale=rescale)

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
        """
        from riskmdp.model.matrices import rows_of_arrays

        return cls(rows_of_arrays(transitions, signals, state_labels, action_labels), rescale=rescale)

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
        """
        from riskmdp.model.matrices import rows_of_pairs

        return cls(rows_of_pairs(states, actions, transitions, signals, state_labels, action_labels), rescale=rescale)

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
        """
        if stages is not None and (not isinstance(stages, int) or stages < 1):
            raise ModelError(f"stages must be a whole number from 1, not {quote(stages)}.")
        if isinstance(initial, pd.Series | np.ndarray):
            initial = dict(initial.items()) if isinstance(initial, pd.Series) else plain(initial)
        if not isinstance(initial, Mapping | Hashable):
            raise ModelError(f"initial must be a state, or a dict of states and probabilities, not {quote(initial)}.")
        starts = list(initial) if isinstance(initial, Mapping) else [initial]
        rows = explore(outcomes, starts, actions, stages, "rate" if rates else "probability")
        return cls(rows, rescale=rescale, initial=initial)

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
        """
        from riskmdp.model.samples import estimate

        found = estimate(source, steps, seed, sheet=sheet, decimal=decimal, encoding=encoding)
        model = cls(found.rows, initial=found.initial)
        model._counts = found.counts
        return model

    @classmethod
    def from_gym(cls, environment: Any) -> "Model":
        """From the table of a Gymnasium environment such as FrozenLake, Taxi or CliffWalking.

        The signal is "reward". Termination becomes an absorbing state. A time limit is no part of the
        model: give it as the problem's horizon, if it is wanted.
        """
        from riskmdp.model.gym import rows_of_environment

        rows, initial = rows_of_environment(environment)
        return cls(rows, initial=initial)

    @property
    def counts(self) -> pd.DataFrame | None:
        """After `from_samples`: each outcome, with its `count` among the `samples` of its state and action."""
        return None if self._counts is None else self._counts.copy()

    @property
    def states(self) -> Labels:
        """The labels of the states."""
        return self._parts.states

    @property
    def actions(self) -> Labels:
        """The labels of the actions of all states."""
        return self._parts.actions

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of the columns that criteria can use."""
        return tuple(self._parts.signals)

    @property
    def initial(self) -> Start | None:
        """The model's own start, if its source gave one."""
        return dict(self._initial) if isinstance(self._initial, Mapping) else self._initial

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the input that its author should know, such as rescaling."""
        return self._parts.notes

    def to_frame(self) -> pd.DataFrame:
        """The table of outcomes. Rates come back as probabilities and exponential holding times."""
        process = self.process
        choice = owners(process.outcome_start)
        layer, state = np.divmod(owners(process.choice_start)[choice], process.size)
        columns: dict[str, Any] = {}
        if len(process.stages):
            columns["stage"] = pd.array([*process.stages.tolist(), None], dtype="Int64")[layer]
        columns["state"] = self.states.take(state)
        columns["action"] = self.actions.take(process.action[choice])
        columns["next_state"] = self.states.take(process.next_state)
        columns["probability"] = process.probability
        if self.duration is not None:
            columns["duration"] = self.duration
        if self.shape is not None and np.isfinite(self.shape).any():
            columns["duration_shape"] = np.where(np.isinf(self.shape), np.nan, self.shape)
        return pd.DataFrame(columns | self._parts.signals, copy=True)

    def __repr__(self) -> str:
        sizes = [(len(self.states), "state"), (len(self.actions), "action"), (len(self.process.next_state), "outcome")]
        return f"<Model: {', '.join(count(*size) for size in sizes)}; signals {list(self.signals)}>"

    # What follows serves the rest of the package, and is not part of the public interface.

    @property
    def source(self) -> str:
        return printable(self._parts.source)

    @property
    def process(self) -> Process:
        return self._parts.process

    @property
    def duration(self) -> Floats | None:
        """By outcome, the mean holding time; None where every step takes one unit."""
        return self._parts.duration

    @property
    def shape(self) -> Floats | None:
        """By outcome, the holding time's gamma shape, infinite where it is fixed; None as for `duration`."""
        return self._parts.shape

    @property
    def absorbing(self) -> tuple[Hashable, ...]:
        """States that the source itself declares to be ends."""
        return self._absorbing

    @property
    def state_sets(self) -> Mapping[str, Sequence[Hashable]]:
        """Named sets of states, such as a model checker's labels."""
        return self._state_sets

    @property
    def dead_ends(self) -> Mapping[int, str]:
        """Each state without rows, and where it is first named."""
        return self._parts.dead_ends

    def column(self, name: str) -> Floats:
        """By outcome, a signal or the duration. Headings match in any case, with spaces for underscores."""
        name = matching(name, (*self.signals, *self._parts.remarks, "duration"))
        if name in self._parts.signals:
            return self._parts.signals[name]
        if name == "duration" and self.duration is not None:
            return self.duration
        if name in self._parts.remarks:
            raise ProblemError(self._parts.remarks[name])
        raise ProblemError(f"{self.source} has no signal column {quote(name)}.{suggestion(name, self.signals)}")

    def typical(self, name: str) -> float:
        """The size of the column's ordinary entries, which huge penalties do not move."""
        if name not in self._typical:
            self._typical[name] = typical_size(self.column(name))
        return self._typical[name]

    def locate(self, state: object, role: str, error: type[Error] = ProblemError) -> list[int]:
        """The position of a state, or the positions of a named set of states."""
        position = self.states.find(state)
        if position is not None:
            return [position]
        if isinstance(state, str) and state in self._state_sets:
            return [found for member in self._state_sets[state] for found in self.locate(member, role)]
        hint = suggestion(state, [*self._state_sets, *self.states[:20_000]])
        raise error(f"{role} names {quote(state)}, which is not a state of {self.source}.{hint}")

    @cached_property
    def _typical(self) -> dict[str, float]:
        return {}
