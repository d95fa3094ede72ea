"""Tests whose sensitivity the model holds, against the same numbers given as fixed sensitivities."""

import copy
from argparse import ArgumentParser

import numpy as np
import pandas as pd
import pytest
import torch

import dmptorch as dt
from dmptorch.analysis.outbreak import Outbreaks
from dmptorch.cli import outbreak_flags, table_flags
from dmptorch.data.cascades import dataset_of
from dmptorch.data.observations.detection import row_of
from dmptorch.inference.components.exact import Blocks, Exact
from dmptorch.inference.components.particles import ParticleFilter
from dmptorch.inference.components.propagation import BeliefPropagation
from dmptorch.inference.components.reference.propagation import ReferencePropagation
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.engines.fused import PRECISE
from dmptorch.inference.posterior import Query
from dmptorch.kernels.automata.tally import ERROR, VALUE
from dmptorch.models.base import add_detection, aligned, detection_rows
from dmptorch.models.restriction import extended, restricted
from dmptorch.models.storage import pack_model, unpack_model

END, SOURCE, SPECIFICITY = 6, 0.15, 0.95
VALUES = {"faecal": 0.55, "swab": 0.85}
GRAPHS = {
    "tree": dt.Graph([[0, 1, 1, 2, 1], [1, 0, 2, 1, 3]]),
    "loops": dt.Graph([[0, 1, 1, 2, 2, 0, 2, 3, 3], [1, 0, 2, 1, 0, 2, 3, 2, 0]]),
}
PROCESSES = {"si": dt.SI, "sir": dt.SIR, "sis": dt.SIS, "seir": dt.SEIR, "threshold": dt.Threshold, "rumour": dt.Rumour}
FIRST = [
    (0, 0, "positive", "swab"),
    (0, 4, "negative", "faecal"),
    (1, 1, "negative", "swab"),
    (2, 2, "positive", "swab"),
    (2, 2, "negative", "faecal"),
    (3, 4, "positive", "swab"),
    (3, 4, "positive", "swab"),
    (3, 4, "negative", "swab"),
]
OTHER_KIND = [*FIRST[:-1], (3, 4, "negative", "faecal")]
LAST_STEP = [(1, 1, "positive", "faecal"), (1, 5, "negative", "swab")]
TESTS = pd.DataFrame(
    [(cascade, *row) for cascade, rows in enumerate((FIRST, OTHER_KIND, LAST_STEP)) for row in rows],
    columns=["cascade", "node", "time", "result", "kind"],
)


def plain(name, graph="tree"):
    return PROCESSES[name](GRAPHS[graph], 0.4, background=0.03)


def rows(kinds):
    return [row_of("sensitivity", kind) for kind in kinds]


def holding(model, values=VALUES):
    add_detection(model, rows(values))
    model.detection.assign(torch.tensor([values[kind] for kind in sorted(values)], dtype=torch.float64))
    return model


def learned(frame=TESTS, specificity=SPECIFICITY):
    return dt.Cascades.from_tests(frame, END, range(4), "learned", specificity)


def fixed(values=VALUES, specificity=SPECIFICITY):
    faecal, swab = (TESTS[TESTS["kind"] == kind] for kind in VALUES)
    seen = dt.Cascades.from_tests(faecal, END, range(4), values["faecal"], specificity)
    return seen.with_tests(swab, values["swab"], specificity)


def log_prob(model, seen, **options):
    return model.log_prob(seen, hidden_sources=SOURCE, **options)


def plan_of(model, seen):
    outbreaks = Outbreaks(model, aligned(model, seen), SOURCE, seed=0)
    return outbreaks.draft.components, outbreaks.dynamics


@pytest.mark.parametrize("specificity", [SPECIFICITY, 1.0])
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("name", ["si", "sir", "sis", "threshold", "rumour"])
def test_the_likelihood_and_the_posterior_equal_those_of_fixed_sensitivities(name, graph, specificity):
    ours = holding(plain(name, graph)), learned(TESTS, specificity)
    theirs = plain(name, graph), fixed(VALUES, specificity)
    torch.testing.assert_close(log_prob(*ours), log_prob(*theirs), atol=1e-10, rtol=0)
    found, expected = (dt.reconstruct(*each, 0, hidden_sources=SOURCE) for each in (ours, theirs))
    for part in ("states", "sources", "transmitted"):
        np.testing.assert_allclose(getattr(found, part), getattr(expected, part), atol=1e-10)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("name", ["si", "sir", "sis", "seir"])
def test_the_gradient_is_the_slope_in_the_fixed_sensitivities(name, graph):
    model, step = holding(plain(name, graph)), 1e-5
    log_prob(model, learned()).sum().backward()
    raw = model.detection.raw
    for kind, slope in zip(VALUES, (2 * raw.grad / raw.cos()).tolist(), strict=True):
        above, below = (
            log_prob(plain(name, graph), fixed(VALUES | {kind: VALUES[kind] + shift})).sum().item()
            for shift in (step, -step)
        )
        assert slope == pytest.approx((above - below) / (2 * step), rel=1e-6)


@pytest.mark.parametrize("engine", ["kernel", "reference"])
@pytest.mark.parametrize("name", ["si", "sir"])
def test_belief_propagation_counts_the_tests_of_final_states_too(name, engine):
    components, dynamics = plan_of(holding(plain(name)), learned())
    given = components, components.possible
    exact = Exact(Blocks.of(components), components.possible).infer(dynamics, Query())
    found = (BeliefPropagation(*given, PRECISE) if engine == "kernel" else ReferencePropagation(*given)).infer(
        dynamics, Query()
    )
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-10)
    for ours, theirs in zip(found.counts, exact.counts, strict=True):
        assert theirs[-2:].min() > 0
        torch.testing.assert_close(ours[-2:], theirs[-2:], atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", ["si", "sir", "sis"])
def test_sampled_counts_and_likelihoods_agree_with_the_exact_ones(name):
    components, dynamics = plan_of(holding(plain(name, "loops")), learned()[0])
    chosen = components.possible
    exact = Exact(Blocks.of(components), chosen).infer(dynamics, Query())
    found = PathSampler(components, chosen, chains=8).infer(dynamics, Query(key=np.uint64(0), sweeps=3000))
    torch.testing.assert_close(found.counts, exact.counts, atol=0.04, rtol=0.03)
    given = chosen, np.array([1e6]), 2000.0, 0.0, np.uint64(0), components.histories(0)
    (findings,) = ParticleFilter(components, components.hashes).estimate(dynamics, *given)
    assert findings[VALUE] == pytest.approx(exact.log_likelihood, abs=4 * findings[ERROR])


def test_they_go_with_stays_fixed_tests_states_and_couplings_by_cascade():
    stays = pd.DataFrame({"node": [2, 3], "enter": [2, 1], "leave": [4, 4]})
    others = pd.DataFrame({"cascade": 0, "node": [2, 1], "time": [2, 3], "result": ["positive", "S"]})
    alpha = torch.linspace(0.2, 0.6, 15, dtype=torch.float64).view(3, 5)
    ours, theirs = (
        log_prob(model, seen.with_tests(others, 0.7).with_stays(stays), alpha_by_cascade=alpha)
        for model, seen in ((holding(plain("sis"), VALUES | {"blood": 0.1}), learned()), (plain("sis"), fixed()))
    )
    torch.testing.assert_close(ours, theirs, atol=1e-10, rtol=0)


def test_tests_without_a_kind_share_one_sensitivity():
    model, seen = holding(plain("sir"), {"": 0.7}), learned(TESTS.drop(columns="kind"))
    assert dataset_of(seen).learned_rows == ["sensitivity"]
    assert "kind" not in seen.tests
    torch.testing.assert_close(log_prob(model, seen), log_prob(plain("sir"), fixed(dict.fromkeys(VALUES, 0.7))))


@pytest.mark.parametrize("name", ["si", "sis"])
def test_a_forecast_equals_that_of_fixed_sensitivities(name):
    found, expected = (
        dt.forecast(model, seen[0], 3, hidden_sources=SOURCE).to_frame()
        for model, seen in ((holding(plain(name)), learned()), (plain(name), fixed()))
    )
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("name", ["si", "sir", "sis", "threshold"])
def test_sensitivities_change_nothing_without_such_tests(name):
    model, other, initial = holding(plain(name)), plain(name), torch.eye(4, dtype=torch.float64)
    torch.testing.assert_close(model(initial, END), other(initial, END))
    seen, expected = (dt.simulate(each, 20, horizon=END, seed=0) for each in (model, other))
    pd.testing.assert_frame_equal(seen.to_frame(), expected.to_frame())
    torch.testing.assert_close(model.log_prob(seen), other.log_prob(seen))


@pytest.mark.parametrize(
    "use",
    [log_prob, lambda model, seen: dt.reconstruct(model, seen, 0), lambda model, seen: dt.forecast(model, seen, 2)],
)
def test_a_model_must_hold_each_learned_kind(use):
    with pytest.raises(dt.InputError, match=r"'sensitivity\[faecal\]' to be learned.*no such value; fit it"):
        use(plain("si"), learned()[0])
    with pytest.raises(dt.InputError, match=r"'sensitivity\[swab\]'.*only 'sensitivity\[faecal\]'"):
        use(holding(plain("sis"), {"faecal": 0.5}), learned()[0])


def test_adding_kinds_keeps_the_values_that_are_there():
    model = plain("si").float()
    add_detection(model, ())
    assert model.detection is None
    add_detection(holding(model), rows(["swab", "blood"]))
    assert list(detection_rows(model)) == rows(["blood", "faecal", "swab"])
    torch.testing.assert_close(model.detection(), torch.tensor([0.8, 0.55, 0.85]))


@pytest.mark.parametrize("values", [VALUES, {"": 0.6}])
@pytest.mark.parametrize("name", ["si", "sis"])
def test_the_sensitivities_go_wherever_the_model_goes(name, values):
    model, everyone = holding(plain(name), values), np.ones(4, dtype=bool)
    fresh, stale = plain(name), holding(plain(name), {"blood": 0.1, "swab": 0.2})
    for each in (fresh, stale):
        each.load_state_dict(model.state_dict())
    part = restricted(model, everyone)
    copies = unpack_model(pack_model(model)), copy.deepcopy(model).float(), part, extended(part, model, everyone)
    for each in (fresh, stale, *copies):
        assert list(detection_rows(each)) == rows(values)
        assert each.detection().tolist() == pytest.approx(list(values.values()))


def test_only_learned_kinds_are_a_part_of_the_content():
    def content(frame, sensitivity):
        tests = dataset_of(dt.Cascades.from_tests(frame, END, range(4), sensitivity)).tests
        return [np.asarray(part).tobytes() for part in tests.content]

    assert content(TESTS, 0.9) == content(TESTS.drop(columns="kind"), 0.9) == content(TESTS.assign(kind=None), 0.9)
    assert len(content(TESTS, 0.9)) == 6
    assert content(TESTS, "learned") != content(TESTS.assign(kind=TESTS["kind"].to_numpy()[::-1]), "learned")


def test_kinds_come_back_and_a_named_state_needs_none():
    frame = pd.concat([TESTS, pd.DataFrame([(2, 0, 1, "S", "")], columns=TESTS.columns)], ignore_index=True)
    assert learned(frame).tests["kind"].tolist() == frame["kind"].tolist()
    assert dataset_of(learned(frame)).learned_rows == rows(VALUES)
    assert dataset_of(fixed()).learned_rows == []


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (None, "row 3: kind is blank; name the kind"),
        (" ", "row 3: kind is ' '; name the kind"),
        ("Swab", "row 3: kind is 'Swab'; it differs from 'swab' only in case or spaces"),
        ("swab ", "row 3: kind is 'swab '; it differs from 'swab'"),
    ],
)
def test_a_doubtful_kind_is_refused(kind, message):
    with pytest.raises(dt.InputError, match=message):
        learned(TESTS.assign(kind=TESTS["kind"].mask(TESTS.index == 3, kind)))


def test_further_learned_tests_must_agree_with_the_earlier_ones():
    unnamed = TESTS.drop(columns="kind")
    for first, second, message in (
        (TESTS, unnamed, "no column 'kind'.*'faecal', 'swab'"),
        (unnamed, TESTS, "row 0: kind is 'swab'; the earlier tests .* have no kind"),
        (TESTS, TESTS.assign(kind="SWAB"), "differs from 'swab'"),
    ):
        with pytest.raises(dt.InputError, match=message):
            learned(first).with_tests(second, "learned")
    with pytest.raises(dt.InputError, match="sensitivity is 'learn'; give a number from 0 to 1, or 'learned'"):
        learned().with_tests(TESTS, "learn")
    with pytest.raises(dt.InputError, match="specificity is 0"):
        learned(TESTS, 0)


def test_the_flag_takes_learned_and_the_file_keeps_its_kinds(tmp_path):
    TESTS.to_csv(tmp_path / "tests.csv", index=False)
    parser = ArgumentParser()
    outbreak_flags.add_observations(parser)
    table_flags.add(parser)
    parser.set_defaults(horizon=None, start=None, step=None)
    options = parser.parse_args(["--tests", str(tmp_path / "tests.csv"), "--sensitivity", "learned"])
    assert dataset_of(outbreak_flags.tested_only(options)).learned_rows == rows(VALUES)


def test_commands_use_the_sensitivity_that_a_saved_fit_learned(command):
    graph = dt.Graph.from_edges([("a", "b")])
    tests = dt.simulate(dt.SIS(graph, 0.4, recovery=0.2), 40, 8, sources="one").draw_tests(0.8, sensitivity=0.7)
    tests.to_csv("tests.csv", index=False)
    pd.DataFrame(graph.edges).to_csv("links.csv", header=["source", "target"], index=False)
    command("fit --tests tests.csv --graph links.csv --model sis --tied-by all --sensitivity learned --save fit.pt")
    assert {"alpha", "sensitivity"} <= set(dt.load("fit.pt").coefficients().index)
    by_default, learned, perfect = (
        command(f"reconstruct fit.pt --tests tests.csv --cascade 0 {flag} --states-out states.csv")
        and pd.read_csv("states.csv")
        for flag in ("", "--sensitivity learned", "--sensitivity 1")
    )
    assert by_default.equals(learned)
    assert not by_default.equals(perfect)
