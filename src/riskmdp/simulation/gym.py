"""`to_gym`, which can be named without Gymnasium being installed."""

from importlib.util import find_spec
from typing import Any, Unpack

from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.measures.measure import whole
from riskmdp.model import Model
from riskmdp.problem import Problem
from riskmdp.simulation.specification import Wanted, specified
from riskmdp.text import quote


def to_gym(source: Problem | Model, *, max_steps: int | None = None, **wanted: Unpack[Wanted]) -> Any:
    """A Gymnasium environment, from a `Problem`, or from a `Model` with a problem's keywords.

    The reward is the objective's step, undiscounted, and negated if it is minimised. An observation is a
    position in ``env.states``, or (stage, position) where the stage matters. An absorbing state or the last
    decision terminates a run, and `max_steps` truncates it. ``info["action_mask"]`` marks the actions
    allowed; any other stands for the first of those, and ``info["action"]`` says which was taken.

    `source` is that problem or model. Returns the environment.

    >>> environment = rm.to_gym(rm.examples.queue(horizon=3))
    >>> observation, info = environment.reset(seed=0)
    """
    if not isinstance(source, Problem | Model):
        raise ProblemError(f"A Problem or a Model is needed, not {quote(source)}.")
    if find_spec("gymnasium") is None:
        raise UnsupportedError("An environment needs Gymnasium: the 'gym' extra, or pip install gymnasium.")
    from riskmdp.simulation.environment import Environment

    return Environment(specified(source, wanted)[0], None if max_steps is None else whole(max_steps, "max_steps", 1))
