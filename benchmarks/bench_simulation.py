"""Steps a second, simulating and learning from a model on one core. The aim is 5 million for each."""

import os
import sys
import warnings

from harness import grid_arrays, model_of, random_arrays, timed

import riskmdp as rm

STEPS = 10_000_000


def long_run(model):
    reward = rm.Reward("reward")
    return rm.Problem(model, maximize=reward.mean() - 10 * reward.downside(target=0.1), horizon="average", initial=0)


def small():
    return model_of(random_arrays(states=100))


CASES = {
    "100 states, long run": lambda: long_run(small()),
    "100 states, gamma times": lambda: long_run(
        rm.Model.from_table(small().to_frame().assign(duration=2.0, duration_shape=3.0))
    ),
    "100 states, 50 stages, entropic": lambda: rm.Problem(
        small(), maximize=rm.Reward("reward").entropic(aversion=0.1), horizon=50, initial=0
    ),
    "grid, long run": lambda: long_run(model_of(grid_arrays())),
    "random, long run": lambda: long_run(model_of(random_arrays())),
}


def rates(problem):
    """Millions of steps a second, set-up included. A long run's warm-up steps are not counted."""
    policy = rm.learn(problem, steps=1000).policy  # compiles, as the next line does
    rm.simulate(problem, policy, runs=2)
    learning, _ = timed(lambda: rm.learn(problem, steps=STEPS), repeats=2)
    runs = STEPS // (problem.stages or 20_000)
    simulating, _ = timed(lambda: rm.simulate(problem, policy, runs=runs), repeats=2)
    return STEPS / simulating / 1e6, STEPS / learning / 1e6


def main():
    os.environ["NUMBA_NUM_THREADS"] = "1"  # riskmdp has not loaded Numba yet
    warnings.simplefilter("ignore", UserWarning)
    print("| Problem | Simulating, million steps/s | Learning, million steps/s |\n|---|---|---|")
    for name in (*CASES, *sys.argv[1:]):
        problem = CASES[name]() if name in CASES else rm.read_problem(name)
        if problem.horizon != "infinite":  # its runs have no fixed length to count
            print("| {} | {:.1f} | {:.1f} |".format(name, *rates(problem)), flush=True)


if __name__ == "__main__":
    main()
