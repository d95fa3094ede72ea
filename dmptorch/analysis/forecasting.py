"""What happens next, from a present that is only partly known."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.analysis.clocks import first_future_steps
from dmptorch.analysis.fitted import drawn_models, hidden_sources_of, model_of, own_effects
from dmptorch.analysis.outbreak import Outbreaks, blocks_of
from dmptorch.data.cascades import Cascades
from dmptorch.data.contacts import Starts
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import MAX_HORIZON, ConvergenceWarning, FitWarning, InputError, Unsuited, real, whole
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.sources import HiddenSources
from dmptorch.data.waiting import waiting
from dmptorch.data.wiring import pointers, spans
from dmptorch.drawing.notebook import as_html
from dmptorch.fitting.result import Result
from dmptorch.inference.components.drawing import Paths
from dmptorch.inference.components.one_source import has_unseen_source
from dmptorch.inference.components.results import immune_compartment
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import aligned, calendar_cautions, check_step, duration_laws, dynamics_of, scheme_of
from dmptorch.models.changes import NO_VISITS, NOT_ACTIVATED, Present, Visits, simulate_changes
from dmptorch.models.occasions import conditioned, depends_on_occasion
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_SIMULATED = 2e9  # futures times edges, over all cascades
_FUTURES = (400, 20_000)  # the fewest and the most of each cascade
_KEPT_SIZES = 2e7  # futures times steps, over all cascades
_DRAWN = 2e8  # operations of a pass over the cascades, over all draws of the present
_MOST_PRESENTS = 2000
_FEWEST_PRESENTS = 40  # over all models
_MODELS = (40, 200)  # draws of a fit's parameters, for large problems and for small
_PAIRS = 400  # of a model and a cascade, where each such pair is planned by itself
_FEWEST_MODELS = 16  # however many pairs that makes
_EXACT = 2e8  # edges times steps squared, over all cascades and models, up to which exact chances are tried


@dataclass(frozen=True, eq=False)
class Forecast:
    """The outcome of `forecast`. Hidden nodes are included, and so are activations that would never be reported.

    Attributes:
        graph: the network.
        names: of the cascades.
        present: `[M, N]`, each node's chance of having activated by the last step that was watched.
        active: `[M, N]`, its chance of having activated by the last step of the forecast.
        sizes: `[M, steps + 1, futures]`, the number that have activated in each simulated future, from the present on.
        notes: what was assumed and approximated.

    Examples:
        >>> dt.forecast(model, cascades[0], steps=2).total().columns.tolist()
        ['cascade', 'step', 'mean', 'lower', 'upper']
    """

    graph: Graph
    names: tuple[Any, ...]
    present: Tensor
    active: Tensor
    sizes: Tensor
    notes: tuple[str, ...] = ()
    ends: Tensor | None = None
    """`[M]`, the time before which each cascade was watched."""
    infectious: Tensor = field(default_factory=lambda: torch.zeros(0, 0, 0))
    """As `sizes`, the number that can infect in each step."""
    states: Tensor = field(default_factory=lambda: torch.zeros(0, 0, 0))
    """`[M, N, states]`, the chances of each node's state in the forecast's last step. All are 0 if it is absent."""
    state_names: tuple[str, ...] = ()
    """Along the last axis of `states`."""

    def total(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the number of nodes that have activated, for each cascade and `step` ahead, with an interval.

        Args:
            level: the probability inside each interval.
        """
        return self._by_step(self.sizes.numpy(), level)

    def prevalence(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the number of nodes that can infect, as `total` does those that have activated.

        Args:
            level: the probability inside each interval.
        """
        return self._by_step(self.infectious.numpy(), level)

    def _by_step(self, sizes: np.ndarray, level: float) -> pd.DataFrame:
        import pandas as pd

        tail = (1 - real("level", level, 0, 1, strict=True)) / 2
        count, steps, _ = sizes.shape
        lower, upper = np.quantile(sizes, [tail, 1 - tail], axis=2, method="inverted_cdf")
        columns = {"step": np.tile(np.arange(steps), count), "mean": sizes.mean(axis=2).ravel()}
        return pd.DataFrame(
            {"cascade": self._cascades(steps), **columns, "lower": lower.ravel(), "upper": upper.ravel()}
        )

    def likeliest(self, count: int = 10) -> pd.DataFrame:
        """Tabulate for each cascade the nodes with the highest `chance` of newly activating during the forecast.

        Args:
            count: how many nodes.
        """
        import pandas as pd

        count = min(whole("count", count, 1), self.graph.num_nodes)
        chance, nodes = (self.active - self.present).clamp(min=0).sort(dim=1, descending=True, stable=True)
        labels = topology_of(self.graph).labels.take(nodes[:, :count].numpy().ravel())
        table = pd.DataFrame({"cascade": self._cascades(count), "node": labels, "chance": chance[:, :count].flatten()})
        return table[table["chance"] > 1e-12].reset_index(drop=True)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate `present` and `active`, with one row for each cascade and node."""
        import pandas as pd

        chances = {name: getattr(self, name).flatten().numpy() for name in ("present", "active")}
        nodes = list(self.graph.labels) * len(self.names)
        return pd.DataFrame({"cascade": self._cascades(self.graph.num_nodes), "node": nodes, **chances})

    def _repr_html_(self) -> str:
        steps, total = self.sizes.shape[1] - 1, self.total()
        shown = np.linspace(0, steps, 11).round() if len(self.names) == 1 else [steps]
        tables = {
            "Nodes that have activated, with 95% intervals": total[total["step"].isin(shown)],
            "Nodes that are likeliest to activate": self.likeliest(10 if len(self.names) == 1 else 1),
        }
        return as_html(f"Forecast, {steps} steps ahead", tables, self.notes)

    def _cascades(self, rows: int) -> list[Any]:
        return [name for name in self.names for _ in range(rows)]


@waiting("forecasting")
def forecast(
    model: Process | Result, cascades: Cascades, steps: int, *, hidden_sources: HiddenSources = None, seed: int = 0
) -> Forecast:
    """Predict what happens after each cascade's end, given what was seen before it.

    The present is drawn from its posterior and simulated onwards. The nodes' chances are exact on small trees and tiny
    graphs, and elsewhere they are frequencies in those simulations. A household that was still being followed on the
    study's latest date goes on from that date.

    Args:
        model: a process, or a fit, whose uncertainty the forecast then carries. These cascades do not update that fit.
        cascades: what was seen so far. In continuous time, every activation and recovery must have been seen.
        steps: how far ahead; in continuous time, whole units of time.
        hidden_sources: as in `fit`.
        seed: for the simulations.

    Examples:
        >>> begun = dt.Cascades.from_times([[0, 1, 1]], horizon=1, labels=["a", "b", "c"])  # only a is active
        >>> dt.forecast(model, begun, steps=2).active
        tensor([[1.0000, 0.6400, 0.1600]], dtype=torch.float64)
    """
    data = aligned(model_of(model), cascades)
    if not len(data):
        raise InputError("there are no cascades; give at least one")
    steps = whole("steps", steps, 1, MAX_HORIZON)
    for caution in calendar_cautions(model_of(model), data.starts, data.events.end + steps):
        warnings.warn(caution, FitWarning, stacklevel=3)
    return forecast_each(model, data, np.full(len(data), steps), hidden_sources, seed)


def forecast_each(
    fitted: Process | Result,
    data: Dataset,
    steps: np.ndarray,
    hidden_sources: HiddenSources,
    seed: int,
    counted: np.ndarray | None = None,
) -> Forecast:
    """With `[M]` numbers of steps. A cascade's `sizes` stay the same after its last.

    Args:
        counted: the mask of the nodes that the `sizes` count; by default all.
    """
    counted = np.ones(data.num_nodes, dtype=bool) if counted is None else counted
    mean = model_of(fitted)
    check_step(mean, data)
    _check_present(mean, data)
    hidden_sources = hidden_sources_of(fitted, data, hidden_sources)
    graph, longest = mean.graph, int(steps.max())
    work = len(data) * (graph.num_nodes + graph.num_edges)
    is_small = work * (data.horizon + longest) ** 2 * _MODELS[1] <= _EXACT
    one_by_one = has_unseen_source(data, hidden_sources) or depends_on_occasion(mean)
    affordable = max(_PAIRS // len(data), _FEWEST_MODELS) if one_by_one else _MODELS[1]
    models, notes = drawn_models(fitted, min(_MODELS[is_small], affordable), seed)
    futures = int(np.clip(min(_SIMULATED / work, _KEPT_SIZES / len(data) / (longest + 1)), *_FUTURES)) // len(models)
    chances = np.zeros((2, len(data), graph.num_nodes))
    sizes = np.zeros((len(data), longest + 1, len(models), futures), dtype=np.int32)
    scheme, infectious, is_settled = scheme_of(mean), np.zeros_like(sizes), True
    states = np.zeros((len(data), graph.num_nodes, len(scheme.compartments)))
    notes += calendar_cautions(mean, data.starts, data.events.end + steps)
    tries_exact = (
        work * (data.horizon + longest) ** 2 * len(models) <= _EXACT and not data.continuous and np.ptp(steps) == 0
    )
    for rows, block in blocks_of(data, futures, one_by_one):
        outbreaks, now = None, first_future_steps(block)
        for number, effect in enumerate(own_effects(mean, block, hidden_sources, len(models))):
            model = conditioned(models[number], block, effect, int(steps[rows].max()))
            own_seed = int(key(seed, Stream.FORECAST, number, int(rows[0])) >> np.uint64(1))
            effort = len(rows) / len(data) / len(models)
            if not _is_known(model, block):
                outbreaks = Outbreaks(model, block, hidden_sources, own_seed, effort, like=outbreaks)
            count = _number_of_presents(outbreaks, futures, len(models))
            parts = [
                _simulate(model, block, beginning, count, futures, steps[rows], longest, counted, own_seed)
                for beginning in _beginnings(model, block, outbreaks, now, count, futures, steps[rows], own_seed)
            ]
            drawn = _Futures(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))
            sizes[rows, :, number], infectious[rows, :, number] = drawn.sizes, drawn.infectious
            exact = None
            if tries_exact:
                exact = (outbreaks or Outbreaks(model, block, hidden_sources, own_seed, effort)).exact_marginals(
                    longest
                )
            if exact is None:
                notes.append(_simulated_note(futures * len(models), count * len(models) if outbreaks else 0))
            else:
                by_then, (own, node) = exact.activations.cumsum(dim=2).numpy(), np.indices(now.shape)
                active = np.stack([by_then[own, node, now - 1 + ahead] for ahead in (0, longest)])
                drawn = drawn._replace(active=active, states=exact.states.numpy()[own, node, now - 1 + longest])
            chances[:, rows] += drawn.active / len(models)
            states[rows] += drawn.states / len(models)
            notes += outbreaks.notes if outbreaks else []
            is_settled &= outbreaks is None or outbreaks.is_settled
    if not is_settled:
        notes.append("the draws of the present did not settle, so the forecast is rough")
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=4)
    present_chance, active_chance = torch.from_numpy(chances.clip(0, 1))
    return Forecast(
        graph=graph,
        names=tuple(data.name(number) for number in range(len(data))),
        present=present_chance,
        active=active_chance,
        sizes=torch.from_numpy(sizes).flatten(2),
        notes=tuple(dict.fromkeys(notes)),
        ends=torch.tensor(data.events.end),
        infectious=torch.from_numpy(infectious).flatten(2),
        states=torch.from_numpy(states.clip(0, 1)),
        state_names=scheme.compartments,
    )


def _check_present(model: Process, data: Dataset) -> None:
    if model.continuous and not (_is_known(model, data) and dynamics_of(model).hazard.shape[1] == 1):
        raise Unsuited(
            f"{type(model).__name__} forecasts only with steady rates, and if every time and recovery was seen; "
            "bin the times into steps, and use dt.SI or dt.SIR"
        )


def _is_known(model: Process, data: Dataset) -> bool:
    """Whether the records are the whole present."""
    scheme = scheme_of(model)
    if not data.is_complete or data.tables or duration_laws(model):
        return False
    only_recovers = len(scheme.compartments) == 3 and scheme.final == scheme.compartments[2:] and not scheme.returns
    only_recovers &= len(scheme.sources) == 1 and len(scheme.exits) + len(scheme.transmissions) == 2
    return not scheme.moves_on or (only_recovers and data.recoveries is not None and data.recoveries.is_exact)


def _number_of_presents(outbreaks: Outbreaks | None, futures: int, models: int) -> int:
    if outbreaks is None:
        return 1
    fewest = -(-_FEWEST_PRESENTS // models)
    return int(np.clip(outbreaks.effort * _DRAWN / max(outbreaks.cost, 1), fewest, min(futures, _MOST_PRESENTS)))


class _Beginning(NamedTuple):
    """Draws of the present of some separate groups, which go on from the same step."""

    present: Present
    history: np.ndarray  # the draw that each row of the `present` belongs to
    visits: Visits
    now: np.ndarray  # [M]
    is_included: np.ndarray  # [N]


def _beginnings(
    model: Process,
    data: Dataset,
    outbreaks: Outbreaks | None,
    now: np.ndarray,
    count: int,
    futures: int,
    steps: np.ndarray,
    seed: int,
) -> Iterator[_Beginning]:
    """With `count` draws. Each node is included in one."""
    if outbreaks is None:
        events, compartment = data.events, np.ones(len(data.events.node), dtype=np.int64)
        if data.recoveries is not None and scheme_of(model).moves_on:
            compartment[events.shared(data.recoveries)[0]] = 2
        age = (events.event_end - events.first).astype(np.int64)
        present = Present(events.cascade, events.node, events.first, compartment, age)
        yield _Beginning(present, 0 * events.node, NO_VISITS, events.end, np.ones(data.num_nodes, dtype=bool))
        return
    paths = outbreaks.draw(count, seed)
    left = np.ones(data.num_nodes, dtype=bool)
    while left.any():
        own_now = now[:, left.argmax()]
        is_included = (now == own_now[:, None]).all(axis=0)
        left &= ~is_included
        rows = np.flatnonzero(is_included[paths.node])
        visits = outbreaks.visits(futures, own_now, own_now + steps, seed)
        visits = Visits(*(column[is_included[visits.node]] for column in visits))
        yield _Beginning(_present(paths, rows, own_now), paths.history[rows], visits, own_now, is_included)


def _present(paths: Paths, rows: np.ndarray, now: np.ndarray) -> Present:
    cascade = paths.cascade[rows]
    time = np.where(paths.time[rows] < now[cascade], paths.time[rows], NOT_ACTIVATED)
    last = rows, now[cascade] - 1
    return Present(cascade, paths.node[rows], time, paths.compartment[last], paths.age[last])


class _Futures(NamedTuple):
    active: np.ndarray  # [2, M, N], frequencies at the present and at the last step
    states: np.ndarray  # [M, N, compartments], frequencies at the last step
    sizes: np.ndarray  # [M, longest + 1, futures]
    infectious: np.ndarray  # likewise


def _simulate(
    model: Process,
    data: Dataset,
    beginning: _Beginning,
    count: int,
    futures: int,
    steps: np.ndarray,
    longest: int,
    counted: np.ndarray,
    seed: int,
) -> _Futures:
    cascades, nodes = len(data), data.num_nodes
    present, history, visits, now, is_included = beginning
    draw = present.cascade.astype(np.int64) * count + history
    order, ptr = np.argsort(draw, kind="stable"), pointers(np.bincount(draw, minlength=cascades * count))
    origin = np.repeat(np.arange(cascades), futures)
    own = origin * count + np.tile(np.arange(futures) % count, cascades)
    present = present.take(order[spans(ptr[own], np.diff(ptr)[own])])
    present = present._replace(cascade=np.repeat(np.arange(len(own)), np.diff(ptr)[own]))
    if model.continuous:  # delays have no memory, so the present is a new time 0
        changes = simulate_changes(model, present, np.ones(len(own)), float(longest), seed, None)
        ahead = np.ceil(changes.time).astype(np.int64)
    else:
        starts = data.starts and Starts(data.starts.times[origin]) if model.calendar else None
        immune, horizon = immune_compartment(data, scheme_of(model)), int((now + steps).max())
        changes = simulate_changes(model, present, now[origin], horizon, seed, starts, visits, immune)
        ahead = (changes.time - now[origin[changes.cascade]] + 1).clip(min=0)
    future = changes.cascade
    cell = origin[future] * nodes + changes.node
    is_in_time = (ahead <= steps[origin[future]]) & is_included[changes.node]

    def by_step(gains: np.ndarray) -> np.ndarray:
        sums = np.bincount((future * (longest + 1) + ahead)[is_in_time], gains[is_in_time], len(own) * (longest + 1))
        return sums.reshape(cascades, futures, -1).cumsum(axis=2).swapaxes(1, 2)

    active = [
        np.bincount(cell[mask & is_in_time & changes.activates], minlength=cascades * nodes)
        for mask in (ahead == 0, True)
    ]
    kinds = len(changes.scheme.compartments) + 1
    entered, left = (
        np.bincount((cell * kinds + each)[is_in_time], minlength=cascades * nodes * kinds)
        for each in (changes.after, changes.before)
    )
    states = (entered - left).reshape(cascades, nodes, kinds)[..., :-1] / futures
    states[:, is_included, 0] += 1
    is_infectious = changes.is_in(changes.scheme.infectious).astype(np.int8)
    gains = is_infectious[changes.after] - is_infectious[changes.before]
    sizes = by_step(changes.activates & counted[changes.node])
    return _Futures(np.reshape(active, (2, cascades, nodes)) / futures, states, sizes, by_step(gains))


def _simulated_note(futures: int, presents: int) -> str:
    note = f"the chances are frequencies in {futures:,} simulated futures of each cascade"
    return f"{note}, from {presents:,} draws of its present" if presents else note
