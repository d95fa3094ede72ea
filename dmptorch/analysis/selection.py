"""Which of several models predicts best."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse import csgraph

from dmptorch.analysis.fitted import learned_source_chance
from dmptorch.analysis.scoring import Scorer
from dmptorch.analysis.validation import check_scorable, gap, log_likelihoods
from dmptorch.data.cascades import Cascades, as_cascades
from dmptorch.data.errors import FitWarning, InputError, Unsuited, some, whole
from dmptorch.data.graph import topology_of
from dmptorch.fitting.fit import fit
from dmptorch.fitting.preparation import explain, prepare
from dmptorch.fitting.problem import Findings
from dmptorch.fitting.result import Result
from dmptorch.fitting.summaries import FEW
from dmptorch.io.atomic import PathLike
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import aligned, predictors, scheme_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process
from dmptorch.models.regression.predictor import ITEM
from dmptorch.models.restriction import cascades_on, extended, restricted

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_HELD_OUT = 10  # cascades or groups, which tell a standard error to a quarter
_LARGEST_GROUP = 0.5  # of the nodes, beyond which the others cannot stand in for it
_EFFECT_DRAWS = 64  # over which the unknown effects of a held-out group are averaged
_DEVIANCE_DRAWS = 100


def named_models(models: Mapping[Any, Process] | Iterable[Process]) -> dict[Any, Process]:
    """Those in a list are named by their process and formula."""
    given = list(models.values() if isinstance(models, Mapping) else models)
    for model in (model for model in given if not isinstance(model, Process)):
        raise InputError(f"one of the models is a {type(model).__name__}; give processes, such as dt.SI(graph)")
    if not given:
        raise InputError("there are no models; give some, by name")
    if isinstance(models, Mapping):
        return dict(models)
    names = [" ".join([type(m).__name__, *(each.design.formula for each in predictors(m).values())]) for m in given]
    return {f"{name} ({k + 1})" if names.count(name) > 1 else name: given[k] for k, name in enumerate(names)}


def compare_models(
    models: dict[Any, Process], cascades: Cascades, folds: int, log_dir: PathLike | None, options: dict[str, Any]
) -> pd.DataFrame:
    import pandas as pd

    _check_alike(models, cascades)
    group = _groups(list(models.values()))
    rng = np.random.default_rng(key(options.get("seed", 0), Stream.FOLDS))
    by_cascades = len(cascades) >= _FEWEST_HELD_OUT
    units = len(cascades) if by_cascades else int(group.max()) + 1
    sizes = np.bincount(group)
    has_folds = by_cascades or ((sizes > 1).sum() >= _FEWEST_HELD_OUT and sizes.max() <= _LARGEST_GROUP * len(group))
    fold = rng.permutation(units) % whole("folds", folds, 2, units if has_folds else np.inf)
    labels = topology_of(next(iter(models.values())).graph).labels
    rows, values = [], []
    for number, (name, model) in enumerate(models.items(), 1):
        trial = _Trial(name, cascades, options, None if log_dir is None else Path(log_dir, f"model-{number}"))
        model = trial.explained(model)
        if by_cascades:
            values.append(trial.by_cascades(model, fold))
        elif has_folds:
            values.append(trial.by_groups(model, group[labels.find(model.graph.labels)], fold))
        row = {} if has_folds else trial.criterion(model)
        rows.append(
            {"model": name, **row, "converged": trial.converged, "notes": ". ".join(dict.fromkeys(trial.notes))}
        )
    table = pd.DataFrame(rows)
    if has_folds:
        best = values[int(np.argmax([each.sum() for each in values]))]
        gaps = units * np.array([gap(best, each) for each in values])
        columns = {"log_likelihood": [each.sum() for each in values], "behind_best": gaps[:, 0], "stderr": gaps[:, 1]}
        columns["held_out"] = f"{units:,} {'cascades' if by_cascades else 'groups'}"
    else:
        columns = {name: table.pop(name) for name in ("log_likelihood", "parameters", "criterion")}
        columns["behind_best"] = columns["criterion"] - np.min(columns["criterion"])
    return table[["model"]].assign(**columns).join(table[["converged", "notes"]])


def _check_alike(models: dict[Any, Process], cascades: Cascades) -> None:
    """The models must all explain the same records."""
    (name, first), *_ = models.items()
    labels = topology_of(first.graph).labels
    for other, model in models.items():
        data = aligned(model, cascades)
        check_scorable(model, data)
        if model.graph.num_nodes != len(labels) or (labels.find(model.graph.labels) < 0).any():
            raise InputError(f"the models {name!r} and {other!r} have different nodes; add them with graph.with_nodes")
        if data.recoveries is not None and scheme_of(model).moves_on != scheme_of(first).moves_on:
            raise InputError(
                f"only one of {name!r} and {other!r} explains the seen recoveries, so their likelihoods cannot be "
                "compared; give cascades.without_recoveries()"
            )


def _groups(models: list[Process]) -> np.ndarray:
    """`[N]`, the connected parts of all their graphs together, in the order of the first."""
    labels = topology_of(models[0].graph).labels
    ends = np.hstack([labels.find(model.graph.labels)[model.graph.edge_index.numpy()] for model in models])
    links = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(labels),) * 2)
    return csgraph.connected_components(links, directed=False)[1]


@dataclass
class _Trial:
    """The fits of one model."""

    name: Any
    cascades: Cascades
    options: dict[str, Any]
    log_dir: Path | None
    converged: bool = True
    notes: list[str] = field(default_factory=list)

    @property
    def hidden_sources(self) -> Any:
        return self.options.get("hidden_sources")

    def explained(self, model: Process) -> Process:
        """With a background if some event needs one, whichever fold that falls in."""
        problem, findings = prepare(model, self.cascades, None, self.hidden_sources, 0), Findings()
        explain(problem, findings, automatic=True)
        self.notes += [note for note in findings.notes if note.startswith("auto added")]
        return problem.model

    def by_cascades(self, model: Process, fold: np.ndarray) -> np.ndarray:
        values = np.zeros(len(fold))
        for number in range(fold.max() + 1):
            fitted = self._fit(model, self.cascades[np.flatnonzero(fold != number)], number).model
            held_out = self.cascades[np.flatnonzero(fold == number)]
            values[fold == number] = log_likelihoods(self.name, fitted, held_out, self.hidden_sources, self.notes)
        self.notes += model.log_prob_notes(self.cascades[:1], self.hidden_sources)
        return values

    def by_groups(self, model: Process, group: np.ndarray, fold: np.ndarray) -> np.ndarray:
        data = aligned(model, self.cascades)
        if own := [name for name in _own_values(model) if name != "delays"]:
            raise Unsuited(
                f"{self.name!r} has {some(own)} of each edge or node, which other groups cannot tell; "
                "give tied='all' or one value for all, or a dt.Regression with varying="
            )
        values = np.zeros(len(fold))
        for number in range(fold.max() + 1):
            is_held = fold[group] == number
            part = restricted(model, ~is_held)
            result = self._fit(part, as_cascades(cascades_on(data, part)), number)
            held = restricted(extended(result.model, model, ~is_held), is_held)
            scorer = Scorer(held, cascades_on(data, held), self.hidden_sources, learned_source_chance(result))
            drawn = [
                np.bincount(group[is_held], scorer(each), len(fold)) for each in self._with_new_effects(held, part)
            ]
            values += special.logsumexp(drawn, axis=0) - np.log(len(drawn))
            self.notes += scorer.notes[:1] * (number == 0)
        if np.isinf(values).any():
            self.notes.append(f"{self.name!r} cannot explain some held-out events; give it a background rate")
        return values

    def criterion(self, model: Process) -> dict[str, float]:
        """Akaike's, or where a learned prior holds many values together, Spiegelhalter's deviance criterion."""
        result = self._fit(model, self.cascades, 0)
        data = aligned(model, self.cascades)
        if (chance := learned_source_chance(result)) is not None and self.hidden_sources != "one":
            scorer = Scorer(result.model, data, self.hidden_sources, chance)
            self.notes += scorer.notes[:1]
        else:
            self.notes += model.log_prob_notes(self.cascades, self.hidden_sources)
            scorer = None

        def score(each: Process) -> float:
            if scorer is not None:
                return float(scorer(each).sum())
            return float(log_likelihoods(self.name, each, self.cascades, self.hidden_sources, self.notes).sum())

        peak = score(result.model)
        count = float(sum(each.numel() for each in model.parameters() if each.requires_grad))
        count += (scorer is not None) - (
            "delays.raw" in {n for n, each in model.named_parameters() if each.requires_grad}
        )
        if set(_own_values(model)) - {"delays"} or any(each.design.effects for each in predictors(model).values()):
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                drawn = result.sample(_DEVIANCE_DRAWS, self.options.get("seed", 0))
            count = max(2 * (peak - float(np.mean([score(each) for each in drawn]))), 1.0)
            self.notes.append("the parameters are the effective number, so the criterion is DIC")
        return {"log_likelihood": peak, "parameters": count, "criterion": 2 * count - 2 * peak}

    def _fit(self, model: Process, cascades: Cascades, number: int) -> Result:
        options: dict[str, Any] = {"progress": False, "distributed": False} | self.options
        with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
            result = fit(model, cascades, log_dir=self.log_dir and self.log_dir / f"fold-{number + 1}", **options)
        self.converged &= result.converged
        self.notes += [str(said.message) for said in caught if issubclass(said.category, FitWarning)]
        return result

    @torch.no_grad()
    def _with_new_effects(self, held: Process, fitted: Process) -> Iterable[Process]:
        """The model again and again, with a Latin hypercube of the random effects that the fitted groups lack."""
        rng = np.random.default_rng(key(self.options.get("seed", 0), Stream.EFFECTS))
        quantiles = special.ndtri((np.arange(_EFFECT_DRAWS) + 0.5) / _EFFECT_DRAWS)
        unknown = []
        for name, predictor in predictors(held).items():
            for number, (own, seen) in enumerate(
                zip(predictor.design.effects, predictors(fitted)[name].design.effects, strict=True)
            ):
                if own.axis == ITEM and len(levels := np.setdiff1d(own.level, seen.level)):
                    deviates = rng.permuted(np.tile(quantiles / quantiles.std(), (len(levels), 1)), axis=1)
                    unknown.append((predictor.effects[number], levels, float(predictor.spread[number]) * deviates))
        for draw in range(_EFFECT_DRAWS if unknown else 1):
            for effects, levels, drawn in unknown:
                effects[levels] = effects.new_tensor(drawn[:, draw])
            yield held


def _own_values(model: Process) -> list[str]:
    """The modules with many learned values."""
    modules = model.named_children()
    return [
        name
        for name, each in modules
        if isinstance(each, Bounded) and each.raw.requires_grad and each.raw.numel() > FEW
    ]
