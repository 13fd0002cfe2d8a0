"""The method for a problem with one EVaR, as its objective or as a limit."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from riskmdp import clock
from riskmdp.evaluation.scoring import chain_of
from riskmdp.evaluation.tails import entropic_value_at_risk
from riskmdp.measures import EVaR
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.details import Details
from riskmdp.solvers.evar.relaxations import OverTables, Relaxations, entropic_method, entropic_problem, oracle_for
from riskmdp.solvers.evar.search import Subject
from riskmdp.solvers.markov.wording import nearness, no_table
from riskmdp.solvers.method import Answer, Method
from riskmdp.text import option

_COVERED = "The bound covers every aversion, and the worst case."
_FEW_ROWS = 100  # over all stages


@dataclass(frozen=True)
class AversionSearch(Method):
    """At each aversion an EVaR is an entropic criterion plus a constant, and the aversions are searched."""

    name = "aversion-search"
    shares_laws = True

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        tails = [term.measure for term in problem.terms if term.measure.is_tail]
        if not any(isinstance(measure, EVaR) for measure in tails):
            return "it is for EVaR"
        if len(tails) > 1 or problem.is_blend:
            return "it takes one EVaR without a weight, and no other tail measure or blend"
        if problem.horizon == "average":
            return "a long-run average has no total to take the tail of"
        subject = Subject.of(problem)
        if (subject.fades and not problem.constraints) or entropic_method(entropic_problem(subject, 1.0), policy):
            return None
        return f"no method covers this problem with an entropic criterion for the EVaR and the policy {policy!r}"

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        subject = Subject.of(problem)
        remembers = problem.constraints and entropic_method(entropic_problem(subject, 1.0), "history")
        answer = (_table if remembers and bracket.policy != "history" else _searched)(subject, bracket)
        with suppress(clock.OverdueError):
            return _with_aversion(subject, answer)
        return answer


def _searched(subject: Subject, bracket: Bracket) -> Answer:
    oracle = oracle_for(subject, bracket)
    oracle.search()
    if bracket.incumbent is None:
        assert isinstance(oracle, Relaxations)
        return _without_policy(oracle)
    still_open = f" The gap was still open after {oracle.splits} splits of the aversion's range."
    message = _COVERED + still_open * (not (bracket.closed or bracket.cut_short))
    answer: Answer = bracket.incumbent
    return replace(answer, bound=bracket.proved, message=message)


def _table(subject: Subject, bracket: Bracket) -> Answer:
    """Under constraints the optimum needs memory, so a look-up table is sought near the z of that optimum."""
    with_memory = Relaxations(subject, bracket.child("bounds", policy="history", time_limit=bracket.share(0.6)))
    with_memory.search()
    if bracket.bound < math.inf or with_memory.saw_infinity:
        Relaxations(subject, bracket).descend_from(with_memory.z)
    bracket.cut_short |= with_memory.bracket.cut_short and not bracket.closed
    if bracket.incumbent is None and with_memory.bracket.incumbent is None:
        return _without_policy(with_memory)
    tables = _among_tables(subject, bracket)
    if tables.incumbent is None:
        coins = bracket.child(policy="markov")
        if bracket.policy == "deterministic":
            Relaxations(subject, coins).descend_from(with_memory.z)
        message = no_table(tables, coins=coins.incumbent is not None, memory=True)
        return Answer(None, bracket.proved, message, markov_bound=tables.proved)
    hint = f" {nearness(tables)} A policy with memory may do better: try {option('policy', 'history')}."
    message = _COVERED + hint * (not tables.settles(bracket.bound))
    answer: Answer = tables.incumbent
    return replace(answer, bound=bracket.proved, message=message, markov_bound=tables.proved)


def _among_tables(subject: Subject, bracket: Bracket) -> Bracket:
    """Without coins, the search runs again on the bounds over tables. Each takes a proof, so it is for few rows."""
    problem, tables = subject.problem, bracket.child("policies")
    tables.incumbent, tables.value, tables.bound = bracket.incumbent, bracket.value, bracket.bound
    small = problem.reduction.process.rows * (problem.stages or math.inf) <= _FEW_ROWS
    affordable = subject.fades and (small or bracket.has_time_to_fill)
    if bracket.policy == "deterministic" and affordable and not tables.closed:
        OverTables(subject, tables).search()
    return tables


def _without_policy(oracle: Relaxations) -> Answer:
    if oracle.bracket.bound == math.inf and not oracle.saw_infinity:
        message = "No policy meets the limits at any aversion."
        return Answer(None, message=message, infeasible=True, nearest=oracle.nearest())
    return Answer(None, oracle.bracket.proved, "No aversion gave a policy.")


def _with_aversion(subject: Subject, answer: Answer) -> Answer:
    """With the aversion that the policy's EVaR amounts to. Without constraints, that is the policy's evaluation."""
    problem = subject.problem
    if (policy := answer.labelled(problem.reduction)) is None:
        return answer
    score, aversion = entropic_value_at_risk(problem, chain_of(problem, policy), subject.term)
    amounts = "its worst case" if aversion == math.inf else f"an aversion of {aversion:.4g}"
    return replace(
        answer,
        policy=policy,
        message=answer.message + f" The policy's EVaR amounts to {amounts}." * math.isfinite(score.value),
        scores=answer.scores or [score],
        details=Details(aversion=aversion),
    )
