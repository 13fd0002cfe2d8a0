"""The public interface, in the order of the reference. The tests hold it against ``riskmdp.__all__``."""

from functools import reduce

import riskmdp as rm

_MEASURES = "mean entropic cvar var evar nested_cvar chance variance utility exponential downside semivariance measure"

MEMBERS = {
    name: members.split()
    for name, members in {
        "Model": "from_table from_dynamics from_function from_arrays from_pairs from_samples from_gym to_frame",
        "Cost": _MEASURES,
        "Solution": "save to_dict",
        "Evaluation": "distribution",
        "Distribution": "quantile quantile_bounds to_frame",
        "Policy": "start save",
        "Agent": "act observe",
        "MarkovPolicy": "action probabilities to_frame",
        "Frontier": "at to_frame to_dict",
        "Simulation": "to_frame to_dict",
        "Learning": "save to_dict",
        "Simulator": "reset actions step",
    }.items()
}
"""The public methods of each class."""

MADE_FOR_YOU = {*MEMBERS, "Criterion", "Constraint"} - {"Cost"}
"""Classes that users receive or implement, and do not call. Their constructors are not public."""

SECTIONS = {
    "Models": ["Model", "read_model", "write_model"],
    "Problems": ["Problem", "Cost", "Reward", "Visit", "Product", "Criterion", "Constraint", "read_problem"],
    "Answers": [
        "solve",
        "simplify",
        "solve_interval",
        "Solution",
        "evaluate",
        "Evaluation",
        "Distribution",
        "long_run",
    ],
    "Policies": ["Policy", "Agent", "MarkovPolicy", "load_policy"],
    "Studies": ["frontier", "Frontier", "sweep", "write_report"],
    "Sampling": ["simulate", "Simulation", "learn", "Learning", "Simulator", "to_gym"],
    "Plots": [f"plots.{name}" for name in rm.plots.__all__],
    "Methods": [f"methods.{name}" for name in rm.methods.__all__],
    "Examples": [f"examples.{name}" for name in rm.examples.__all__],
    "Errors": [name for name in rm.__all__ if name.endswith("Error")],
    "Limits": ["limits"],
}


def find(name):
    return reduce(getattr, name.split("."), rm)
