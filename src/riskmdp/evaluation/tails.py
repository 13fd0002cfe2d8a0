"""Tail measures of the total."""

from riskmdp.criteria import Criterion
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation.score import Score
from riskmdp.policies import Chain
from riskmdp.problem import Problem


def score(problem: Problem, chain: Chain, criterion: Criterion, sign: int) -> Score:
    raise UnsupportedError("A tail measure cannot be evaluated by this release.")
