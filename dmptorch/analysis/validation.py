"""How well a model predicts cascades that it was not fitted to, beside simpler models and a placebo."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

from dmptorch.analysis.calibration import calibration
from dmptorch.analysis.fitted import model_of
from dmptorch.analysis.goodness import check_fit
from dmptorch.analysis.placebo import rewire
from dmptorch.analysis.ranking import score_forecasts
from dmptorch.data.cascades import Cascades
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import ConvergenceWarning, FitWarning, InputError, Unsuited
from dmptorch.data.sources import HiddenSources, choose_sources
from dmptorch.data.waiting import waiting
from dmptorch.drawing.notebook import as_html
from dmptorch.fitting.fit import fit
from dmptorch.fitting.result import Result
from dmptorch.inference.components.one_source import has_unseen_source
from dmptorch.inference.engines.base import recording_gradients
from dmptorch.inference.support import faint_background
from dmptorch.models.base import add_background, aligned, check_step, needs_components, predictors, scheme_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.dynamics.continuous import ContinuousSI
from dmptorch.models.dynamics.si import SI
from dmptorch.models.process import Process, on_graph
from dmptorch.models.regression.predictor import Predictor
from dmptorch.models.simulation import why_not_replicated

if TYPE_CHECKING:
    import pandas as pd

_LEAST_REWIRED = 0.25  # of the edges: a placebo that keeps more than the rest can hardly do worse


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of `evaluate`.

    Attributes:
        scores: one row for each model. `log_likelihood` is in nats per cascade, and `behind_fit` is how much lower that
            is than the fit's, with its `stderr`. `brier` is the mean squared error of the calibration's predictions.
        calibration: visible nodes, binned by their `predicted` chance of being active at a cascade's end given only its
            sources, with the share `observed` to be so.
        num_cascades: how many were scored.
        notes: what was assumed and approximated.
        forecasts: with a `prefix`, a row each for the fit, for `popularity`, which ranks nodes by how often they
            activate, and for a `regression` of the log of the final size on that of the early size. `hits@k` is the
            share of the next nodes that are among the first `k`, and `map` the mean average precision of all later
            ones. The final size has the mean absolute `size_error` of its median, the `coverage` of its 90% interval,
            and the continuous ranked probability score `crps`, of which less is better.
        fit_check: the `observed` and `predicted` activations of visible nodes in so many steps `at_risk`, `by` the
            number of their visible `neighbours` that were active, and by the `age` of the latest. A row `disagrees` if
            the two differ by over four times the `stderr`, and by over 5%. `None` if no times were seen.

    Examples:
        >>> dt.evaluate(model, cascades[:20]).scores.columns.tolist()
        ['model', 'log_likelihood', 'behind_fit', 'stderr', 'brier']
    """

    scores: pd.DataFrame
    calibration: pd.DataFrame
    num_cascades: int
    notes: tuple[str, ...]
    forecasts: pd.DataFrame | None = None
    fit_check: pd.DataFrame | None = None

    def _repr_html_(self) -> str:
        tables = {"Scores": self.scores, "Forecasts": self.forecasts, "Check of fit": self.fit_check}
        return as_html(f"Evaluation on {self.num_cascades:,} held-out cascades", tables, self.notes)


@recording_gradients()
@waiting("evaluating")
def evaluate(
    model: Process | Result,
    cascades: Cascades,
    train: Cascades | None = None,
    *,
    hidden_sources: HiddenSources = None,
    prefix: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """Score a fitted model on held-out cascades, beside three baselines, and check that its process fits them.

    **Baselines.** `no network` has only a background, and `one coupling` ties all edges. `rewired` is a placebo: the
    same process, with a background, on a shuffled graph with the same degrees. Any graph beats `no network` if some
    cascades are simply more popular than others, so only a lead over `rewired` shows that this graph helps. It is one
    shuffle, and its `stderr` does not count the differences between shuffles. A background that is a regression stays
    in every baseline, and under a regression on the couplings `rewired` has one coupling for all edges.

    The log-likelihood is the mean of `log_prob`, and the notes say where that is not exact. Continuous time with
    unknown times cannot be scored.

    **Check of fit.** It counts the activations of visible nodes by their number of active neighbours and by the age of
    the latest. It makes the same count in 40 data sets that are simulated from the same sources and observed in the
    same way. If the counts disagree, it simulates the built-in processes on a coarse grid of their parameters, and
    names those that come closest. That is a hint for the next fit, and not a test of them. There is no check without
    two neighbours that were watched at the same times.

    The check, the calibration and the forecasts are about first activations only. The first two are left out under
    stays, onsets, imported cases, immunity from the start, or a biased enrolment.

    Args:
        model: a process, or better the fit, so that the check and the forecasts allow for the parameters' uncertainty.
        cascades: the held-out ones.
        train: the cascades to fit the baselines to. By default they get the held-out ones, which favours them.
        hidden_sources: as in `fit`.
        prefix: also forecast each cascade from its first so many steps, and score that.
        seed: for the shuffle and the simulations.

    Warns:
        FitWarning: if the check of fit disagrees with the process. It names the one to try.

    Examples:
        >>> train, test = cascades.split(0.2)
        >>> dt.evaluate(dt.fit(dt.SI(graph), train), test, train).scores["model"].tolist()
        ['fit', 'no network', 'one coupling', 'rewired']
    """
    import pandas as pd

    fitted, model = model, model_of(model)
    test = aligned(model, cascades)
    if not len(test):
        raise InputError("there are no cascades; give at least one")
    check_step(model, test)
    sources = choose_sources(test, True if has_unseen_source(test, hidden_sources) else hidden_sources)
    check_scorable(model, test)
    notes = list(model.log_prob_notes(cascades, hidden_sources))
    if train is None:
        notes.append("the baselines were fitted to the held-out cascades themselves, which favours them")
    check = check_fit(fitted, test, sources, seed, None if train is None else len(train))
    notes += check.notes
    if check.warning is not None:
        warnings.warn(check.warning, FitWarning, stacklevel=4)
    forecasts = None
    if prefix is not None:
        forecasts, more = score_forecasts(fitted, test, aligned(model, train or cascades), prefix, hidden_sources, seed)
        notes += more
    models = {"fit": model}
    for name, baseline in _baselines(model, test.horizon, seed, notes).items():
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            result = fit(
                baseline, train or cascades, hidden_sources=hidden_sources, seed=seed, progress=False, distributed=False
            )
        notes += [] if result.converged else [f"the baseline '{name}' did not converge"]
        models[name] = result.model
    values = {name: log_likelihoods(name, each, cascades, hidden_sources, notes) for name, each in models.items()}
    rows, tables = [], []
    for name, each in models.items():
        table, brier = calibration(each, test, sources, seed)
        tables.append(table.assign(model=name)[["model", *table]])
        rows.append((name, values[name].mean(), *gap(values["fit"], values[name]), brier))
    scores = pd.DataFrame(rows, columns=["model", "log_likelihood", "behind_fit", "stderr", "brier"])
    if obstacle := why_not_replicated(test):
        notes.append(f"the Brier scores are blank, as their simulations cannot follow {obstacle}")
    elif scores["brier"].isna().any():
        notes.append("no node was seen to be active or inactive at a cascade's end, so the Brier scores are blank")
    return Evaluation(scores, pd.concat(tables, ignore_index=True), len(test), tuple(notes), forecasts, check.table)


def check_scorable(model: Process, data: Dataset) -> None:
    if model.continuous and (not data.is_complete or needs_components(model, data, data.summary)):
        raise Unsuited(
            f"there is no held-out likelihood for {type(model).__name__} on these cascades; "
            "leave out the validation, or compare simulations of the fit with the data"
        )


def _baselines(model: Process, horizon: float, seed: int, notes: list[str]) -> dict[str, Process]:
    edges, nodes = model.graph.num_edges, model.graph.num_nodes
    is_regressed = bool(predictors(model))
    is_shared = model.outside.is_shared if isinstance(model.outside, Bounded) else is_regressed
    background = faint_background(horizon) * (1.0 if is_shared else np.ones(nodes))
    alone: Process = (ContinuousSI if model.continuous else SI)(model.graph, 0.0, tied="all").requires_grad_(False)
    keeps_background = isinstance(model.outside, Predictor)
    if scheme_of(model).moves_on or keeps_background:  # it must explain the recoveries and the tests too
        alone = copy.deepcopy(model).double().cpu()
        zeros = torch.zeros(edges, dtype=torch.float64)
        alone.couplings = Bounded(zeros, zeros.long(), rates=model.continuous).requires_grad_(False)
    shared = copy.deepcopy(model).double().cpu()
    mean = float(model.alpha.detach().mean())
    values = torch.full((edges,), mean, dtype=torch.float64)
    shared.couplings = Bounded(values, torch.zeros(edges, dtype=torch.long), rates=model.continuous)
    placebo = on_graph(shared, rewire(model.graph, seed))
    group = model.couplings.group if isinstance(model.couplings, Bounded) else None
    group = shared.couplings.group if isinstance(model.couplings, Predictor) else group
    default = torch.full(model.alpha.shape, 0.5, dtype=torch.float64)
    placebo.couplings = Bounded(default, None if group is None else group.cpu(), rates=model.continuous)
    for baseline in () if keeps_background else (alone, placebo):  # whose edges cannot explain every event
        add_background(baseline, background)
    if len(scheme_of(model).transmissions) > 1 and not scheme_of(model).stifles:
        notes.append(
            "a background causes only the first of the infections, so a lead over 'no network' or 'rewired' may only "
            "show that they cannot explain the others"
        )
    moved = 1 - len(set(placebo.graph.edges) & set(model.graph.edges)) / edges
    if moved < _LEAST_REWIRED:
        notes.append(
            f"the degrees fix most of this graph, so 'rewired' differs from it in only {moved:.0%} of the edges"
        )
    return {"no network": alone, "one coupling": shared, "rewired": placebo}


def log_likelihoods(
    name: str, model: Process, cascades: Cascades, hidden_sources: HiddenSources, notes: list[str]
) -> np.ndarray:
    """What `log_prob` warns of goes into the `notes`."""
    with torch.no_grad(), warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        values = model.log_prob(cascades, hidden_sources=hidden_sources).double().numpy(force=True)
    notes += [f"for '{name}', {said.message}" for said in caught if said.category is ConvergenceWarning]
    if np.isinf(values).any():
        notes.append(f"'{name}' cannot explain some held-out events; fit it with a background rate")
    return values


def gap(fitted: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """The mean difference a cascade, and its standard error: infinite if there is one cascade, or no finite score."""
    if fitted is other:
        return 0.0, 0.0
    if np.isinf(fitted).any() or np.isinf(other).any():
        return (-np.inf if np.isinf(fitted).any() else np.inf), np.inf
    gaps = fitted - other
    return gaps.mean(), gaps.std(ddof=1) / len(gaps) ** 0.5 if len(gaps) > 1 else np.inf
