"""Short rules for the planning models: how long `simplify` takes, and what its rules lose beside scikit-learn's.

The loss is the gap to the proved optimum. scikit-learn gets the same features, and four tries at each size: a
classifier and a regressor of the optimal table's action, with every row alike or weighted by its chance. Its figure is
the best of the four, by exact evaluation. The targets are less loss in every row, and under 30 s for each search.

Name some models on the command line to run only those.
"""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
from harness import timed
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import riskmdp as rm
from riskmdp.studies.rules.estimates import Estimator, best_table
from riskmdp.studies.rules.space import ChoiceTable, Space

MODELS = "warehouse", "platelets", "battery", "reservoir", "flight", "fleet", "pension"
SIZES = 2, 4, 8, 16


def problem_of(name):
    problem = rm.examples.load(name)
    return problem if problem.stages else replace(problem, horizon=52, discount=1)


def fitted_values(problem):
    """By size, the value of scikit-learn's best tree. A leaf takes the allowed action nearest to its own."""
    space, stages = Space(problem, None), range(problem.stages)
    (tracker,) = Estimator(space).trackers
    optimal = best_table(space, [(1.0, tracker)])
    actions = np.concatenate([space.menu(stage).number[optimal.choices[stage]] for stage in stages])
    states = np.column_stack(list(problem.model.states.variables.values()))
    states = np.resize(states, (space.process.size, states.shape[1]))  # a last state may stand for the end
    rows = np.column_stack([np.tile(states, (len(stages), 1)), np.repeat(stages, len(states))])
    (neutral,) = Estimator(Space(replace(problem, minimize=mean_of(problem), maximize=None), None)).trackers
    chances, values = neutral.masses(optimal).ravel(), {size: [] for size in SIZES}
    for size, kind, weights in product(SIZES, (DecisionTreeClassifier, DecisionTreeRegressor), (None, chances)):
        wanted = kind(max_leaf_nodes=size, random_state=0).fit(rows, actions, weights).predict(rows)
        choices = [space.menu(stage).nearest(each) for stage, each in enumerate(np.split(wanted, len(stages)))]
        values[size].append(rm.evaluate(problem, space.look_up_table(ChoiceTable(choices))).value)
    return {size: problem.sign * min(problem.sign * value for value in values[size]) for size in SIZES}


def mean_of(problem):
    return rm.Cost(problem.model.signals[0]).mean()


def loss(value, optimum):
    return f"{100 * abs(value - optimum) / max(abs(value), abs(optimum)):.3g}%"


def times():
    warehouse, cost = rm.examples.warehouse(), rm.Cost("cost").mean()
    units = {"units": lambda day1, day2, day3, day4: day1 + day2 + day3 + day4}
    cases = [
        ("warehouse", warehouse, 2, None),
        (
            "warehouse, mean lost at most 20",
            replace(warehouse, minimize=cost, subject_to=rm.Cost("lost").mean() <= 20),
            2,
            None,
        ),
        ("platelets, with total units", rm.examples.platelets(), 1, units),
        ("battery", rm.examples.battery(), 3, None),
    ]
    print("\n| Problem | Leaves | Value | Loss | Seconds |\n|---|---|---|---|---|")
    for name, problem, leaves, features in cases:
        found = rm.simplify(problem, leaves=leaves, features=features)
        print(f"| {name} | {leaves} | {found.value:.7g} | {loss(found.value, found.bound)} | {found.seconds:.1f} |")


def main(names):
    rm.simplify(rm.examples.warehouse(room=5, sales=1, horizon=3), leaves=2)  # compiles whatever is not yet on disk
    print("| Model | Leaves | Our loss | scikit-learn's | Ours is less | Seconds for all |\n|---|---|---|---|---|---|")
    for name in names or MODELS:
        problem = problem_of(name)
        seconds, found = timed(lambda problem=problem: rm.simplify(problem, leaves=max(SIZES)), 1)
        curve = found.details.simplicity
        for size, theirs in fitted_values(problem).items():
            ours = curve["value"][curve["leaves"] <= size].iloc[-1]
            less, took = "yes" if problem.sign * (ours - theirs) < 0 else "NO", f"{seconds:.1f}" * (size == max(SIZES))
            print(
                f"| {name} | {size} | {loss(ours, found.bound)} | {loss(theirs, found.bound)} | {less} | {took} |",
                flush=True,
            )
    if not names:
        times()


if __name__ == "__main__":
    main(sys.argv[1:])
