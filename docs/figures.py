"""Reproduce the five papers' examples and figures.

    python docs/figures.py FOLDER [PART ...]

Each part writes PART.png, and PART.txt with its numbers.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import riskmdp as rm
from riskmdp import examples, plots
from riskmdp.examples.long_run import maintenance, repair


def panels(figure, rows, columns):
    figure.set_size_inches(5.2 * columns, 3.9 * rows)
    return figure.subplots(rows, columns, squeeze=False).ravel()


def drawn_policy(problem, ax, title, **settings):
    solution = rm.solve(problem, **settings)
    plots.policy(solution, ax=ax).set_title(title, pad=40, loc="left", fontweight="bold")
    return solution


def linear_program(figure):
    """Kumar, Kavitha and Hemachandra: Figure 1, and the mean number of jobs lost (1.37 and 1.45 there)."""
    lost = 0.4 * rm.Cost("full", terminal={3: 1}).mean()
    for ax, aversion in zip(panels(figure, 1, 2), (0.01, 2), strict=True):
        problem = examples.queue(aversion=aversion)
        solution = drawn_policy(problem, ax, f"Figure 1: aversion {aversion}", policy="history")
        losses = rm.evaluate(rm.Problem(problem.model, minimize=lost, horizon=problem.horizon), solution.policy)
        yield f"{solution}\nMean jobs lost: {losses.value:.4f}"


def bilinear(figure):
    """Kumar, Kavitha, Bhat and Hemachandra: the two models that they pose. The paper has no numbers for them."""
    problems = {"Epidemic": examples.epidemic(), "Delay-tolerant network": examples.delay_tolerant_network()}
    for ax, (title, problem) in zip(panels(figure, 1, 2), problems.items(), strict=True):
        yield drawn_policy(problem, ax, title)


def thresholds_of(policy):
    """For 1, 2 and 3 parts in the buffer, the number made at which the policy first maintains."""
    maintained = [state for state in policy.states if policy.action(state) == "maintain"]
    return tuple(min(made for buffer, made in maintained if buffer == level) for level in (1, 2, 3))


def on_the_line(thresholds):
    def policy(state):
        return "maintain" if state[1] >= thresholds[state[0] - 1] else "produce"

    transitions = rm.Cost("cost").downside(target=-1)  # every step costs more than that
    others = [rm.Cost("failures").mean() <= 1, transitions <= 1]
    wanted = {"maximize": rm.Reward("reward").mean(), "subject_to": others, "horizon": "average"}
    result = rm.simulate(examples.ProductionLine(), policy, steps=10_000, **wanted)
    reward, (failures, steps) = result.objective, result.constraints
    return {
        "thresholds": thresholds,
        "reward": f"{reward.value:.4f} ± {reward.high - reward.value:.4f}",
        "failures per 1,000 time units": f"{1e3 * failures.value:.2f} ± {1e3 * (failures.high - failures.value):.2f}",
        "per transition": f"{failures.value / steps.value:.4f}",
    }


def downside(figure):
    """Gosavi and Parulekar: Example A with Figure 1, Example B, and Example C with Table II."""
    neutral, careful, iteration, learning = panels(figure, 2, 2)
    yield drawn_policy(maintenance(penalty=0), neutral, "Example A: risk-neutral")
    yield (solution := drawn_policy(maintenance(), careful, "Example A: a penalty of 10"))
    plots.progress(solution.details.trace[["value"]].dropna().reset_index(names="iteration"), ax=iteration)
    iteration.set_title("Figure 1: policy iteration", loc="left")

    reward, line, policies = rm.Reward("reward"), examples.ProductionLine(), {}
    for name, penalty, printed in (("neutral", 0, (5, 5, 6)), ("risk-adjusted", 10, (3, 4, 7))):
        objective = reward.mean() - penalty * rm.Cost("cost").downside(target=3)
        learned = rm.learn(line, maximize=objective, horizon="average", steps=300_000)
        policies |= {f"Learned, {name}": thresholds_of(learned.policy), f"The paper's, {name}": printed}
    yield "Example B:\n" + pd.DataFrame({name: on_the_line(each) for name, each in policies.items()}).T.to_string()
    plots.progress(learned, ax=learning).set_title("Example B: learning, with a penalty of 10", loc="left")

    problem, rows = examples.two_stage(), []
    measures = {"reward": reward.mean(), "downside risk": reward.downside(target=6), "score": problem.objective}
    for actions in ((1, 1, 1), (2, 1, 1), (1, 2, 2), (2, 2, 2), (1, 1, 2), (1, 2, 1), (2, 1, 2), (2, 2, 1)):
        policy = dict(zip([(0, 1), (1, 1), (1, 2)], actions, strict=True))
        posed = {name: rm.Problem(problem.model, maximize=x, horizon=2, initial=1) for name, x in measures.items()}
        rows.append({"actions": actions} | {name: rm.evaluate(x, policy).value for name, x in posed.items()})
    yield f"Example C, Table II:\n{pd.DataFrame(rows, index=range(1, 9))}"
    yield from (rm.solve(examples.two_stage(measure=measure)) for measure in ("downside", "semivariance"))


def fixed_point(figure):
    """Singh and Kavitha: Figure 1, and policies as in Figures 2 to 4, whose aversions and limits we chose."""
    by_horizon, by_aversion, *others = panels(figure, 4, 2)

    def shortages(aversion=0.5, horizon=4):
        return examples.inventory_shortage(aversion=aversion, shortage_aversion=aversion / 10, horizon=horizon)

    grids = {"horizon": [1, 2, 3, 4, 6, 9, 14, 19, 29]}, {"aversion": [0.1, 0.5, 1, 2, 5, 10, 15]}
    for ax, grid in zip((by_horizon, by_aversion), grids, strict=True):
        table = rm.sweep(shortages, grid)
        plots.sweep(table, ax=ax)
        ax.plot(table[[*grid]], table["constraint.0.value"], "k--")
        ax.set_ylabel("running cost; shortage cost (dashed)")
        ax.set_title("Figure 1", pad=24, loc="left", fontweight="bold")
        yield table.drop(columns=["message", "seconds"]).to_string()
    settings = [(aversion, limit) for aversion in (0.05, 1, 5) for limit in (1, 4)]
    for place, (ax, (aversion, limit)) in enumerate(zip(others, settings, strict=True)):
        title = f"Figure {2 + place // 2}: aversion {aversion}, orders at most {limit}"
        yield drawn_policy(examples.inventory_orders(aversion=aversion, limit=limit), ax, title)


def semi_markov(figure):
    """Sladký's paper has no numerical example. This is its criterion on a machine with random repair times."""
    policy, trade_off = panels(figure, 1, 2)
    yield drawn_policy(repair(), policy, "Overhauls at aversion 0.04")
    yield (curve := rm.frontier(repair(), values=np.linspace(0, 0.04, 9)))
    plots.frontier(curve, ax=trade_off)


PARTS = {
    part.__name__.replace("_", "-"): part for part in (linear_program, bilinear, downside, fixed_point, semi_markov)
}


def write(name, folder):
    figure, part = Figure(layout="constrained"), PARTS[name]
    text = "\n\n".join(map(str, [part.__doc__, *part(figure)]))
    (folder / f"{name}.txt").write_text(f"{text}\n", encoding="utf-8")
    figure.savefig(folder / f"{name}.png", dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or PARTS:
        write(name, arguments.folder)
        print(arguments.folder / f"{name}.png", flush=True)
