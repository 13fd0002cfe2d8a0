"""The peers, each at its best settings. A builder takes the arrays, and gives a function that solves.

A task is "stages" (100 of them), "discounted" (at 0.99) or "average". Every solve returns the value from state 0.
"""

from contextlib import suppress

import numpy as np


def quantecon(arrays, name, task):
    from quantecon.markov import DiscreteDP, backward_induction
    from scipy import sparse

    state, action, matrix, signals = arrays
    process = DiscreteDP(signals["reward"], sparse.csr_matrix(matrix), 1 if task == "stages" else 0.99, state, action)
    if task == "stages":
        return lambda: backward_induction(process, 100)[0][0, 0]
    return lambda: process.solve("mpi", k=5 if name == "random" else 100, epsilon=1e-6, max_iter=10**6).v[0]


def quantecon_warehouse(room, sales=40, fee=120, weeks=52):
    """The bundled warehouse's least mean cost. Each pair's row is copied from that of the level it orders up to."""
    from quantecon.markov import DiscreteDP, backward_induction
    from scipy import sparse, stats

    demand, level = np.arange(3 * sales + 1), np.arange(room + 1)[:, None]
    weekly = stats.nbinom(8, 8 / (8 + sales))
    chance = np.where(demand < demand[-1], weekly.pmf(demand), weekly.sf(demand - 1))
    left = np.maximum(level - demand, 0)
    cost = (left + 12 * np.maximum(demand - level, 0)) @ chance
    entries = np.tile(chance, room + 1), (level.repeat(len(demand)), left.ravel())
    by_level = sparse.csr_matrix(entries, shape=(room + 1, room + 1))
    stock, order = np.nonzero(level + level.T <= room)
    process = DiscreteDP(-fee * (order > 0) - cost[stock + order], by_level[stock + order], 1, stock, order)
    return -backward_induction(process, weeks)[0][0, 0]


def mdpsolver(arrays, name, task):
    import mdpsolver

    _, _, matrix, signals = arrays
    chances, columns = (
        [row.tolist() for row in np.split(x, matrix.indptr[1:-1])] for x in (matrix.data, matrix.indices)
    )
    tables = {"tranMatProbs": chances, "tranMatColumns": columns}
    model = mdpsolver.model()
    nested = {key: [rows[i : i + 4] for i in range(0, len(rows), 4)] for key, rows in tables.items()}
    model.mdp(discount=0.99, rewards=signals["reward"].reshape(-1, 4).tolist(), **nested)
    settings = {"algorithm": "vi"} if name == "random" else {"algorithm": "mpi", "parIterLim": 10}

    def solve():
        model.solve(tolerance=1e-6, criterion=task, **settings)
        values = np.array(model.getValueVector())
        if task == "discounted":
            return values[0]
        return (signals["reward"][:4] + matrix[:4] @ values).max() - values[0]

    solve.once = True  # a second solve would start from the first one's answer
    return solve


def storm(arrays, name, task, limit=None):
    import stormpy

    _, _, matrix, signals = arrays
    builder = stormpy.datastructures.SparseMatrixBuilder[float](force_dimensions=False, has_custom_row_grouping=True)
    start, columns, chances = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    for row in range(matrix.shape[0]):
        if row % 4 == 0:
            builder.new_row_group(row)
        for entry in range(start[row], start[row + 1]):
            builder.add_next_value(row, columns[entry], chances[entry])
    labels = stormpy.models.StateLabeling(matrix.shape[1])
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    reward_model = stormpy.models.SparseRewardModel[float]
    rewards = {key: reward_model(optional_state_action_reward_vector=x.tolist()) for key, x in signals.items()}
    model = stormpy.models.SparseMdp[float](
        stormpy.models.SparseModelComponents[float](builder.build(), labels, rewards)
    )
    span = {"stages": "C<=100", "discounted": "Cdiscount=0.99", "average": "LRA"}[task]
    query = f'R{{"reward"}}max=? [{span}]'
    query = stormpy.parse_properties(query if limit is None else f'multi({query}, R{{"cost"}}<={limit} [{span}])')[0]
    return lambda: stormpy.model_checking(model, query, only_initial_states=True).get_value(0)


def ipopt(problem):
    """The look-up table as a nonlinear program in its chances and both criteria's backward factors.

    It starts from the uniform policy. The solve returns the table, as `evaluate` takes it.
    """
    import casadi
    from scipy import sparse

    frame, horizon = problem.model.to_frame(), problem.horizon
    pairs = frame.drop_duplicates(["state", "action"])
    pair, states = frame.groupby(["state", "action"], sort=False).ngroup(), len(problem.model.states)
    moves = sparse.csc_matrix((frame["probability"], (pair, frame["next_state"].astype(int)))).toarray()
    owner = np.eye(states)[pairs["state"].astype(int)].T
    start = np.array([problem.model.initial[state] for state in range(states)])
    uniform = np.tile(1 / (owner.T @ owner.sum(axis=1))[:, None], horizon)
    program = casadi.Opti()
    chance = program.variable(len(pairs), horizon)
    program.subject_to([casadi.vec(chance) >= 0, casadi.vec(casadi.sparsify(casadi.DM(owner)) @ chance) == 1])
    program.set_initial(chance, uniform)
    totals = []
    for term in problem.terms:
        factor = np.exp(term.aversion * np.outer(pairs[term.column], problem.discount ** np.arange(horizon)))
        values, guess = program.variable(states, horizon), np.ones((states, horizon + 1))
        for stage in reversed(range(horizon)):
            guess[:, stage] = owner @ (uniform[:, stage] * factor[:, stage] * (moves @ guess[:, stage + 1]))
        following = casadi.sparsify(casadi.DM(moves)) @ casadi.horzcat(values[:, 1:], np.ones(states))
        program.subject_to(casadi.vec(values - casadi.sparsify(casadi.DM(owner)) @ (chance * factor * following)) == 0)
        program.set_initial(values, guess[:, :-1])
        totals.append(casadi.dot(start, values[:, 0]))
    program.minimize(totals[0])
    program.subject_to(totals[1] <= np.exp(problem.terms[1].aversion * problem.constraints[0].limit))
    program.solver(
        "ipopt",
        {"expand": True, "print_time": False},
        {"print_level": 0, "sb": "yes", "max_wall_time": 60, "tol": 1e-6, "mu_strategy": "adaptive"},
    )

    def solve():
        with suppress(RuntimeError):  # where it gives up, its last point still counts
            program.solve()
        table = np.maximum(program.debug.value(chance), 0)
        table /= owner.T @ owner @ table
        rows = pairs[["state", "action"]].iloc[np.tile(np.arange(len(pairs)), horizon)]
        return rows.assign(stage=np.repeat(np.arange(horizon), len(pairs)), probability=table.T.ravel())

    return solve
