"""The likelihood of a household, given how it entered the study, against the frequencies in simulated studies."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import dmptorch as dt
from dmptorch.analysis.outbreak import Outbreaks
from dmptorch.data.cascades import dataset_of
from dmptorch.inference.components.exact import Blocks, Exact
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.posterior import Query
from dmptorch.models.base import aligned

HOME, FOLLOWED, HOMES, LONG = dt.Graph.from_networkx(nx.complete_graph(3)), 4, 200_000, 30
PERIODS = {"latent": [0.6, 0.4], "infectious": [0.3, 0.7]}
PROCESSES = {
    "sir": lambda graph, alpha=0.3, **more: dt.SIR(graph, alpha, "all", recovery=0.5, **more),
    "seir": lambda graph, alpha=0.3, **more: dt.SEIR(graph, alpha, "all", **PERIODS, **more),
}


def recorded_days(model, rng, delay=(1.0,), chance=1.0, onsets=False):
    """Of homes with one introduction at a random member; infinite if there is no record."""
    drawn = dt.simulate(model, HOMES, LONG, sources="one", seed=1)
    times = drawn.to_times().numpy()
    if onsets:
        times = np.full_like(times, LONG)
        entries = dataset_of(drawn).onsets
        times[entries.cascade, entries.node] = entries.first
    days = times + rng.choice(len(delay), times.shape, p=delay)
    return np.where((times < LONG) & (rng.random(times.shape) < chance), days, np.inf)


def frequencies(days, weights):
    """The distinct records on the clock of the first, and their shares."""
    days, weights = days[is_seen := np.isfinite(days).any(axis=1)], weights[is_seen]
    records, code = np.unique(np.minimum(days - days.min(axis=1, keepdims=True), FOLLOWED), axis=0, return_inverse=True)
    return records, np.bincount(code.ravel(), weights) / weights.sum()


def study_of(records, **options):
    time = np.where(records < FOLLOWED, records, np.nan).ravel()
    table = pd.DataFrame({"home": np.arange(len(time)) // 3, "time": time, "end": FOLLOWED - 1})
    return dt.read_households(table, "home", **options)


def chances(name, records, observe, **options):
    studies = (study_of(record[None], **options) for record in records)
    return np.array([PROCESSES[name](each.graph).log_prob(observe(each.cascades)).exp().item() for each in studies])


@pytest.mark.parametrize(
    ("name", "delay", "chance", "onsets"),
    [("sir", [0.3, 0.3, 0.4], 1.0, False), ("seir", [0.5, 0.5], 0.6, False), ("seir", [0.5, 0.5], 0.7, True)],
)
def test_a_first_report_comes_an_unknown_time_after_the_introduction(name, delay, chance, onsets):
    days = recorded_days(PROCESSES[name](HOME), np.random.default_rng(0), delay, chance, onsets)
    records, shares = frequencies(days, np.ones(HOMES))

    def observe(seen):
        return (seen.assume_onsets("I") if onsets else seen).assume_reporting(delay, chance)

    np.testing.assert_array_less(np.abs(chances(name, records, observe) - shares), 4 * np.sqrt(shares / HOMES) + 2e-4)


def test_any_case_enrols_larger_outbreaks_more_often():
    days = recorded_days(PROCESSES["sir"](HOME), np.random.default_rng(0))
    days = days[days[:, 0] == 0]
    records, shares = frequencies(days, (days < FOLLOWED).sum(axis=1))
    found = chances("sir", records, lambda seen: seen, enrolment="any-case")
    assert found.sum() == pytest.approx(1)
    np.testing.assert_array_less(np.abs(found - shares), 5 * np.sqrt(shares / len(days)))


def test_a_member_of_unknown_status_enrols_nobody_and_may_have_been_the_first_case():
    days = recorded_days(PROCESSES["sir"](HOME), np.random.default_rng(0))[:, :2]
    since_first = days - days.min(axis=1, keepdims=True, initial=LONG)
    records, shares = frequencies(days, (since_first < FOLLOWED).sum(axis=1))
    found = []
    for record in records:
        time = [*np.where(record < FOLLOWED, record, np.nan), np.nan]
        table = pd.DataFrame(
            {"home": 0, "time": time, "infected": [*(record < FOLLOWED) * 1, None], "end": FOLLOWED - 1}
        )
        study = dt.read_households(table, "home", enrolment="any-case")
        found.append(PROCESSES["sir"](study.graph).log_prob(study.cascades).exp().item())
    np.testing.assert_allclose(found, shares, rtol=0.1)


def test_a_shorter_horizon_leaves_out_the_homes_that_were_enrolled_after_it():
    table = pd.DataFrame(
        {"home": [0, 0, 1, 1, 2, 2], "time": [0, 1, 0, 5, 0, 5], "index": [0, 1, 0, 1, 1, 0], "end": 9}
    )
    assert dt.read_households(table, "home", horizon=3).people["home"].unique().tolist() == [0, 2]
    with pytest.raises(dt.InputError, match="may have enrolled its group"):
        dt.read_households(table.drop(columns="index"), "home", horizon=3, enrolment="any-case")
    for shorten in (lambda seen: seen.truncate(3), lambda seen: seen.snapshots([0, 2])):
        with pytest.raises(dt.InputError, match="2 cases would be cut off"):
            shorten(dt.read_households(table, "home").cascades)


@pytest.mark.parametrize("enrolment", ["first-report", "any-case"])
def test_the_gradient_allows_for_the_enrolment(enrolment):
    study = study_of(np.array([[0, 2, 4], [4, 0, 4], [0, 2, 4], [0, 0, 3]]), enrolment=enrolment)
    seen, model = study.cascades.assume_reporting([0.5, 0.5], 0.7), PROCESSES["sir"](study.graph)
    alpha = torch.linspace(0.1, 0.4, study.graph.num_edges, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda alpha: model.log_prob(seen, alpha=alpha), [alpha], fast_mode=True)
    model.log_prob(seen).sum().backward()
    shared, model.couplings.raw.grad = model.couplings.raw.grad, None
    model.log_prob(seen, alpha=model.alpha).sum().backward()  # now no two homes count as alike
    torch.testing.assert_close(model.couplings.raw.grad, shared)


def test_homes_are_solved_once_only_if_they_are_alike():
    rng = np.random.default_rng(0)
    study = study_of(rng.permuted(np.c_[np.zeros(80), rng.choice([1, 3, 4], (80, 2))], axis=1))
    people = study.people.assign(child=rng.integers(2, size=240), weak=rng.integers(2, size=240))
    couplings = dt.Regression("source_child", nodes=people, coefficients={"Intercept": -2.0, "source_child": 0.7})
    scaled = dt.Regression("weak", nodes=people, coefficients={"weak": 0.5})
    model, seen = dt.SIR(study.graph, couplings, susceptibility=scaled), study.cascades.assume_reporting(chance=0.7)
    values = model.log_prob(seen), model.log_prob(seen, alpha=model.alpha)
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(value.sum(), list(model.parameters())) for value in values))


@pytest.mark.parametrize(
    ("columns", "design"),
    [
        ({}, "first-report"),
        ({"index": [1, 0, 0]}, "first-case"),
        ({"index": [0, 1, 0]}, "any-case"),
        ({"start": 0}, None),
    ],
)
def test_the_table_tells_the_design(columns, design):
    study = dt.read_households(pd.DataFrame({"home": 1, "time": [3, 5, None], **columns}), "home", horizon=8)
    assert dataset_of(study.cascades).enrolment == design
    assert sum("enrolled through" in note for note in study.notes) == bool(design)
    assert study.cascades.to_times().tolist() == [[0, 2, 8] if design else [3, 5, 8]]


def test_a_stray_early_case_does_not_change_the_design_in_silence():
    table = pd.DataFrame({"home": np.arange(200) // 2, "time": [1, 3] * 99 + [1, 0], "index": [1, 0] * 100})
    with pytest.raises(dt.InputError, match=r"row 199.*in 1 groups, and about 50 are expected.*enrolment="):
        dt.read_households(table, "home")
    with pytest.raises(dt.InputError, match="before the index case"):
        dt.read_households(table, "home", enrolment="first-case")
    assert dataset_of(dt.read_households(table, "home", enrolment="first-report").cascades).enrolment == "first-report"
    with pytest.raises(dt.InputError, match="are a cohort"):
        dt.read_households(table.assign(start=0), "home", enrolment="any-case")


def test_a_horizon_follows_nobody_past_a_list_that_was_taken_early():
    rng = np.random.default_rng(0)
    first = np.floor(30 - rng.exponential(5, 1000)).clip(0)
    second = first + rng.geometric(0.1, 1000)
    time = np.c_[first, np.where(second < 30, second, np.nan)].ravel()
    study = dt.read_households(pd.DataFrame({"home": np.arange(2000) // 2, "time": time}), "home", horizon=14)
    assert dt.fit(dt.SI(study.graph, tied="all"), study.cascades).alpha[0] == pytest.approx(0.1, abs=0.015)


def test_several_cascades_for_each_group_are_refused_with_a_background():
    graph = dt.Graph.from_networkx(nx.disjoint_union_all([nx.complete_graph(2)] * 5))
    rows = pd.DataFrame({"cascade": np.arange(30) // 2, "node": np.arange(30) % 10, "time": [0, 2] * 15})
    with pytest.raises(dt.InputError, match="everyone as at risk"):
        dt.fit(dt.SI(graph, tied="all", background=0.01), dt.Cascades.from_frame(rows, horizon=5))


@pytest.mark.slow
def test_chains_allow_for_the_enrolment():
    days = recorded_days(PROCESSES["sir"](HOME), np.random.default_rng(0), [0.5, 0.5], 0.7)[:300]
    days = days[np.isfinite(days).any(axis=1)]
    study = study_of(np.minimum(days - days.min(axis=1, keepdims=True), FOLLOWED))
    seen, model = study.cascades.assume_reporting([0.5, 0.5], 0.7), PROCESSES["sir"](study.graph)
    grid = np.linspace(0.15, 0.5, 36)
    density = np.array([PROCESSES["sir"](study.graph, alpha).log_prob(seen).item() for alpha in grid])
    density = np.exp(density - density.max()) / np.sqrt(grid * (1 - grid))
    mean = np.average(grid, weights=density)
    spread = np.average((grid - mean) ** 2, weights=density) ** 0.5
    result = dt.fit(model, seen, dt.EM(draws=400), priors={"recovery": 0.5})
    row = result.coefficients().loc["alpha"]
    assert result.chains is not None
    assert row["estimate"] == pytest.approx(mean, abs=0.2 * spread)
    assert row["stderr"] == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("name", PROCESSES)
def test_sampled_histories_change_who_brought_the_infection_home(name):
    study = study_of(np.array([[0, 1, 4], [0, 0, 3]]))
    model, seen = PROCESSES[name](study.graph), study.cascades.assume_reporting([0.3, 0.3, 0.4], 0.6)
    outbreaks = Outbreaks(model, aligned(model, seen), None, seed=0)
    components, dynamics = outbreaks.draft.components, outbreaks.dynamics
    exact = Exact(Blocks.of(components), components.possible).infer(dynamics, Query())
    query = Query(key=np.uint64(0), sweeps=20_000, blocks=False)
    found = PathSampler(components, components.possible).infer(dynamics, query)
    torch.testing.assert_close(found.counts, exact.counts, atol=0.05, rtol=0.05)


def test_a_calendar_need_not_reach_past_the_present_for_a_member_of_unknown_status():
    table = pd.DataFrame(
        {"home": [1, 1, 2, 2, 2], "time": [0, 2, 8, None, None], "infected": [1, 1, 1, 0, None], "end": [9, 9, 9, 9, 9]}
    )
    study = dt.read_households(table, "home")
    in_calendar = dt.Regression("step", steps=range(10), coefficients={"Intercept": -3.0, "step": 0.1})
    assert dt.SI(study.graph, 0.2, background=in_calendar).log_prob(study.cascades).isfinite().all()
