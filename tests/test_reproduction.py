"""Reproduction numbers against closed forms."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import dmptorch as dt

STAR = dt.Graph.from_networkx(nx.star_graph(3))


def measure(model, name, **options):
    return dt.reproduction(model, **options).loc[name, "estimate"]


@pytest.mark.parametrize(("alpha", "recovery"), [(0.3, 0.2), (1e-5, 1e-6), (0.01, 1e-9)])
def test_slow_recoveries_are_summed_to_the_end(alpha, recovery):
    model, ends = dt.SIR(STAR, alpha, recovery=recovery), alpha + recovery - alpha * recovery
    assert measure(model, "secondary_attack_rate") == pytest.approx(alpha / ends, rel=1e-7)
    assert measure(model, "generation_interval") == pytest.approx(1 / ends, rel=1e-7)


def test_the_sum_for_ever_equals_that_over_a_long_horizon():
    meetings = pd.DataFrame({"t": [0, 1, 1, 2, 4, 5, 5], "i": list("aabbcaa"), "j": list("bbccacb")})
    contacts = dt.read_contacts(meetings, step=1)
    relapsing = [
        dt.Infection("S", "E", by={"A": 0.5, "I": 1.0}),
        dt.Progression("E", {"A": 0.3, "I": 0.7}, chance=0.5),
        dt.Progression("A", "I", duration=[0.5, 0.5]),
        dt.Progression("I", {"A": 0.4, "E": 0.3, "R": 0.3}, chance=0.3),
    ]
    model = dt.Compartments(contacts.graph, 0.05, transitions=relapsing, contacts=contacts)
    np.testing.assert_allclose(dt.reproduction(model), dt.reproduction(model, horizon=2000), rtol=1e-6)


def test_unequal_cascades_are_averaged():
    x = np.random.default_rng(0).normal(size=50)
    effects = {"Intercept": -2.5, "x": 1.3}
    model = dt.IC(STAR, dt.Regression("x", cascades=pd.DataFrame({"x": x}), coefficients=effects))
    chance = -np.expm1(-np.exp(-2.5 + 1.3 * x))
    assert measure(model, "secondary_attack_rate") == pytest.approx(chance.mean())
    assert measure(model, "later_reproduction_number") == pytest.approx((chance**2).sum() / chance.sum())

    effects = {"Intercept": -2.5, "sd(cascade)": 1.3}
    model = dt.IC(STAR, dt.Regression("1", varying="cascade", coefficients=effects))
    right = integrate.quad(lambda z: -np.expm1(-np.exp(-2.5 + 1.3 * z)) * stats.norm.pdf(z), -9, 9)[0]
    assert measure(model, "secondary_attack_rate") == pytest.approx(right, rel=0.002)


@pytest.mark.slow
def test_a_recovery_that_is_hardly_known_gives_a_wide_interval():
    onsets = np.tile([0, np.nan, np.nan], (20, 1))
    onsets[:2, 1] = 4, 7
    table = pd.DataFrame({"home": np.arange(60) // 3, "day": onsets.ravel(), "end": 9})
    study = dt.read_households(table, "home", time="day", end="end")
    row = dt.reproduction(dt.fit(dt.SIR(study.graph, tied="all"), study.cascades)).loc["secondary_attack_rate"]
    assert row["lower"] < 2 / 40 < row["upper"]
    assert row["estimate"] < 0.3
