"""The one search for a look-up table: find a good one, then prove how near the best it is."""

import math
from dataclasses import dataclass, replace

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Offsets
from riskmdp.channels import fold
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.numerics.tolerances import AS_GOOD
from riskmdp.policies.plans import IDLE
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import Tail, Truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.markov.descent import Descent, Snapshot
from riskmdp.solvers.markov.local import FIRM, LocalSearch
from riskmdp.solvers.markov.proof import Proof
from riskmdp.solvers.markov.relaxation import Relaxation, affordable_knots
from riskmdp.solvers.markov.wording import no_table, two_gaps
from riskmdp.solvers.method import Answer
from riskmdp.solvers.oracles.means import ColumnGeneration
from riskmdp.solvers.oracles.weights.regrets import Regrets
from riskmdp.solvers.program_method import ProgramMethod
from riskmdp.solvers.with_memory import method_with_memory
from riskmdp.text import option

_EARLY_PERTURBATIONS = 20
_SWEEPS = 100  # about what one descent takes
_PROOF = 0.35  # its work, against the local search's
_PROOF_WITHOUT_COINS = 2.0  # against the most that the local search may take: here the proof finds tables too
_WORK_A_SECOND, _A_SWEEP = 5e7, 2_500  # the latter is what each takes besides its work
_WORK_AN_EDGE, _MOST_EDGES = 250, 3e6  # of the relaxation: a finer one leaves too few passes, or takes too much memory


@dataclass(frozen=True)
class MarkovSearch(ProgramMethod):
    """A local search for the best look-up table, and then a branch and bound that proves how near it came.

    It descends from a few starts with one price for each limit, then perturbs the incumbent and descends again.
    `kicks` caps the perturbations, and `work` the outcomes visited. The proof takes a share of the same work, or
    all of a time limit, and gives ``details.markov_bound``.

    >>> method = rm.methods.MarkovSearch(kicks=50)
    """

    kicks: int = 400
    work: float = 6e7

    name = "markov-search"

    def posed(self, problem: Problem) -> Problem:
        """The search works on shared laws, if the method for the bound on all policies does."""
        method = _for_all_policies(problem.program) if problem.has_program else None
        return problem if method is None else method.posed(problem)

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        if policy == "history":
            return f"it gives a look-up table, so it needs {option('policy', 'markov')} or 'deterministic'"
        return None if len(program.channels) > 1 else "one criterion with no constraint needs no search"

    @np.errstate(over="ignore", invalid="ignore")  # a table that takes a vast penalty has no finite figures, and loses
    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Answer:
        """The optimum over all policies gives a bound, and the prices and table for the best descent, as a rule.

        Where descents are cheap, some come before it, so that a good table is known early.
        """
        tables, work = bracket.child("policies", tolerance=0.9 * bracket.tolerance), self.work
        descent = Descent(program, truncation, tables)
        search = LocalSearch(descent)
        if early := _SWEEPS * descent.work < work / 2 and not program.is_additive:
            search.descend_from_starts(None, work)
            search.perturb(min(self.kicks, _EARLY_PERTURBATIONS), work / 4)
        if (ideal := _over_all_policies(program, truncation, bracket)).infeasible:
            return ideal
        if ideal.bound is not None:
            tables.prove(ideal.bound)
            search.calibrate(ideal.bound)
        search.descend_from(ideal, work)
        if not early:
            search.descend_from_starts(ideal.prices, work)
        if bracket.policy == "deterministic":  # a small problem is settled sooner by the proof
            _prove(search, ideal, work / 20)
        search.perturb(self.kicks, work)
        for budget in _budgets(descent, bracket, work):
            if _prove(search, ideal, budget):
                break
        return _answer(search, ideal, bracket.tolerance)


def _for_all_policies(program: Program) -> ProgramMethod | None:
    return ColumnGeneration() if program.is_additive else method_with_memory(program)


def _over_all_policies(program: Program, truncation: Truncation, bracket: Bracket) -> Answer:
    """The optimum of every kind, in at most half of the time. Its progress is progress of the bound only.

    The search reads its policy only up to the cut, so the tails are not written out.
    """
    if (method := _for_all_policies(program)) is None:
        return Answer(None)
    freer = bracket.child("bounds", policy="history", tolerance=0.5 * bracket.tolerance, time_limit=bracket.share(0.5))
    tails = [replace(tail, choices=tail.choices[-1:]) for tail in truncation.tails]
    return method.optimise(program, replace(truncation, tails=tails), freer)


def _answer(search: LocalSearch, ideal: Answer, tolerance: float) -> Answer:
    descent, tables, program = search.descent, search.bracket, search.descent.program
    proved = tables.proved if program.fades else None
    if tables.incumbent is None:
        freer = ideal.policy is not None
        message = no_table(tables, coins=descent.met_with_coins or (freer and program.is_additive), memory=freer)
        return Answer(None, ideal.bound, message, nearest=descent.nearest[1][1:] or None, markov_bound=proved)
    best, tail = _with_sensible_tail(descent)
    optimal = ideal.bound is not None and tables.settles(ideal.bound)
    return Answer(
        [*best.rules(program.process), *tail.rules(program.process)],
        ideal.bound,
        two_gaps(program, replace(tables, tolerance=tolerance), ideal),
        ideal.prices if optimal and ideal.prices is not None else search.prices(),
        guarantees=best.goals,
        markov_bound=proved,
    )


def _budgets(descent: Descent, bracket: Bracket, work: float) -> list[float]:
    """The work of each attempt at a proof. A search that serves another method makes one only to find its table."""
    if bracket.policy == "deterministic":
        usual = [_PROOF_WITHOUT_COINS * work / (1 if bracket.parent is None else 10)]
    else:
        usual = [_PROOF * (min(descent.work, work) + _A_SWEEP * descent.sweeps)] * (bracket.parent is None)
    return usual + [math.inf] * (bracket.has_time_to_fill and descent.program.fades)


def _prove(search: LocalSearch, ideal: Answer, work: float) -> bool:
    """Branch and bound. Returns whether it has proved all that it can."""
    descent, tables = search.descent, search.bracket
    if tables.closed or tables.should_stop():
        return True
    affordable = min(work, _WORK_A_SECOND * clock.left() / 2)
    knots = affordable_knots(descent, min(affordable / _WORK_AN_EDGE, _MOST_EDGES))
    if knots is None:
        return False
    try:
        regrets = Regrets.of(descent.program, descent.truncation, tables)
    except StoppedError:
        return True
    best: Snapshot | None = tables.incumbent
    descent.restore(best or descent.snapshot())
    if not math.isfinite(anchor := descent.goals()[0]):
        return True
    # The best prices for a tree move from those of the optimum with memory to the table's own, as the tree grows.
    known = [[min(price or 0.0, 1e100) for price in each] for each in (search.prices(), ideal.prices) if each]
    weights = np.append(1.0, np.mean(known, axis=0) if known else np.zeros(len(descent.program.limits)))

    def adopt(choices: Offsets) -> None:
        before = descent.work
        descent.take(choices)
        if tables.policy == "markov":
            search.descend(search.prices())
        proof.work -= descent.work - before

    proof = Proof(Relaxation(descent, regrets, anchor, knots), tables, work, adopt)
    if tables.policy == "deterministic":
        proof.without_coins(weights)
    else:
        proof.over_lotteries(weights, best.goals if best else None)
    return not proof.spent()


def _with_sensible_tail(descent: Descent) -> tuple[Snapshot, Tail]:
    """The safest tail hardly moves the value, but ignores the objective. Follow the prices there, if no worse."""
    program, truncation, tables = descent.program, descent.truncation, descent.bracket
    best: Snapshot = tables.incumbent
    if program.horizon is None or truncation.stage == program.horizon or tables.should_stop():
        return best, truncation.tails[-1]
    process, means = program.process, [replace(channel, aversion=0.0) for channel in program.channels]
    priced = Backup(process, fold(means, descent.slopes().tolist()))
    choices = priced.optimal(program.horizon, until=truncation.stage)[0]
    values = [Backup(process, channel).follow(choices, program.horizon) for channel in program.channels]
    tail = Tail([*choices, np.full(process.size, IDLE)], values)
    trial = tables.child()
    other = Descent(program, replace(truncation, tails=[tail]), trial)
    other.calibrate(descent.units)
    other.coins = tables.policy != "deterministic"
    other.restore(replace(best, price=descent.price))
    other.settle(FIRM)
    if trial.value <= tables.value + AS_GOOD * abs(tables.value):
        return trial.incumbent, tail
    return best, truncation.tails[-1]
