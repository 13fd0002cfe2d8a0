"""Timing, peak memory, and the two large benchmark models."""

import multiprocessing
import os
import re
import resource
import time
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse


def timed(work, repeats=3):
    """The least wall time of several calls, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def isolated(function, *arguments, threads=None, timeout=None):
    """The function's result in a fresh process, and that process's peak memory in MB; None after `timeout`."""
    settings = {} if threads is None else {"NUMBA_NUM_THREADS": str(threads)}
    with mock.patch.dict(os.environ, settings), multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_with_peak, (function, *arguments)).get(timeout)
        except multiprocessing.TimeoutError:
            return None


def _with_peak(function, *arguments):
    return function(*arguments), peak()


def peak():
    """The most memory that this process has held so far, in MB."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss would include the parent's peak
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def random_arrays(states=100_000, actions=4, successors=10, seed=0):
    """*random*, in state-action form: states, actions, transitions, and a reward and a cost for each pair."""
    generator, pairs = np.random.default_rng(seed), states * actions
    # Sorted draws from a shortened range, spread apart by their rank, are distinct.
    targets = np.sort(generator.integers(states - successors + 1, size=(pairs, successors), dtype=np.int32))
    targets += np.arange(successors, dtype=np.int32)
    chances = generator.random((pairs, successors))
    chances /= chances.sum(axis=1, keepdims=True)
    start = np.arange(pairs + 1, dtype=np.int32) * successors
    matrix = sparse.csr_array((chances.ravel(), targets.ravel(), start), shape=(pairs, states))
    signals = {"reward": generator.random(pairs), "cost": generator.random(pairs)}
    return *np.divmod(np.arange(pairs), actions), matrix, signals


def grid_arrays(side=300, seed=0):
    """*grid*, likewise. A move goes as meant 7 times in 10; the far corner pays 100 and restarts."""
    generator, states = np.random.default_rng(seed), side * side
    state, action = np.divmod(np.arange(4 * states), 4)
    row, column = np.divmod(state, side)
    moves = [(-1, 0), (1, 0), (0, -1), (0, 1)]
    targets = np.stack([np.clip(row + y, 0, side - 1) * side + np.clip(column + x, 0, side - 1) for y, x in moves], 1)
    chances = np.where(action[:, None] == np.arange(4), 0.7, 0.1)
    reward, corner = 0.01 * generator.random(4 * states), state == states - 1
    targets[corner], chances[corner], reward[corner] = generator.choice(states - 1, 4, replace=False), 0.25, 100
    matrix = sparse.csr_array((chances.ravel(), (np.repeat(np.arange(4 * states), 4), targets.ravel())))
    return state, action, matrix, {"reward": reward}


def model_of(arrays):
    import riskmdp as rm

    state, action, matrix, signals = arrays
    return rm.Model.from_pairs(state, action, matrix, **signals)
