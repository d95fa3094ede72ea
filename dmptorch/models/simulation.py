"""Drawing cascades from a model."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dmptorch.data.cascades import Cascades, as_cascades
from dmptorch.data.contacts import Starts, checked_starts
from dmptorch.data.dataset import Dataset, checked_horizon, join
from dmptorch.data.errors import FitWarning, InputError, numeric, whole
from dmptorch.data.events import Events
from dmptorch.data.graph import topology_of
from dmptorch.data.labelled import by_label
from dmptorch.data.memory import check_memory
from dmptorch.data.observations.detection import REPORTING, place_among
from dmptorch.data.observations.noise import NoisyTimes
from dmptorch.data.sources import Sources
from dmptorch.data.topology import Topology
from dmptorch.data.waiting import waiting
from dmptorch.kernels import random
from dmptorch.kernels.random import Stream
from dmptorch.models.base import calendar_cautions, detection_rows, dynamics_of, predictors, scheme_of
from dmptorch.models.changes import Present, simulate_changes, source_compartments
from dmptorch.models.couplings import in_range
from dmptorch.models.occasions import cascade_spread, conditioned, depends_on_occasion, kinds_of
from dmptorch.models.process import Process

_EFFECTS_EACH = 16  # draws of its own effect that the replicas of a cascade share
_CASCADE_BYTES = 80  # at the peak of a simulation, for a cascade that is only its source


@waiting("simulating")
def simulate(
    model: Process,
    num_cascades: int,
    horizon: float = 10,
    *,
    sources: str | Iterable[Hashable] | None = None,
    initial: Any = None,
    start: Any = None,
    seed: int = 0,
) -> Cascades:
    """Draw complete cascades from a model.

    By default each node is a source with the chance `1/N`, as in the paper, so some cascades are empty. Under `SIS`,
    `SIRS` and `Compartments` they also hold each node's `states`.

    Args:
        model: the process and its couplings.
        num_cascades: how many to draw.
        horizon: the number of steps, or in continuous time the length of time.
        sources: `"one"` for a single random source in each cascade, or the nodes that start every cascade.
        initial: each node's chance of being a source, `[N]` or `[num_cascades, N]`. With `sources="one"`, the `[N]`
            weights by which the source is drawn.
        start: the step of the model's `Contacts` or of its regression's `steps` at which the cascades begin, or one for
            each; by default the first. Under a regression on cascades, they take its table's rows in order.
        seed: which gives the same cascades on any number of threads.

    Examples:
        >>> dt.simulate(dt.SI(graph, 1.0), 1, horizon=5, sources=["a"]).to_times()
        tensor([[0, 1, 2]])
    """
    if not isinstance(model, Process):
        raise InputError(f"the model is a {type(model).__name__}; give a process, such as dt.SI(graph, alpha)")
    count = whole("num_cascades", num_cascades, 1, 10**9)
    check_memory(count * _CASCADE_BYTES, f"{count:,} cascades", "simulate fewer at a time, with different seeds")
    rng = np.random.default_rng(random.key(seed, Stream.SOURCES))
    horizon, _ = checked_horizon(horizon, model.continuous)
    cascade, node = _draw_sources(topology_of(model.graph), count, sources, initial, rng)
    starts = _starts(model, start, count)
    for caution in calendar_cautions(model, starts, np.full(count, horizon)):
        warnings.warn(caution, FitWarning, stacklevel=3)
    if not depends_on_occasion(model):
        return as_cascades(run(model, count, cascade, node, horizon, seed, starts))
    nothing = np.zeros(0, dtype=np.int64)
    ends = np.full(count, horizon, dtype=np.float64 if model.continuous else np.int32)
    blank = Events.collect(nothing, nothing, nothing, nothing, ends)
    like = Dataset(blank, horizon, topology_of(model.graph).labels, names=_names(model, count), starts=starts)
    return as_cascades(replace(_run_like(model, like, np.arange(count), cascade, node, seed), names=like.names))


def _starts(model: Process, start: Any, count: int) -> Starts | None:
    if model.calendar is not None:
        return checked_starts(0 if start is None else start, count)
    for design in (predictor.design for predictor in predictors(model).values() if predictor.by_step):
        assert design.times is not None
        if design.dated:
            raise InputError(
                "the regression's steps are dates, which have no step length; simulate model.for_cascade(cascades), "
                "or index the steps by number"
            )
        return checked_starts(np.ceil(design.times[0]) if start is None else start, count)
    if start is not None:
        raise InputError("start places cascades on a calendar, and the model has none; give it contacts=dt.Contacts")
    return None


def _names(model: Process, count: int) -> np.ndarray | None:
    for names in (each.design.cascades for each in predictors(model).values() if each.design.cascades is not None):
        if count > len(names):
            raise InputError(
                f"num_cascades is {count:,}, and the regression's cascades has {len(names):,} rows; add more"
            )
        return np.fromiter(names[:count], dtype=object)
    return None


def _run_like(
    model: Process, like: Dataset, origin: np.ndarray, cascade: np.ndarray, node: np.ndarray, seed: int
) -> Dataset:
    """`run`, where each cascade has the covariates and the place in the calendar of its `origin` among some others."""
    rng = np.random.default_rng(random.key(seed, Stream.EFFECTS))
    kind, effects = kinds_of(model, like)[origin], np.zeros(len(origin))
    if spread := cascade_spread(model):
        turn = np.arange(len(origin)) // len(like) % _EFFECTS_EACH
        kind = origin * _EFFECTS_EACH + turn
        effects = rng.normal(0, spread, kind.max() + 1)[kind]
    kind = np.unique(kind, return_inverse=True)[1]
    order, by_source = np.argsort(kind, kind="stable"), np.argsort(kind[cascade], kind="stable")
    cuts, source_cuts = (np.bincount(each, minlength=kind.max() + 1).cumsum()[:-1] for each in (kind, kind[cascade]))
    parts = []
    for own, sources in zip(np.split(order, cuts), np.split(by_source, source_cuts), strict=True):
        plain = conditioned(model, like.take(np.unique(origin[own])), effects[own[0]])
        starts = like.starts and like.starts._replace(times=like.starts.times[origin[own]])
        local, own_seed = np.searchsorted(own, cascade[sources]), int(rng.integers(2**63))
        drawn = run(plain, len(own), local, node[sources], like.horizon, own_seed, starts if model.calendar else None)
        parts.append(replace(drawn, starts=starts))
    return replace(join(parts).take(np.argsort(order)), names=None, origins=None)


def _draw_sources(
    topology: Topology, count: int, sources: Any, initial: Any, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The cascade and the node of each source."""
    nodes = topology.num_nodes
    if sources is not None and not isinstance(sources, str):
        if initial is not None:
            raise InputError("both a list of sources and initial are given; give one of them")
        chosen = topology.labels.locate(sources, "sources")
        return np.repeat(np.arange(count), len(chosen)), np.tile(chosen, count)
    if sources not in (None, "one"):
        raise InputError(f"sources is {sources!r}; give 'one', or a list of nodes such as [{sources!r}]")
    initial = by_label("initial", initial, topology.labels, axis=-1)
    chance = np.full(nodes, 1 / nodes) if initial is None else numeric("initial", initial).astype(np.float64)
    if chance.shape != (nodes,) and (sources or chance.shape != (count, nodes)):
        raise InputError(
            f"initial has shape {list(chance.shape)}; give [{nodes}], or [{count}, {nodes}] without sources="
        )
    in_range("initial", chance, rates=bool(sources))
    if not sources:
        return independent_sources(chance, count, rng)
    if not chance.any():
        raise InputError("initial is zero everywhere, so no source can be drawn; give some node a positive weight")
    return np.arange(count), rng.choice(nodes, count, p=chance / chance.sum())


def independent_sources(chance: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Bernoulli draws over `count` cascades, at a cost that follows the number of successes where they are rare."""
    nodes = chance.shape[-1]
    top = chance.max()
    cells = rng.choice(count * nodes, rng.binomial(count * nodes, top), replace=False, shuffle=False)
    cascade, node = np.divmod(cells, nodes)
    keep = rng.random(len(cells)) * top < np.broadcast_to(chance, (count, nodes))[cascade, node]
    return cascade[keep], node[keep]


def run(
    model: Process,
    count: int,
    cascade: np.ndarray,
    node: np.ndarray,
    horizon: Any,
    seed: int,
    starts: Starts | None = None,
) -> Dataset:
    """Simulate `count` cascades, in which each `node` is a source of its `cascade`."""
    scheme = scheme_of(model)
    compartment = source_compartments(scheme, len(node), np.random.default_rng(random.key(seed, Stream.SOURCES, 1)))
    present = Present(cascade, node, 0 * node, compartment, np.ones_like(node))
    changes = simulate_changes(model, present, np.ones(count, dtype=np.int64), horizon, seed, starts)
    data = Dataset(changes.events(changes.activates), horizon, topology_of(model.graph).labels, starts=starts)
    if model._records_states:  # noqa: SLF001
        return replace(data, spells=changes.spells(), infectious=scheme.infectious, first_state=scheme.compartments[0])
    if not scheme.moves_on:
        return data
    onsets = changes.events(changes.enters(scheme.infectious)) if scheme.has_latency else None
    return replace(data, recoveries=changes.events(changes.enters(scheme.final)), onsets=onsets)


def why_not_replicated(data: Dataset) -> str | None:
    """What of the way in which the cascades were observed `replicate` cannot follow, if anything."""
    obstacles = {
        "the nodes' stays": data.stays is not None,
        "the way in which groups were enrolled": data.is_selected,
        "onsets": data.onset_state is not None,
        "imported cases": data.imports is not None,
        "immunity from the start": data.immunity is not None and data.immunity.chance != 0,
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)


def replicate(
    model: Process, data: Dataset, sources: Sources, count: int, seed: int, one_source: bool = False
) -> Events:
    """The records of `count` cascades that begin as the given ones did, in turn, with every node seen.

    Unseen sources come from their prior, and the times carry the data's noise or reporting. With `one_source`, a
    cascade that shows none begins at one of the hidden nodes.
    """
    rng = np.random.default_rng(random.key(seed, Stream.REPLICAS))
    events = data.events.take(np.arange(count) % len(data))
    chance = np.where(data.visible, 0.0, sources.hidden)
    known = events.where(events.last == 0)
    if data.noise is not None or not len(known.node):
        chance = sources.by_node(data.visible)
        known = known.where(known.node < 0)
    if one_source:
        cascade = np.flatnonzero(np.diff(known.ptr) == 0)
        node = rng.choice(data.hidden, len(cascade))
    else:
        cascade, node = independent_sources(chance, count, rng)
    starts = data.starts and Starts(data.starts.times[np.arange(count) % len(data)]) if model.calendar else None
    cascade, node = np.append(known.cascade, cascade), np.append(known.node, node)
    if depends_on_occasion(model):
        drawn = _run_like(model, data, np.arange(count) % len(data), cascade, node, seed)
    else:
        drawn = run(model, count, cascade, node, data.horizon, seed, starts)
    if (reports := data.reports) is not None:
        if reports.chance is None:
            place = place_among(detection_rows(model), REPORTING)
            reports = replace(reports, chance=float(dynamics_of(model).detection[place]))  # type: ignore[index]
        return reports.draw(drawn.events, rng)
    if data.noise is None:
        return drawn.events
    return NoisyTimes(data.noise, data.horizon).corrupt(drawn.events, drawn.visible, np.random.default_rng(seed))
