"""How well a model predicts cascades that it was not fitted to, beside two simpler models."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

from dmptorch.analysis.calibration import calibration
from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import FitWarning, Unsuited
from dmptorch.data.statistics import source_probabilities
from dmptorch.estimators.fit import fit
from dmptorch.estimators.posing import aligned, check_step
from dmptorch.estimators.problem import Problem
from dmptorch.inference import support
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_FOLDS = 20  # the spread between them gives a standard error


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of `evaluate`.

    Attributes:
        scores: one row a model. `log_likelihood` is in nats a cascade, `behind_fit` is how much lower that is than
            the fit's, with its `stderr`, and `brier` is the mean squared error of the calibration's predictions.
        calibration: visible nodes, binned by their `predicted` chance of being active at a cascade's end given only
            its sources, with the share `observed` to be so.
    """

    scores: pd.DataFrame
    calibration: pd.DataFrame
    num_cascades: int
    notes: tuple[str, ...]


def evaluate(
    model: Process,
    cascades: Cascades,
    train: Cascades | None = None,
    *,
    hidden_sources: bool | float | None = None,
    seed: int = 0,
) -> Evaluation:
    """Score a fitted model on held-out `cascades`, beside `no network` and `one coupling` for all edges.

    With unknown times on a loopy graph, the log-likelihood is belief propagation's estimate.

    Args:
        train: the cascades to fit the two baselines to. By default they get the held-out ones, which favours them.
    """
    import pandas as pd

    test, notes = aligned(model, cascades), list[str]()
    check_step(model, test)
    sources = source_probabilities(test, hidden_sources)
    check_scorable(model, test)
    if train is None:
        notes.append("the baselines were fitted to the held-out cascades themselves, which favours them")
    models = {"fit": model}
    for name, baseline in _baselines(model).items():
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            result = fit(
                baseline, train or test, hidden_sources=hidden_sources, seed=seed, progress=False, distributed=False
            )
        notes += [] if result.converged else [f"the baseline '{name}' did not converge"]
        models[name] = result.model
    folds, values = [test[k::_FOLDS] for k in range(min(_FOLDS, len(test)))], {}
    for name, each in models.items():
        problems = [Problem(each, fold, sources, torch.zeros(0), seed) for fold in folds]
        values[name] = np.array([_log_likelihood(problem) for problem in problems])
        if np.isinf(values[name]).any():
            notes.append(f"'{name}' cannot explain some held-out events; fit it with a background rate")
    rows, tables, sizes = [], [], np.array([len(fold) for fold in folds])
    for name, each in models.items():
        table, brier = calibration(each, test, sources, seed)
        tables.append(table.assign(model=name)[["model", *table]])
        rows.append((name, values[name].sum() / len(test), *_gap(values["fit"], values[name], sizes), brier))
    scores = pd.DataFrame(rows, columns=["model", "log_likelihood", "behind_fit", "stderr", "brier"])
    return Evaluation(scores, pd.concat(tables, ignore_index=True), len(test), tuple(notes))


def check_scorable(model: Process, cascades: Cascades) -> None:
    if not model._has_local_likelihood or (model.continuous and not cascades._is_complete):
        raise Unsuited(
            f"there is no held-out likelihood for {type(model).__name__} on these cascades; "
            "leave out the validation, or compare simulations of the fit with the data"
        )


def _baselines(model: Process) -> dict[str, Process]:
    edges, baselines = model.graph.num_edges, {}
    for name, value in (("no network", 0.0), ("one coupling", float(model.alpha.detach().mean()))):
        baseline = baselines[name] = copy.deepcopy(model).double().cpu()
        values, group = torch.full((edges,), value, dtype=torch.float64), torch.zeros(edges, dtype=torch.long)
        baseline.couplings = Bounded(values, group, rates=model.continuous)
    baselines["no network"].requires_grad_(False)
    if model.outside is None:
        baselines["no network"]._add_background(np.full(model.graph.num_nodes, 0.01))
    baselines["no network"].outside.requires_grad_(True)  # type: ignore[union-attr]
    return baselines


def _log_likelihood(problem: Problem) -> float:
    model = problem.model
    if model.outside is None and len(support.unexplained(model, problem.cascades, problem.sources)):
        return -np.inf
    evidence = problem.expectation(refine=False).evidence()
    return -np.inf if evidence.uncaused > 0.5 else evidence.value


def _gap(fitted: np.ndarray, other: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """The mean difference a cascade, and its standard error: infinite if there is one fold, or no finite score."""
    if fitted is other:
        return 0.0, 0.0
    if np.isinf(fitted).any() or np.isinf(other).any():
        return (-np.inf if np.isinf(fitted).any() else np.inf), np.inf
    gap = (fitted - other).sum() / sizes.sum()
    spread = ((fitted - other - gap * sizes) ** 2 / sizes).sum()
    return gap, (spread / (len(sizes) - 1) / sizes.sum()) ** 0.5 if len(sizes) > 1 else np.inf
