"""The numbers by which epidemiologists sum up a spread."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import special

from dmptorch.analysis.fitted import drawn_models, model_of
from dmptorch.data.errors import MAX_HORIZON, FitWarning, InputError, Unsuited, real, steps
from dmptorch.data.graph import topology_of
from dmptorch.data.waiting import waiting
from dmptorch.fitting.result import Result
from dmptorch.inference.automaton import Automaton, Extras
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.kernels.automata.tables import ORDINARY
from dmptorch.models.base import dynamics_of, predictors, scheme_of
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_NAMES = ("reproduction_number", "later_reproduction_number", "secondary_attack_rate", "generation_interval")
_CELLS = 5e6  # edges times onsets times draws of the parameters
_DRAWS = (100, 1000)  # the fewest and the most
_ONSETS = 101  # over which couplings that change are averaged; a prime, so that they fall on all days of a week
_NEGLIGIBLE = 1e-10  # the chance that an edge is still trying

_ByState = dict[int, Any]
"""A value for each of some states: one number, or an array that broadcasts to `[E, onsets]`."""


@waiting("finding the reproduction number")
def reproduction(
    model: Process | Result, horizon: float | None = None, *, level: float = 0.95, seed: int = 0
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
    return np.array([whole / topology.num_nodes, chance @ onward / whole, chance.mean(), time.sum() / whole])


class _Episode:
    """A case's own moves, from its infection until it can no longer transmit or is susceptible again.

    Attributes:
        first: the state that the infection leads to.
        is_infectious: `[states]`, those in a compartment that can infect.
        column: `[states]`, of the hazard, or -1.
        is_endless: whether some state leads only to others that may yet transmit.
    """

    def __init__(self, model: Process, dynamics: Dynamics) -> None:
        scheme, senders = scheme_of(model), topology_of(model.graph).source
        structure = Structure.of(scheme, dynamics, dynamics.hazard.numpy(force=True) > 0)
        automaton = Automaton.of(structure, Extras())
        states, moves = automaton.states, automaton.moves
        self.first = int(automaton.infections["after"][0])
        self.is_infectious = np.isin(scheme.compartments, scheme.infectious)[states["compartment"]]
        self.column = automaton.column[0, states["role"]]
        is_susceptible = (states["compartment"] == 0) | (states["last_infection"] > 0)
        moves = moves[(moves["phase"] == ORDINARY) & ~is_susceptible[moves["before"]]]
        may_transmit = _leading_to(self.column >= 0, moves)
        self.is_endless = not _leading_to(~may_transmit, moves).all()
        self._moves: dict[int, list[tuple[int, Any]]] = defaultdict(list)
        cells = dynamics.chances
        for move in moves[may_transmit[moves["after"]]]:
            chance: Any = 1.0
            for trial in automaton.trials[move["first_trial"] : move["last_trial"]]:
                own = cells[trial["cell"] + senders[:, None] if trial["stride"] else trial["cell"]]
                chance = chance * (own if trial["succeeds"] else 1 - own)
            self._moves[int(move["before"])].append((int(move["after"]), chance))

    def step(self, chances: _ByState) -> _ByState:
        """Those one step later, without the states that are negligible or can no longer transmit."""
        later: _ByState = defaultdict(float)
        for state, chance in chances.items():
            for after, own in self._moves[state]:
                later[after] = later[after] + chance * own
        return {state: chance for state, chance in later.items() if np.max(chance) >= _NEGLIGIBLE}

    def first_infectious(self) -> tuple[_ByState, _ByState]:
        """The chance that each state is the first infectious one, and the mean time to it, counting the others as 0."""
        chances: _ByState = defaultdict(float)
        times: _ByState = defaultdict(float)
        latent: _ByState = {self.first: 1.0}
        for time in range(MAX_HORIZON):
            for state in [state for state in latent if self.is_infectious[state]]:
                chance = latent.pop(state)
                chances[state], times[state] = chances[state] + chance, times[state] + time * chance
            if not (latent := self.step(latent)):
                return chances, times
        raise InputError(f"some cases are still latent after {MAX_HORIZON:,} steps; use longer steps")


def _leading_to(is_goal: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The mask of the states from which the moves can reach a goal, or that are one."""
    leads = is_goal.copy()
    while not leads[sooner := moves["before"][leads[moves["after"]]]].all():
        leads[sooner] = True
    return leads


def _in_steps(model: Process, dynamics: Dynamics, horizon: float | None) -> tuple[np.ndarray, np.ndarray]:
    """For each edge `T`, and the mean of its time of transmission after the activation, counting none as 0."""
    episode = _Episode(model, dynamics)
    if horizon is None and episode.is_endless:
        raise _tries_for_ever(model)
    ages = range(1, (MAX_HORIZON if horizon is None else steps(horizon)) + 1)
    chance, time = np.zeros((2, model.graph.num_edges))
    shares, latencies = episode.first_infectious()
    for first, share in shares.items():
        trying: _ByState = {first: 1.0}  # the chance of each state, and that the edge has not transmitted
        for age, hazard in zip(ages, _hazards(model, dynamics), strict=False):
            for state in [state for state in trying if episode.column[state] >= 0]:
                own = hazard(episode.column[state])
                transmits, trying[state] = trying[state] * own, trying[state] * (1 - own)
                chance += (share * transmits).mean(axis=1)
                time += ((latencies[first] + share * age) * transmits).mean(axis=1)
            if not (trying := episode.step(trying)):
                break
        if trying and horizon is None:
            raise InputError(f"some edges still try after {MAX_HORIZON:,} steps; give horizon=, or use longer steps")
    return chance, time


def _onsets(model: Process, dynamics: Dynamics) -> np.ndarray:
    count = dynamics.hazard.shape[1] if model.calendar is None else max(model.calendar.num_steps - 1, 1)
    return (
        np.unique(np.linspace(0, count, _ONSETS, endpoint=False).astype(np.int64))
        if count > _ONSETS
        else np.arange(count)
    )


def _hazards(model: Process, dynamics: Dynamics) -> Iterator[Callable[[int], np.ndarray]]:
    """At each age in turn, from a column of the hazard to `[E, onsets]`. A calendar repeats from step 1."""
    hazard, onsets = dynamics.arrays()[0], _onsets(model, dynamics)
    tries = None if model.calendar is None else model.calendar.to_dense(model.calendar.num_steps).numpy()

    def at(age: int, column: int) -> np.ndarray:
        own = hazard[:, np.minimum(onsets + age, hazard.shape[1]) - 1, column]
        return own if tries is None else -np.expm1(special.xlog1py(tries[:, (onsets + age - 1) % tries.shape[1]], -own))

    return (partial(at, age) for age in range(1, MAX_HORIZON + 1))


def _in_continuous_time(model: Process, dynamics: Dynamics, horizon: float | None) -> tuple[np.ndarray, np.ndarray]:
    hazard, _, recovery = dynamics.arrays()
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
