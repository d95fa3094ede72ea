"""The numbers by which epidemiologists sum up a spread."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import special

from dmptorch.analysis.fitted import drawn_models, model_of
from dmptorch.data.errors import MAX_HORIZON, FitWarning, InputError, Unsuited, real, steps
from dmptorch.data.graph import topology_of
from dmptorch.data.waiting import waiting
from dmptorch.fitting.result import Result
from dmptorch.inference.dynamics import Dynamics
from dmptorch.models.base import dynamics_of, predictors, scheme_of
from dmptorch.models.durations import chances_of
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_NAMES = ("reproduction_number", "later_reproduction_number", "secondary_attack_rate", "generation_interval")
_CELLS = 5e6  # edges times onsets times draws of the parameters
_DRAWS = (100, 1000)  # the fewest and the most
_ONSETS = 101  # over which couplings that change are averaged; a prime, so that they fall on all days of a week
_NEGLIGIBLE = 1e-10  # the chance that an edge is still trying


@waiting("finding the reproduction number")
def reproduction(
    model: Process | Result, horizon: float | None = None, *, level: float = 0.95, seed: int = 0
) -> pd.DataFrame:
    """Tabulate the reproduction numbers, the secondary attack rate and the generation interval.

    Let `T_ki` be the chance that an infectious `k` ever transmits to a susceptible `i`. Each row has an `estimate`:

    - `reproduction_number`: the mean of `sum_i T_ki` over the nodes, which is the number of cases that a random first
      case causes.
    - `later_reproduction_number`: the same for a case that a neighbour infected. It leaves out that neighbour, but not
      others that loops have reached.
    - `secondary_attack_rate`: the mean of `T_ki` over the edges. It counts direct transmission, and not chains within a
      household.
    - `generation_interval`: the mean time from a case's activation to its transmissions.

    Couplings that change are averaged over the step of onset, with `Contacts` taken to repeat.

    Args:
        model: a process, or a fit, which adds `stderr`, `lower` and `upper`.
        horizon: count only the tries in so many steps after a case becomes infectious. A process in which nodes try for
            ever needs it.
        level: the probability inside each interval.
        seed: for the draws of a fit's parameters.

    Examples:
        >>> dt.reproduction(dt.IC(graph, 0.4))["estimate"].round(2).to_dict()["secondary_attack_rate"]
        0.4
    """
    import pandas as pd

    tail = (1 - real("level", level, 0, 1, strict=True)) / 2
    mean = model_of(model)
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
    if not isinstance(model, Result):
        return table
    cells = mean.graph.num_edges * len(_onsets(mean, dynamics_of(mean)))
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
    topology, dynamics = topology_of(model.graph), dynamics_of(model)
    chance, time = (_in_continuous_time if model.continuous else _in_steps)(model, dynamics, horizon)
    if (whole := chance.sum()) == 0:
        return np.full(len(_NAMES), np.nan)
    onward = (
        np.bincount(topology.source, chance, topology.num_nodes)[topology.target]
        - np.append(chance, 0)[topology.reverse]
    )
    latent = (
        0.0
        if dynamics.latent is None
        else chances_of(dynamics.latent).numpy(force=True) @ np.arange(1, len(dynamics.latent) + 1)
    )
    return np.array([whole / topology.num_nodes, chance @ onward / whole, chance.mean(), latent + time.sum() / whole])


def _in_steps(model: Process, dynamics: Dynamics, horizon: float | None) -> tuple[np.ndarray, np.ndarray]:
    """For each edge `T`, and the mean of its time of transmission after the onset, counting none as 0."""
    _, _, recovery, infectious, _, _ = dynamics.arrays()
    if horizon is None and not (len(recovery) or len(infectious)) and dynamics.hazard[..., -1].any():
        raise _tries_for_ever(model)
    senders = topology_of(model.graph).source
    trying, chance, time = np.ones((1, 1)), np.zeros(len(senders)), np.zeros(len(senders))
    for age, hazard in zip(
        range(1, (MAX_HORIZON if horizon is None else steps(horizon)) + 1), _hazards(model, dynamics), strict=False
    ):
        transmits = (trying * hazard).mean(axis=1)
        chance += transmits
        time += age * transmits
        leaves = recovery[senders, None] if len(recovery) else infectious[age - 1] if len(infectious) else 0.0
        trying = trying * (1 - hazard) * (1 - leaves)
        is_spent = age >= dynamics.hazard.shape[2] and not dynamics.hazard[..., -1].any()
        if trying.max() < _NEGLIGIBLE or is_spent:
            return chance, time
    if horizon is None:
        raise InputError(f"some edges still try after {MAX_HORIZON:,} steps; give horizon=, or use longer steps")
    return chance, time


def _onsets(model: Process, dynamics: Dynamics) -> np.ndarray:
    count = dynamics.hazard.shape[1] if model.calendar is None else max(model.calendar.num_steps - 1, 1)
    return (
        np.unique(np.linspace(0, count, _ONSETS, endpoint=False).astype(np.int64))
        if count > _ONSETS
        else np.arange(count)
    )


def _hazards(model: Process, dynamics: Dynamics) -> Iterator[np.ndarray]:
    """`[E, onsets]` at each age in turn. After its last step a calendar starts again at step 1."""
    hazard, onsets = dynamics.arrays().hazard, _onsets(model, dynamics)
    _, rows, ages = hazard.shape
    tries = None if model.calendar is None else model.calendar.to_dense(model.calendar.num_steps).numpy()
    for age in range(1, MAX_HORIZON + 1):
        own = hazard[:, np.minimum(onsets + age, rows) - 1, min(age, ages) - 1]
        yield own if tries is None else -np.expm1(special.xlog1py(tries[:, (onsets + age - 1) % tries.shape[1]], -own))


def _in_continuous_time(model: Process, dynamics: Dynamics, horizon: float | None) -> tuple[np.ndarray, np.ndarray]:
    hazard, _, recovery, *_ = dynamics.arrays()
    if hazard.shape[1] > 1:
        raise Unsuited("these rates vary in time, so they have no one reproduction number; use whole steps")
    if horizon is None and not len(recovery):
        raise _tries_for_ever(model)
    rate = hazard[:, 0, 0]
    leaves = (rate + (recovery[topology_of(model.graph).source] if len(recovery) else 0)).clip(min=1e-150)
    spent = leaves * (np.inf if horizon is None else real("horizon", horizon, strict=True))
    return rate / leaves * special.gammainc(1, spent), rate / leaves**2 * special.gammainc(2, spent)


def _tries_for_ever(model: Process) -> InputError:
    return InputError(
        f"nodes of {type(model).__name__} try for ever, so every edge transmits in the end; give horizon="
    )
