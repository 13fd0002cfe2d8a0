"""The optimum over all policies, for programs of more channels than one frontier holds."""

from riskmdp.solvers.finite.program_method import ProgramMethod
from riskmdp.solvers.several.price_ladder import PriceLadder
from riskmdp.solvers.several.running_weights import RunningWeights

METHODS: tuple[ProgramMethod, ...] = (PriceLadder(), RunningWeights())
