"""The backup's quick kernels, against its formula in 60 digits."""

from decimal import MAX_EMAX, MIN_EMIN, Decimal, localcontext

import numpy as np
import pytest
from planners import seasons, shop

import riskmdp as rm
from riskmdp.arrays import offsets
from riskmdp.channels import Channel
from riskmdp.dp import backup
from riskmdp.model.process import Process, Sharing

STATES, LAWS, WIDTH = 6, 4, 5


@pytest.fixture(autouse=True)
def never_few(monkeypatch):
    """Models as small as these would not be given to the quick kernels."""
    monkeypatch.setattr(backup, "_FEW", 0)


def equivalent(values, chances, aversion):
    with localcontext(prec=60, Emax=MAX_EMAX, Emin=MIN_EMIN):
        values, chances, k = [*map(Decimal, values)], [*map(Decimal, chances)], Decimal(aversion)
        if not k:
            return float(sum(p * x for p, x in zip(chances, values, strict=True)) / sum(chances))
        top = max(values) if k > 0 else min(values)
        terms = (p * max(k * (x - top), Decimal(-9999)).exp() for p, x in zip(chances, values, strict=True))
        return float(top + (sum(terms) / sum(chances)).ln() / k)


@pytest.mark.parametrize("aversion", [0, 1e-13, -1e-13, 1e-3, 0.3, -0.3, 40, -40, 1e9])
@pytest.mark.parametrize("kind", ["sure", "few levels", "many levels", "penalties", "rare penalties"])
def test_each_choice_keeps_its_digits(aversion, kind, monkeypatch):
    monkeypatch.setattr(backup, "_MOST_LEVELS", 2 if kind == "many levels" else 64)
    for seed in range(6):
        random = np.random.default_rng(seed)
        chances, law = random.dirichlet(np.ones(WIDTH), LAWS), random.integers(LAWS, size=2 * STATES, dtype=np.int32)
        target = random.integers(STATES, size=(LAWS, WIDTH), dtype=np.int32)
        drawn = 1.0 + random.integers(5, size=(LAWS, 1 if kind == "sure" else WIDTH)) + np.zeros(WIDTH)
        sure, following = random.random(len(law)), random.random(STATES) * 10.0 ** (seed % 3)
        if kind.endswith("penalties"):
            drawn[0, 0], following[0], sure[0] = 1e20, 1e15, 1e300
        if kind == "rare penalties":
            chances[0, 0], chances[target == 0] = 1e-60, 1e-30
            chances /= chances.sum(axis=1, keepdims=True)
        process = Process(
            STATES,
            offsets(np.full(STATES, 2)),
            np.tile(np.arange(2, dtype=np.int32), STATES),
            offsets(np.full(LAWS, WIDTH)),
            target.ravel(),
            chances.ravel(),
            sharing=Sharing(law, np.zeros(1, np.int32), np.array([0, LAWS])),
        )
        step = backup.Backup(process, Channel(aversion, 1.0, drawn.ravel(), following, following, sure=sure))
        by_law = np.array([equivalent(drawn[x] + following[target[x]], chances[x], aversion) for x in range(LAWS)])
        expected = sure + by_law[law]
        assert step.action_values(0, following) == pytest.approx(expected, rel=1e-12)
        values, best = step.least(0, following)
        assert values == pytest.approx(expected.reshape(-1, 2).min(axis=1), rel=1e-12)
        assert step.choice_values(0, following, best) == pytest.approx(values, rel=1e-12)


@pytest.mark.parametrize("make", [shop, seasons])
@pytest.mark.parametrize("discount", [1, 0.7, 0])
def test_whole_recursions_agree_with_the_plain_formula(make, discount, monkeypatch):
    model, risk = rm.Model.from_dynamics(**make()), rm.Cost("cost").entropic(aversion=0.4)
    problem = rm.Problem(model, minimize=risk, horizon=4, discount=discount, initial=model.states[1])
    quick = rm.solve(problem)
    monkeypatch.setattr(backup, "_FEW", np.inf)
    assert rm.solve(problem).value == pytest.approx(quick.value, rel=1e-13)


@pytest.mark.parametrize("penalty", [1e20, 1.79e308])
@pytest.mark.parametrize(("aversion", "limited"), [(0, False), (0.5, False), (-0.5, False), (0, True)])
def test_a_trap_that_nobody_enters_moves_nothing(penalty, aversion, limited):
    def solved():
        model = rm.Model.from_dynamics(
            states={"at": ["home", "trap"]},
            actions={"go": ["in", "fast", "slow"]},
            noise={"luck": [0, 1]},
            decide=lambda at, go: {
                "at": np.where(go == "in", "trap", at),
                "cost": np.where((at == "trap") | (go == "in"), penalty, 1 + 2 * (go == "slow")),
                "wear": go == "fast",
            },
            probability=lambda: 0.5,
            step=lambda luck: {"cost": luck},
        )
        limits = [rm.Cost("wear").mean() <= 2.5] * limited
        risk = 3 * rm.Cost("cost").mean() if limited else rm.Cost("cost").entropic(aversion=aversion)
        return rm.solve(rm.Problem(model, minimize=risk, subject_to=limits, horizon=5, initial="home"))

    solution = solved()
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(37.5 if limited else 5 * equivalent([1, 2], [0.5, 0.5], aversion))
