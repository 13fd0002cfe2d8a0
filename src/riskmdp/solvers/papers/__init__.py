"""The papers' own algorithms, which run only when asked for by name."""

from riskmdp.solvers.method import Method
from riskmdp.solvers.papers.bilinear import Bilinear
from riskmdp.solvers.papers.grc import GRC
from riskmdp.solvers.papers.lp_methods import AugmentedLP, DualLP, PrimalLP
from riskmdp.solvers.papers.value_iteration import FiniteValueIteration

METHODS: tuple[Method, ...] = (PrimalLP(), DualLP(), AugmentedLP(), GRC(), Bilinear(), FiniteValueIteration())
