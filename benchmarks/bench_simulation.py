"""Steps a second, simulating and learning from a model on one core. The aim is 5 million for each."""

import os
import sys
import warnings

os.environ["NUMBA_NUM_THREADS"] = "1"

from harness import grid_arrays, model_of, random_arrays, timed

import riskmdp as rm

STEPS = 10_000_000


def problems():
    reward = rm.Reward("reward")
    objective = reward.mean() - 10 * reward.downside(target=0.1)
    small = model_of(random_arrays(states=100))
    timed_rows = small.to_frame().assign(duration=2.0, duration_shape=3.0)
    yield "100 states, long run", rm.Problem(small, maximize=objective, horizon="average", initial=0)
    yield (
        "100 states, gamma times",
        rm.Problem(rm.Model.from_table(timed_rows), maximize=objective, horizon="average", initial=0),
    )
    yield (
        "100 states, 50 stages, entropic",
        rm.Problem(small, maximize=reward.entropic(aversion=0.1), horizon=50, initial=0),
    )
    for name, arrays in (("grid", grid_arrays), ("random", random_arrays)):
        yield f"{name}, long run", rm.Problem(model_of(arrays()), maximize=objective, horizon="average", initial=0)
    for path in sys.argv[1:]:
        yield os.path.basename(path), rm.read_problem(path)


def rates(problem):
    """Millions of steps a second, set-up included. A long run's warm-up steps are not counted."""
    policy = rm.learn(problem, steps=1000).policy  # compiles, as the next line does
    rm.simulate(problem, policy, runs=2)
    learning, _ = timed(lambda: rm.learn(problem, steps=STEPS), repeats=2)
    runs = STEPS // (problem.stages or 20_000)
    simulating, _ = timed(lambda: rm.simulate(problem, policy, runs=runs), repeats=2)
    return STEPS / simulating / 1e6, STEPS / learning / 1e6


def main():
    warnings.simplefilter("ignore", UserWarning)
    print("| Problem | Simulating, million steps/s | Learning, million steps/s |\n|---|---|---|")
    for name, problem in problems():
        if problem.horizon != "infinite":  # its runs have no fixed length to count
            print("| {} | {:.1f} | {:.1f} |".format(name, *rates(problem)), flush=True)


if __name__ == "__main__":
    main()
