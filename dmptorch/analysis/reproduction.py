"""The numbers by which epidemiologists sum up a spread."""

from __future__ import annotations

import warnings
from numbers import Real

import numpy as np
import pandas as pd
import torch
from scipy import constants, special

from dmptorch.analysis.episodes import onsets_of, transmissions
from dmptorch.analysis.fitted import drawn_models, model_of
from dmptorch.analysis.offspring import by_period
from dmptorch.analysis.replaying import Replays
from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import MAX_HORIZON, FitWarning, InputError, Unsuited, real, whole
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import HiddenSources
from dmptorch.data.waiting import waiting
from dmptorch.fitting.result import Result
from dmptorch.models.base import dynamics_of, hazard_of, predictors, scheme_of
from dmptorch.models.occasions import cascade_spread
from dmptorch.models.process import Process
from dmptorch.models.regression.predictor import Occasions

_NAMES = ("reproduction_number", "later_reproduction_number", "secondary_attack_rate", "generation_interval")
_GENERATIONS = 7  # mean intervals, after which a geometric period has a thousandth of its offspring left
_CELLS = 5e6  # cascades times edges times onsets times draws of the parameters
_DRAWS = (100, 1000)  # the fewest and the most
_CASCADES = (16, 400)  # likewise, over which couplings that differ by cascade are averaged
_CELLS_OF_CASCADES = 2e4  # their number times the edges


@waiting("finding the reproduction number")
def reproduction(
    model: Process | Result,
    cascades: Cascades | float | None = None,
    *,
    by: int | None = None,
    horizon: float | None = None,
    hidden_sources: HiddenSources = None,
    level: float = 0.95,
    seed: int = 0,
) -> pd.DataFrame:
    """Tabulate the reproduction numbers, the secondary attack rate and the generation interval.

    Let `T_ki` be the chance that a case `k` ever transmits to a susceptible `i`. Each row has an `estimate`:

    - `reproduction_number`: the mean of `sum_i T_ki` over the nodes, which is the number of cases that a random first
      case causes.
    - `later_reproduction_number`: the same for a case that a neighbour infected. It leaves out that neighbour, but not
      others that loops have reached.
    - `secondary_attack_rate`: the mean of `T_ki` over the edges. It counts direct transmission, and not chains within a
      household.
    - `generation_interval`: the mean time from a case's activation to its transmissions.

    A case begins in the state that the infection leads to, whatever the `sources` of a declared process. Where a node
    can be infected again, only one episode counts. Thresholds, rumours and several infections are refused.

    Couplings that change are averaged over the step of onset, with `Contacts` taken to repeat. Where they differ by
    cascade, each number is over the cases of all cascades, and not that of a cascade with average covariates.

    With `cascades`, the table is the case reproduction number over time (Wallinga and Teunis 2004). Trees of who
    infected whom are drawn from the posterior, and simulated onwards so that recent cases have all their offspring. A
    row is a period with cases, from its first `step` or `date`. It has the `cases` infected in it, seen or not, and the
    `estimate`, `lower` and `upper` of the mean number that those infected. `watched` is the share of these that fell
    before the end. Cascades and households with their own starts are placed on one calendar. The notes are in `attrs`.

    Args:
        model: a process, or a fit, which adds `stderr`, `lower` and `upper`.
        cascades: what was seen, in whole steps. A number is the `horizon`.
        by: the steps in a period; by default 1.
        horizon: count only the tries in so many steps after a case becomes infectious, or with `cascades`, after it is
            infected. A process in which nodes try for ever needs it.
        hidden_sources: as in `fit`.
        level: the probability inside each interval.
        seed: for the draws of a fit's parameters.

    Examples:
        >>> dt.reproduction(dt.IC(graph, 0.4))["estimate"].round(2).to_dict()["secondary_attack_rate"]
        0.4
    """
    tail = (1 - real("level", level, 0, 1, strict=True)) / 2
    mean = model_of(model)
    if isinstance(cascades, Real) and horizon is None:
        cascades, horizon = None, float(cascades)
    if cascades is None and by is not None:
        raise InputError(f"by is {by!r}, but a number over time needs the cascades; give those after the model")
    if scheme_of(mean).reacts:
        raise Unsuited(
            f"under {type(mean).__name__} what a case causes depends on the other cases, so it has no reproduction "
            "number; use dt.simulate or dt.forecast for the size of a spread"
        )
    if not mean.graph.num_edges:
        raise InputError("the graph has no edges, so nothing spreads; check how it was made")
    table = pd.DataFrame({"estimate": _measures(mean, horizon)}, pd.Index(_NAMES, name="name"))
    if np.isnan(table["estimate"]).any():
        raise InputError("no edge of this model ever transmits, so there is no second generation; raise a coupling")
    if cascades is not None:
        beyond = min(horizon or _GENERATIONS * table["estimate"]["generation_interval"], MAX_HORIZON)
        replays = Replays(model, cascades, int(np.ceil(beyond)), None, hidden_sources, seed)  # type: ignore[arg-type]
        return by_period(replays, whole("by", 1 if by is None else by, 1), horizon, level)
    if not isinstance(model, Result):
        return table
    kinds, edges, rows, _ = _hazard_by_cascade(mean).shape
    cells = kinds * edges * len(onsets_of(mean, rows))
    models, notes = drawn_models(model, int(np.clip(_CELLS / cells, *_DRAWS)), seed)
    if len(models) == 1:
        warnings.warn(notes[0], FitWarning, stacklevel=3)
        return table
    drawn = np.stack([_measures(each, horizon) for each in models])
    lower, upper = np.quantile(drawn, [tail, 1 - tail], axis=0)
    if any(each.design.effects for each in predictors(mean).values()):  # their estimates vary less than they do
        table["estimate"] = drawn.mean(axis=0)
    estimate = table["estimate"].to_numpy()
    return table.assign(stderr=drawn.std(axis=0), lower=np.minimum(lower, estimate), upper=np.maximum(upper, estimate))


@torch.no_grad()
def _measures(model: Process, horizon: float | None) -> np.ndarray:
    topology = topology_of(model.graph)
    chances, times = transmissions(model, _hazard_by_cascade(model), horizon)
    if (total := chances.sum()) == 0:
        return np.full(len(_NAMES), np.nan)
    later = 0.0
    for chance in chances:
        of_target = np.bincount(topology.source, chance, topology.num_nodes)[topology.target]
        later += chance @ (of_target - np.append(chance, 0)[topology.reverse])
    return np.array([total / len(chances) / topology.num_nodes, later / total, chances.mean(), times.sum() / total])


@torch.no_grad()
def _hazard_by_cascade(model: Process) -> np.ndarray:
    """`[C, E, R, K]`, in `C` equally likely cascades. They are evenly spaced in their covariates and own effects."""
    predictor = predictors(model).get("couplings")
    if predictor is None or not predictor.by_cascade:
        return dynamics_of(model).arrays()[0][None]
    count = int(np.clip(_CELLS_OF_CASCADES / model.graph.num_edges, *_CASCADES))
    rows = None
    if (names := predictor.design.cascades) is not None:
        count = count if predictor.design.each_cascade else min(count, len(names))
        order = np.argsort(predictor.levels_by_cascade().numpy(force=True))
        rows = order[((np.arange(count) + 0.5) / count * len(names)).astype(np.int64)]
    ranks = np.argsort(np.arange(count) * constants.golden % 1)  # so that the effects do not follow the covariates
    effects = torch.from_numpy(special.ndtri((ranks + 0.5) / count) * (cascade_spread(model) or 0.0))
    return hazard_of(model, predictor.chances(Occasions(rows, None, effects))).double().numpy(force=True)
