"""What learning gives."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.arrays import owners
from riskmdp.errors import ProblemError
from riskmdp.formats.files import PathLike
from riskmdp.model.process import NO_ACTION
from riskmdp.policies import MarkovPolicy
from riskmdp.policies.storage import save_folder
from riskmdp.policies.words import in_words
from riskmdp.simulation.learners import Learner
from riskmdp.solution import strict_json
from riskmdp.text import count, listing

HARDLY = 10  # tries of an action, below which its state is listed
_UNSETTLED = 0.05  # the relative move of the estimate over the second half that draws a note


@dataclass(frozen=True, eq=False, repr=False)
class Learning:
    """A learned policy. Nothing about it is proved: `evaluate` or `simulate` says what it earns.

    It has the `policy`, the `estimate` of its value, the `q_values`, the learning `curve`, and what was
    `rarely_visited` in its `steps`.

    >>> learned = rm.learn(rm.examples.two_stage(), steps=20_000)
    >>> value = rm.evaluate(rm.examples.two_stage(), learned.policy).value
    """

    policy: MarkovPolicy
    estimate: float  # of the best objective, from the Q-values
    q_values: pd.DataFrame  # stage (where it matters), state, action, q, visits; q is empty if never tried
    curve: pd.DataFrame  # step, estimate
    rarely_visited: pd.DataFrame  # stage (likewise), state, visits: those with an action tried fewer than 10 times
    steps: int
    seed: int
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints.

        Returns a dict.

        >>> learned = rm.learn(rm.examples.two_stage(), steps=20_000)
        >>> record = learned.to_dict()
        """
        rare = self.rarely_visited.assign(state=self.rarely_visited["state"].map(str)).to_dict("records")
        fields = {name: getattr(self, name) for name in ("estimate", "steps", "seed", "notes")}
        return dict(strict_json({"status": "learned", "bound": None, **fields, "rarely_visited": rare}))

    def save(self, folder: PathLike) -> None:
        """Write policy.csv and solution.json, as a solution does, with q_values.csv and curve.csv.

        `folder` is made if need be.

        >>> learned = rm.learn(rm.examples.two_stage(), steps=20_000)
        >>> learned.save("learned")
        """
        save_folder(Path(folder), self.to_dict(), self.policy, q_values=self.q_values, curve=self.curve)

    def __str__(self) -> str:
        lines = [
            ("Learned", f"from {count(self.steps, 'step')}, with seed {self.seed}"),
            ("Estimate", f"{self.estimate:.6g}: an estimate only, with no bound"),
            ("Policy", self.policy.describe()),
            *(("", line) for line in in_words(self.policy)),
        ]
        rare, noun = self.rarely_visited, "stage-state pair" if "stage" in self.rarely_visited else "state"
        for word, some in (("Hardly met", rare[rare["visits"] > 0]), ("Never met", rare[rare["visits"] == 0])):
            if len(some):
                lines.append((word, f"{count(len(some), noun)}: {listing(dict.fromkeys(some['state']))}"))
        return "\n".join(f"{name:<12}{text}" for name, text in [*lines, *(("Note", note) for note in self.notes)])

    def __repr__(self) -> str:
        return f"<Learning: estimate {self.estimate:.6g} after {count(self.steps, 'step')}>"


def result_of(learner: Learner, curve: dict[int, float], seed: int, notes: list[str]) -> Learning:
    if not np.isfinite(learner.q).all():
        raise ProblemError("The Q-values overflowed. Scale the signals or the weights down.")
    slots, estimate = learner.slots(), learner.estimate()
    policy = learner.policy(slots, learner.best(slots))
    visits, q = learner.visits[: len(slots.action)], learner.q[: len(slots.action)]
    dated = learner.spec.stages is not None or slots.stage.any()

    def frame(place: Any, **columns: Any) -> pd.DataFrame:
        stage = {"stage": slots.stage[place]} if dated else {}
        return pd.DataFrame(stage | {"state": slots.states.take(slots.state[place])} | columns)

    real, first = slots.action != NO_ACTION, slots.start[:-1]
    q_values = frame(
        owners(slots.start)[real],
        action=slots.actions.take(slots.action[real]),
        q=np.where(visits > 0, learner.spec.sign * q + 0.0, np.nan)[real],
        visits=visits[real],
    )
    rare = np.flatnonzero(real[first] & (np.minimum.reduceat(visits, first) < HARDLY))
    steps = int(visits.sum())
    curve = curve | {steps: estimate}
    halfway = next(value for step, value in curve.items() if 2 * step >= steps)
    if not math.isclose(halfway, estimate, rel_tol=_UNSETTLED):
        notes = [*notes, f"The estimate was {halfway:.4g} at half of the steps, so it has not settled. Take more."]
    return Learning(
        policy,
        estimate,
        q_values,
        pd.DataFrame({"step": list(curve), "estimate": list(curve.values())}),
        frame(rare, visits=np.add.reduceat(visits, first)[rare]),
        steps,
        seed,
        (*notes, *learner.doubts(policy)),
    )
