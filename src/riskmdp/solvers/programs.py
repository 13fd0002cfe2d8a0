"""The methods for expectations over a finite horizon, in order of preference."""

from riskmdp.solvers import with_memory
from riskmdp.solvers.backward_induction import BackwardInduction
from riskmdp.solvers.markov.method import MarkovSearch
from riskmdp.solvers.oracles.means import ColumnGeneration
from riskmdp.solvers.oracles.weights.price_ladder import LadderFirst

TRUNCATING = (LadderFirst(), *with_memory.METHODS, MarkovSearch())
"""Those that serve an infinite horizon too, up to a cut."""

METHODS = (BackwardInduction(), ColumnGeneration(), *TRUNCATING)
