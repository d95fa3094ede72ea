import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT
from scipy import optimize, special

import dmptorch as dt

GRAPH = dt.Graph.from_networkx(nx.connected_watts_strogatz_graph(12, 4, 0.3, seed=0))
SOURCE, TARGET = GRAPH.edge_index.numpy()
NODES = pd.DataFrame({"old": np.arange(12) % 2, "age": np.linspace(20, 80, 12), "town": list("abc") * 4})
TRUTH = {"Intercept": -2.5, "target_old": 0.6, "source_age": 0.01}
FORMULA = "target_old + source_age"
DESIGN = np.stack([np.ones(len(SOURCE)), NODES["old"][TARGET], NODES["age"][SOURCE]], axis=1)
LINKS = {"cloglog": lambda x: -np.expm1(-np.exp(x)), "logit": special.expit, "identity": lambda x: x}
ML = dt.EM(prior=None)


def model(process=dt.SI, formula=FORMULA, coefficients=None, graph=GRAPH, **options):
    own = {name: options.pop(name) for name in ("link", "varying", "cascades", "edges") if name in options}
    nodes = options.pop("nodes", NODES)
    return process(graph, dt.Regression(formula, nodes=nodes, coefficients=coefficients, **own), **options)


def cascades(count=300, **options):
    return dt.simulate(model(coefficients=options.pop("coefficients", TRUTH), **options), count, 6, sources="one")


def plain_log_likelihood(times, alpha, background=0.0):
    """`[M]`, of complete SI cascades. `alpha` broadcasts to `[M, E]`, and `background` to `[M, N, steps from 1]`."""
    total, horizon = np.zeros(len(times)), 6
    background = np.broadcast_to(background, (*times.shape, horizon - 1))
    for step in range(1, horizon):
        sent = (times[:, SOURCE] < step) * np.log1p(-alpha)
        escape = sent @ (TARGET[:, None] == np.arange(12)) + np.log1p(-background[..., step - 1])
        struck = np.log(-np.expm1(np.where(times == step, escape, -np.inf)))
        total += (struck + escape * (times > step)).sum(axis=1)
    return total


def peak_and_errors(log_likelihood, start):
    scale = np.maximum(np.abs(start), 1e-3) / 10
    found = optimize.minimize(lambda x: -log_likelihood(x * scale), start / scale, method="Nelder-Mead", tol=1e-6).x
    steps = 1e-2 * np.eye(len(start))
    signs = list(itertools.product((1, -1), repeat=2))
    hessian = [
        [sum(s * t * log_likelihood((found + s * a + t * b) * scale) for s, t in signs) / 4e-4 for a in steps]
        for b in steps
    ]
    return found * scale, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))) * scale


def assert_agrees(table, peak, errors):
    np.testing.assert_allclose((table["estimate"] - peak) / errors, 0, atol=0.02)
    np.testing.assert_allclose(table["stderr"], errors, rtol=0.02)


def assert_covers(result, truth, level=0.999):
    table = result.coefficients(level).loc[list(truth)]
    assert (table["lower"] < pd.Series(truth)).all(), table
    assert (table["upper"] > pd.Series(truth)).all(), table


@pytest.mark.parametrize("link", LINKS)
def test_maximum_likelihood_and_its_errors_are_those_of_a_plain_likelihood(link):
    truth = dict(zip(TRUTH, [0.05, 0.08, 0.001], strict=True)) if link == "identity" else TRUTH
    seen = cascades(link=link, coefficients=truth)
    times = seen.to_times().numpy()
    expected = peak_and_errors(
        lambda weight: plain_log_likelihood(times, LINKS[link](DESIGN @ weight)).sum(), np.array([*truth.values()])
    )
    table = dt.fit(model(link=link), seen, ML).coefficients()
    assert_agrees(table, *expected)
    ratios = {"cloglog": ["hazard_ratio"], "logit": ["odds_ratio"], "identity": []}[link]
    assert list(table)[4:5] == ratios
    for column in ratios:
        np.testing.assert_allclose(
            table[[column, "ratio_lower"]], np.exp(table[["estimate", "lower"]].to_numpy()) * [[np.nan], [1], [1]]
        )


def test_covariates_of_cascades_and_of_the_calendar_agree_with_a_plain_likelihood():
    rng = np.random.default_rng(0)
    dose, start = rng.random(200), rng.integers(10, size=200)

    def build(couplings=None, outside=None):
        background = dt.Regression("step + old", nodes=NODES, steps=range(15), coefficients=outside)
        return model(
            formula="dose", cascades=pd.DataFrame({"dose": dose}), coefficients=couplings, background=background
        )

    truth = build({"Intercept": -2.5, "dose": 1.0}, {"Intercept": -4.0, "step": 0.1, "old": 0.5})
    seen = dt.simulate(truth, 200, 6, sources="one", start=start)
    times, calendar = seen.to_times().numpy(), start[:, None, None] + np.arange(1, 6)

    def plain(w):
        background = LINKS["cloglog"](w[2] + w[3] * calendar + w[4] * NODES["old"].to_numpy()[:, None])
        return plain_log_likelihood(times, LINKS["cloglog"](w[0] + w[1] * dose[:, None]), background)

    values = np.array([-2.5, 1.0, -4.0, 0.1, 0.5])
    np.testing.assert_allclose(truth.log_prob(seen).detach(), plain(values))
    table = dt.fit(build(), seen, ML).coefficients()
    assert list(table.index) == ["Intercept", "dose", "background[Intercept]", "background[step]", "background[old]"]
    assert_agrees(table, *peak_and_errors(lambda w: plain(w).sum(), table["estimate"].to_numpy()))
    assert_covers(dt.fit(build(), seen), dict(zip(table.index, values, strict=True)))

    hidden, summed = seen[:5].hide([3]), []
    times, dose, calendar = times[:5].copy(), dose[:5], calendar[:5]
    for time in range(1, 7):
        times[:, 3] = time
        summed.append(plain(values))
    is_caused = (seen[:5].to_times()[:, 3] > 0).numpy()
    found = truth.log_prob(hidden, hidden_sources=False).detach().numpy()
    np.testing.assert_allclose(found[is_caused], special.logsumexp(summed, axis=0)[is_caused], atol=1e-8)


def test_the_effect_of_each_cascade_is_integrated_out():
    truth = model(varying="cascade", coefficients=TRUTH | {"sd(cascade)": 0.8})
    seen = dt.simulate(truth, 20, 6, sources="one")
    effects, times = np.linspace(-5, 5, 401), seen.to_times().numpy()
    grid = [
        plain_log_likelihood(times, LINKS["cloglog"](DESIGN @ [*TRUTH.values()] + u).clip(max=1 - 1e-13))
        for u in effects
    ]
    expected = special.logsumexp(grid + special.log_softmax(-(effects**2) / 1.28)[:, None], axis=0)
    np.testing.assert_allclose(truth.log_prob(seen).detach(), expected, atol=2e-3)


def test_with_hidden_nodes_the_optimum_and_the_chains_agree_with_the_likelihood():
    seen = cascades(400).hide([2, 7])
    fitted = model()

    @torch.no_grad()
    def log_likelihood(weight):
        fitted.couplings.weight.copy_(torch.from_numpy(weight))
        return float(fitted.log_prob(seen, hidden_sources=0.05).sum())

    exact = dt.fit(model(), seen, ML, hidden_sources=0.05).coefficients()
    for k, (estimate, stderr) in enumerate(exact[["estimate", "stderr"]].to_numpy()):
        step = 0.01 * stderr * np.eye(3)[k]
        rises = [log_likelihood(exact["estimate"].to_numpy() + side * step) for side in (-1, 1)]
        assert abs(rises[1] - rises[0]) < 1e-3, estimate
    sampled = dt.fit(model(), seen, dt.EM(draws=150), hidden_sources=0.05).coefficients()
    np.testing.assert_allclose((sampled["estimate"] - exact["estimate"]) / exact["stderr"], 0, atol=0.3)
    np.testing.assert_allclose(sampled["stderr"], exact["stderr"], rtol=0.2)


@pytest.mark.parametrize(
    ("process", "options"),
    [
        (dt.IC, {}),
        pytest.param(dt.SIR, {"recovery": 0.3}, marks=pytest.mark.slow),
        pytest.param(dt.DelayedSI, {"profile": [0.5, 1.5]}, marks=pytest.mark.slow),
        pytest.param(dt.ContinuousSIR, {}, marks=pytest.mark.slow),
    ],
)
def test_every_process_takes_a_regression(process, options):
    seen = cascades(process=process, **options).without_recoveries()
    assert_covers(dt.fit(model(process, **options), seen, dt.EM(draws=30)), TRUTH)


def test_the_answer_does_not_depend_on_the_units_of_a_covariate_or_of_time():
    times = cascades(process=dt.ContinuousSI).to_times()
    tables = [
        dt.fit(
            model(dt.ContinuousSI, nodes=NODES.assign(age=NODES["age"] * unit + shift)),
            dt.Cascades.from_times(times * unit, 6 * unit, continuous=True),
        ).coefficients()
        for unit, shift in ((1.0, 0), (1e6, 1e9))
    ]
    np.testing.assert_allclose(tables[0].iloc[1:, :4], tables[1].iloc[1:, :4].to_numpy() * [[1], [1e6]], rtol=0.01)


@pytest.mark.slow
def test_edges_vary_around_the_regression_and_a_lone_strong_one_stands_out():
    alpha = LINKS["cloglog"](DESIGN @ [*TRUTH.values()] - 1 + 2.5 * (np.arange(len(SOURCE)) == 5))
    seen = dt.simulate(dt.SI(GRAPH, alpha), 1000, 6, sources="one")
    result = dt.fit(model(varying="edge"), seen, dt.EM(draws=40))
    lower, upper = (end.numpy() for end in result.interval(0.99))
    assert lower[5] < alpha[5] < upper[5]
    assert ((lower < alpha) & (alpha < upper)).mean() > 0.9
    assert result.coefficients().loc["sd(edge)", "upper"] < 0.35
    effects = result.effects()
    assert effects["level"][effects["estimate"].idxmax()] == GRAPH.edges[5]


@pytest.mark.slow
def test_popularity_is_not_taken_for_contagion():
    outside = {"Intercept": -3.5, "sd(cascade)": 1.0}
    seen = dt.simulate(dt.SI(GRAPH, 0.0, background=dt.Regression(varying="cascade", coefficients=outside)), 300, 8)
    naive = dt.fit(model(formula="1", background=0.01), seen)
    aware = dt.fit(model(formula="1", background=dt.Regression(varying="cascade")), seen, dt.EM(draws=40))
    assert aware.interval()[1].max() < 0.01 < naive.interval()[0].min()
    assert_covers(aware, {f"background[{name}]": value for name, value in outside.items()})


@pytest.mark.slow
def test_intervals_cover_with_few_events():
    covered = []
    for seed in range(40):
        seen = dt.simulate(model(coefficients=TRUTH), 40, 6, sources="one", seed=seed)
        table = dt.fit(model(), seen).coefficients(0.9)
        covered.append((table["lower"] < pd.Series(TRUTH)) & (pd.Series(TRUTH) < table["upper"]))
    assert 0.82 <= np.mean(covered) <= 0.97


def test_a_category_without_events_is_named_and_gets_a_wide_interval():
    seen = dt.simulate(dt.SI(GRAPH, 0.2 * (NODES["town"][TARGET] != "b").to_numpy()), 100, 6, sources="one")
    with pytest.warns(dt.FitWarning, match=r"no transmission is seen or inferred where 'target_town\[T.b\]' is 1"):
        row = dt.fit(model(formula="target_town"), seen, dt.EM(draws=50)).coefficients().loc["target_town[T.b]"]
    assert row["ratio_lower"] < 1e-3 < row["ratio_upper"] < 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "target_agee"}, "no column 'target_agee'.*did you mean 'target_age'"),
        ({"formula": "age"}, "write 'source_age' for the sender's"),
        ({"nodes": NODES.drop(index=4)}, "node 4 has no row in nodes"),
        ({"nodes": NODES.assign(age=NODES["age"].mask(NODES.index == 7))}, "'age' is blank in the row 7 of nodes"),
        ({"formula": "target_old + I(1 - target_old)"}, "collinear: 'I.1 - target_old.' is a combination of"),
        ({"nodes": NODES.assign(age=[*map(str, range(11)), "1o"])}, "numbers as text, such as '1o' in the row 11"),
        ({"formula": "np.log(target_old)"}, "is -inf where target_old is 0"),
        ({"formula": "w", "edges": pd.DataFrame({"source": [0], "target": [1], "w": [1]})}, "has no row in edges"),
        ({"nodes": NODES.assign(id=NODES.index[::-1])}, "both the index of nodes and its column 'id'"),
        ({"formula": "I((target_age > 30) + (target_age > 60))"}, "mixes logic and arithmetic"),
        ({"formula": "I(~target_old)"}, "mixes logic and arithmetic"),
        ({"formula": "y ~ target_old"}, "give the covariates alone"),
    ],
)
def test_bad_tables_and_formulas_are_explained(options, message):
    with pytest.raises(dt.InputError, match=message):
        model(**options)


@pytest.mark.parametrize(
    "code",
    [
        "I(open('ran', 'w'))",
        "{__import__('os').mkdir('ran')}",
        "I(target_age.to_csv('ran'))",
        "I(np.save('ran', target_age))",
        "C(target_old, (lambda: open('ran', 'w'))())",
        "I([open('ran', 'w') for x in target_age])",
        "I(f\"{open('ran', 'w')}\")",
        "I(9 ** 9 ** 9)",
    ],
)
def test_a_formula_runs_no_code(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dt.InputError, match="the formula"):
        model(formula=code)
    assert not list(tmp_path.iterdir())


def test_arithmetic_on_booleans_and_large_integers_is_that_of_numbers():
    nodes = NODES.assign(a=NODES.index > 3, b=NODES.index > 7, people=NODES.index * 10**7)
    terms = {"I(target_a + target_b)": 0.1, "I(target_people ** 3 / 1e+24)": 0.01}
    alpha = model(formula=" + ".join(["0", *terms]), nodes=nodes, link="identity", coefficients=terms).alpha
    np.testing.assert_allclose(alpha.detach(), 0.1 * (TARGET > 3) + 0.1 * (TARGET > 7) + 0.01 * (TARGET / 10) ** 3)


def test_a_step_takes_the_row_that_covers_most_of_it_and_a_finer_calendar_is_refused():
    events = pd.DataFrame({"cascade": 0, "node": [0, 1], "time": ["2024-01-01 20:00", "2024-01-03 22:00"]})
    seen = dt.Cascades.from_frame(events, step="1d", start="2024-01-01 20:00")

    def background(days):
        regression = dt.Regression("step", steps=days, link="identity", coefficients={"Intercept": 0.1, "step": 0.1})
        return dt.SI(GRAPH, background=regression).for_cascade(seen).background

    assert background(pd.date_range("2024-01-01", periods=5))[0].tolist() == pytest.approx([0.3, 0.4])
    with pytest.raises(dt.InputError, match="2 rows for each step"):
        background(pd.date_range("2024-01-01", periods=10, freq="12h"))


def test_cascades_that_the_background_began_do_not_make_unreported_nodes_sources():
    pair = dt.SI(dt.Graph.from_edges([(0, 1)]), 0.5, background=0.1)
    seen = dt.Cascades.from_times([[0, 2], [1, 2]], 2).assume_reporting(chance=0.8)
    assert pair.log_prob(seen).exp().tolist() == pytest.approx([1 - 0.8 * 0.55, 0.08 * 0.92])


def test_what_cannot_fit_a_regression_says_so():
    seen, doses = cascades(10), pd.DataFrame({"d": np.arange(20) % 2})
    for call, message in [
        (lambda: dt.fit(model(varying="edge"), seen, "dmp"), "cannot fit random effects"),
        (lambda: dt.fit(model(), seen, dt.EM(prior=dt.Prior(0.1, 5))), "a regression has coefficients"),
        (lambda: dt.fit(model(formula="d", cascades=doses), dt.collate([seen, seen])), "2 cascades are named"),
        (lambda: dt.fit(model(), seen, "mle", bootstrap=5), "cascades number only 10"),
    ]:
        with pytest.raises(dt.InputError, match=message):
            call()


def test_another_method_gives_coefficients_with_a_bootstrap():
    assert_covers(dt.fit(model(), cascades(), "mle", bootstrap=8), TRUTH, 0.9999)


def test_a_saved_fit_keeps_its_table_and_never_evaluates_its_formula(tmp_path):
    result = dt.fit(model(background=dt.Regression("old", nodes=NODES)), cascades(background=0.02))
    result.save(tmp_path / "fit.pt")
    loaded = dt.load(tmp_path / "fit.pt")
    assert loaded.summary() == result.summary()
    assert loaded.to_frame().equals(result.to_frame())
    drawn = np.array([each.couplings.weight.tolist() for each in loaded.sample(300)])
    np.testing.assert_allclose(drawn.std(axis=0), result.coefficients()["stderr"][:3], rtol=0.2)
    content = torch.load(tmp_path / "fit.pt")
    content["model"]["regressions"]["couplings"]["formula"] = f"I(open({str(tmp_path / 'ran')!r}, 'w'))"
    torch.save(content, tmp_path / "fit.pt")
    dt.fit(dt.load(tmp_path / "fit.pt").model, cascades(50, background=0.02), dt.EM(draws=10))
    assert not (tmp_path / "ran").exists()


def test_a_stored_regression_opens_whole():
    stored = ROOT / "tests" / "stored"
    expected = pd.read_csv(stored / "regression-v3.csv", index_col="name")
    pd.testing.assert_frame_equal(dt.load(stored / "regression-v3.pt").coefficients(), expected, check_index_type=False)


def test_a_state_dict_follows_the_edges_and_refuses_other_terms():
    saved, other = (model(graph=graph, varying="edge") for graph in (GRAPH, dt.Graph(GRAPH.edge_index.flip(1))))
    saved.couplings.effects[0].data.copy_(torch.linspace(-1, 1, GRAPH.num_edges))
    other.load_state_dict(saved.state_dict())
    assert torch.equal(other.alpha.flip(0), saved.alpha)
    with pytest.raises(dt.InputError, match="other terms"):
        model(formula="source_old + source_age", varying="edge").load_state_dict(saved.state_dict())


def test_an_interrupted_fit_resumes_to_the_same_answer(tmp_path):
    seen, held = cascades(), {"checkpoint": tmp_path / "held", "checkpoint_every": 0}
    with pytest.warns(dt.ConvergenceWarning):
        dt.fit(model(), seen, dt.EM(max_iterations=1), **held)
    assert (
        dt.fit(model(), seen, dt.EM(), resume=True, **held).coefficients().equals(dt.fit(model(), seen).coefficients())
    )


def test_tools_use_each_cascades_own_covariates():
    doses = pd.DataFrame({"dose": [0, 1]})
    regressed = model(formula="dose", cascades=doses, coefficients={"Intercept": -3, "dose": 2})
    seen = dt.simulate(regressed, 2, 4, sources=[0]).hide([1, 2])
    ahead = dt.forecast(regressed, seen, 2).active
    for number, linear in enumerate((-3, -1)):
        plain = dt.SI(GRAPH, LINKS["cloglog"](linear))
        torch.testing.assert_close(regressed.for_cascade(seen, number).alpha, plain.alpha.detach())
        torch.testing.assert_close(*(dt.reconstruct(each, seen, number).times for each in (regressed, plain)))
        torch.testing.assert_close(ahead[number], dt.forecast(plain, seen, 2).active[number], atol=0.03, rtol=0)


def test_the_other_tools_take_a_regression(tmp_path):
    train, test = cascades(background=0.02).split()
    result = dt.fit(model(background=dt.Regression("old", nodes=NODES)), train, log_dir=tmp_path)
    evaluation = dt.evaluate(result, test, train)
    assert evaluation.scores.set_index("model").loc["rewired", "behind_fit"] > 0
    dt.write_report(tmp_path / "report.html", result, train, evaluation)
    assert "target_old" in (tmp_path / "report.html").read_text()
    assert (dt.reproduction(result, 3)["stderr"] > 0).all()
    plain = dt.SI(GRAPH, result.alpha, background=result.model.background.detach())
    assert dt.choose_seeds(result.model, 2, 4).chosen == dt.choose_seeds(plain, 2, 4).chosen


@pytest.mark.parametrize("formula", ["center(target_age)", "scale(target_age)", "bs(target_age, df=3)", "target_job"])
def test_a_state_dict_keeps_the_meaning_of_its_terms_or_is_refused(formula):
    def among(ages, jobs):
        people = pd.DataFrame({"age": ages, "job": list(jobs)})
        return dt.SI(dt.Graph.from_networkx(nx.cycle_graph(6)), dt.Regression(formula, nodes=people))

    ages = np.array([5.1, 10.3, 20.7, 33.3, 40.9, 61.1])
    saved = among(ages, "abcabc").state_dict()
    among(ages[::-1], "cbacba").load_state_dict(saved)
    with pytest.raises(dt.InputError, match="other means, scales, knots or categories"):
        among(ages + 30, "AbcAbc").load_state_dict(saved)


@pytest.mark.slow
def test_a_weak_coupling_beside_a_regression_is_the_mean_of_its_draws():
    """Of 200 exposed people 22 fall ill, and 12 of 200 others."""
    graph = dt.Graph.from_edges([(i, 200 + i) for i in range(200)], directed=True, nodes=range(600))
    times = np.r_[np.zeros(200, int), 1 + (np.arange(200) >= 22), 1 + (np.arange(200) >= 12)]
    result = dt.fit(dt.SI(graph, tied="all", background=dt.Regression("1")), dt.Cascades.from_times(times[None], 2))
    drawn = np.mean([model.alpha[0].item() for model in result.sample(300)])
    assert result.coefficients().loc["alpha", "estimate"] == pytest.approx(drawn, rel=0.1)


def test_one_cascade_has_no_bootstrap():
    model = dt.SI(dt.Graph.from_networkx(nx.path_graph(5)), background=0.1)
    with pytest.raises(dt.InputError, match="needs 20 independent units, and the cascades number only 1;"):
        dt.fit(model, dt.simulate(model, 1, 6, sources=[0]), bootstrap=10)
