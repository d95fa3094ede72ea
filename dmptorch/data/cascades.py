"""What was seen of many runs of a spreading process."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import torch

from dmptorch.data import observation
from dmptorch.data.errors import MAX_HORIZON, InputError, numeric, real, require, some, steps, whole
from dmptorch.data.events import Events
from dmptorch.data.labels import Labels, as_list
from dmptorch.data.noise import PoissonNoise
from dmptorch.data.statistics import Statistics, source_probabilities, tally
from dmptorch.data.team import ALONE, Team
from dmptorch.data.wiring import pointers

if TYPE_CHECKING:
    import pandas as pd

    from dmptorch.data.graph import Graph


Observation = TypeVar("Observation", bound=Callable[..., "Cascades"])


def _also_on_recoveries(method: Observation) -> Observation:
    @wraps(method)
    def both(self: Cascades, *arguments: Any, **options: Any) -> Cascades:
        if self.recoveries is None:
            return method(self, *arguments, **options)
        arguments = tuple(list(given) if isinstance(given, Iterator) else given for given in arguments)
        return replace(method(self, *arguments, **options), recoveries=method(self.recoveries, *arguments, **options))

    return cast(Observation, both)


class Step(NamedTuple):
    """What one step is in a table's own times."""

    length: str
    guessed: bool


def clock(horizon: Any, continuous: bool) -> tuple[float, type]:
    """A checked horizon, and the type of the times before it."""
    return (real("horizon", horizon, strict=True), np.float64) if continuous else (steps(horizon), np.int32)


@dataclass(frozen=True, eq=False, repr=False)
class Cascades:
    """Activation times of many cascades, stored as events. Every method returns a new object.

    Make them with `from_times`, `from_frame`, `read_cascades` or `simulate`. With horizon `T`, steps `0..T-1` are
    seen, 0 is a source, and `T` means "not active before T".
    """

    _events: Events
    horizon: Any  # an int, or a float in continuous time
    _labels: Labels
    _naming: str = "given"  # "positions": the graph's, in order; "seen": only the nodes that the events name
    _hidden: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    _names: np.ndarray | None = None
    noise: PoissonNoise | None = None
    recoveries: Cascades | None = None  # the times of recovery, where those were seen too
    _team: Team = ALONE  # the ranks that hold the rest of a fit's cascades
    notes: tuple[str, ...] = ()  # what reading them assumed, merged and left out
    _from_first: bool = False  # time 0 is each cascade's first seen event, which need not be its start
    _step: Step | None = None

    @classmethod
    def from_times(
        cls, times: Any, horizon: float, *, labels: Iterable[Hashable] | None = None, continuous: bool = False
    ) -> Cascades:
        """From an `[M, N]` matrix of times in `0..horizon`.

        Without `labels`, column `i` is the node at position `i` of the graph.
        """
        horizon, dtype = clock(horizon, continuous)
        matrix = numeric("times", times)
        if matrix.ndim != 2 or not matrix.shape[1] or matrix.dtype == bool:
            raise InputError(f"times is {matrix.dtype} of shape {list(matrix.shape)}; give [cascades, nodes] numbers")
        remedy = f"give a time from 0 to {horizon}, where {horizon} means not active"
        require("times", matrix, (matrix >= 0) & (matrix <= horizon), remedy)
        if not continuous and matrix.dtype.kind == "f":
            require("times", matrix, matrix == np.floor(matrix), "give whole steps, or pass continuous=True")
        names = Labels(range(matrix.shape[1]) if labels is None else labels)
        if len(names) != matrix.shape[1]:
            raise InputError(f"there are {len(names)} labels for {matrix.shape[1]} columns; give one for each")
        active = matrix < horizon
        node = np.broadcast_to(np.arange(len(names), dtype=np.int32), matrix.shape)[active]
        time: np.ndarray = matrix[active].astype(dtype)
        events = Events(pointers(active.sum(axis=1)), node, time, time, np.full(len(matrix), horizon, dtype=dtype))
        return cls(events, horizon, names, "positions" if labels is None else "given")

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, horizon: float | None = None, **options: Any) -> Cascades:
        """From a table with the columns `cascade`, `node` and `time`; `read_cascades` lists the options."""
        from dmptorch.data.frames import from_frame

        return from_frame(frame, horizon, **options)

    def to_frame(self) -> pd.DataFrame:
        """The table that `from_frame` reads. It does not say which nodes are hidden throughout."""
        from dmptorch.data.frames import to_frame

        return to_frame(self)

    def to_times(self) -> torch.Tensor:
        """The `[M, N]` times, with -1 wherever the time is not known exactly."""
        first, last = self._bounds()
        return torch.from_numpy(np.where(first == last, first, -1).astype(np.float64 if self.continuous else np.int64))

    def __len__(self) -> int:
        return len(self._events.end)

    @_also_on_recoveries
    def __getitem__(self, index: Any) -> Cascades:
        """Some of the cascades, by number, slice, list or mask."""
        chosen = self._numbers(index)
        names = chosen if self._names is None else self._names[chosen]
        return replace(self, _events=self._events.take(chosen), _names=names)

    def __repr__(self) -> str:
        return (
            f"Cascades({len(self)} cascades, {self.num_events} events, {self.num_nodes} nodes, "
            f"{len(self._hidden)} hidden, horizon={self.horizon})"
        )

    @property
    def num_nodes(self) -> int:
        return len(self._labels)

    @property
    def num_events(self) -> int:
        return len(self._events.node)

    @property
    def labels(self) -> Sequence[Any]:
        return self._labels.names

    @property
    def hidden(self) -> list[Any]:
        """The nodes that are seen in no cascade."""
        return self._labels.take(self._hidden)

    @property
    def continuous(self) -> bool:
        return self._events.end.dtype.kind == "f"

    @_also_on_recoveries
    def hide(self, nodes: Iterable[Hashable], *, cascades: Any = None) -> Cascades:
        """Forget everything about `nodes`: everywhere, or only in `cascades` (numbers or a mask)."""
        names, labels = as_list(nodes, "the list of hidden nodes"), self._labels
        if self._naming == "seen":  # a hidden node has no reason to be in the file
            new = [name for name, position in zip(names, labels.find(names), strict=True) if position < 0]
            labels = Labels([*labels.names, *dict.fromkeys(new)])
        positions = np.setdiff1d(labels.locate(names, "the list of hidden nodes"), self._hidden)
        if cascades is not None:
            events = observation.forget(self._events, positions, np.unique(self._numbers(cascades)))
            return replace(self, _events=events, _labels=labels)
        events = self._events.where(~np.isin(self._events.node, positions)) if len(positions) else self._events
        return replace(self, _events=events, _labels=labels, _hidden=np.union1d(self._hidden, positions))

    @_also_on_recoveries
    def snapshots(self, times: Iterable[float]) -> Cascades:
        """Keep only who was active at each of `times`."""
        at = numeric("snapshots", as_list(times, "snapshots"))
        if at.ndim != 1 or not len(at):
            raise InputError(f"snapshots is {at.tolist()}; give a list of at least one time")
        seen = (at >= 0) & ((at <= self.horizon) if self.continuous else (at < self.horizon) & (at == np.floor(at)))
        latest = self.horizon if self.continuous else self.horizon - 1
        require("snapshots", at, seen, f"give times that were watched, from 0 to {latest}")
        return replace(self, _events=observation.snapshots(self._events, np.unique(at)))

    @_also_on_recoveries
    def truncate(self, end: Any) -> Cascades:
        """Forget what happened from the time `end` on: one time for all cascades, or one for each."""
        ends = numeric("end", end)
        if ends.shape not in ((), (len(self),)):
            raise InputError(f"end has shape {list(ends.shape)}; give one number, or one for each of {len(self)}")
        good = (ends > 0) & (self.continuous | (ends == np.floor(ends)) & (ends <= MAX_HORIZON))
        require("end", ends, good, "give a positive time, in whole steps unless time is continuous")
        events = self._events
        ends = np.minimum(events.end, ends).astype(events.end.dtype)
        return replace(self, _events=Events.collect(events.cascade, events.node, events.first, events.last, ends))

    def corrupt(self, noise: PoissonNoise, *, seed: int = 0) -> Cascades:
        """Draw recording errors for the times. The result remembers `noise`, and fits allow for it."""
        if self.noise is not None or not self._is_exact or (self._events.end < self.horizon).any():
            raise InputError("only exact, clean times can be corrupted; corrupt first, then take snapshots or truncate")
        marked = self.assume_noise(noise)
        rng = np.random.default_rng(whole("seed", seed))
        return replace(
            marked, _events=observation.corrupt(self._events, noise._matrix(self.horizon), self._visible, rng)
        )

    def assume_noise(self, noise: PoissonNoise | None) -> Cascades:
        """Declare that the times already carry `noise`, or with `None` take them at face value."""
        if not isinstance(noise, PoissonNoise | None):
            raise InputError(f"noise is {noise!r}; give dt.PoissonNoise(mean)")
        if noise is not None and self.recoveries is not None:
            raise InputError("noise is modelled for activations alone; call without_recoveries() first")
        if noise is not None and self.continuous:
            raise InputError("Poisson noise counts steps, and these times are continuous; bin them into steps first")
        return replace(self, noise=noise)

    def with_recoveries(self, recoveries: Cascades) -> Cascades:
        """Add the times at which nodes recovered, given as cascades of the same shape."""
        ours, theirs = ((len(c), c.horizon, list(c.labels), c.hidden) for c in (self, recoveries))
        if ours != theirs or (self._events.end != recoveries._events.end).any() or self.noise is not None:
            raise InputError(
                "recoveries need the same cascades, nodes, hidden nodes and ends as the activations, and no noise"
            )
        events, later = self._events, recoveries._events
        here, there = events.shared(later)
        good = later.last == later.event_end
        good[there] |= events.first[here] < later.last[there]
        if not good.all():
            row = int(good.argmin())
            raise InputError(
                f"node {self.labels[later.node[row]]!r} recovers at {later.last[row]} in cascade "
                f"{self._name(later.cascade[row])!r}, but was not active before; correct one of its times"
            )
        return replace(self, recoveries=recoveries.without_recoveries())

    def without_recoveries(self) -> Cascades:
        """Forget when nodes recovered."""
        return replace(self, recoveries=None)

    def from_first_event(self) -> Cascades:
        """Count each cascade's time from its first seen event, as when nobody knows when it began.

        If nodes are hidden, `em` then allows that one of them began it earlier.
        """
        events = self._events
        start = events.end.copy()
        np.minimum.at(start, events.cascade, events.last)
        start[start == events.end] = 0

        def shifted(cascades: Cascades) -> Cascades:
            own = cascades._events
            first, last = ((times - start[own.cascade]).clip(min=0) for times in (own.first, own.last))
            return replace(
                cascades, _events=own._replace(first=first, last=last, end=own.end - start), _from_first=True
            )

        return replace(shifted(self), recoveries=None if self.recoveries is None else shifted(self.recoveries))

    def split(self, share: float = 0.2, *, seed: int | None = None) -> tuple[Cascades, Cascades]:
        """Cascades to fit, and a `share` to hold out: evenly spaced ones, or with a `seed`, random ones."""
        count = np.floor(np.arange(len(self) + 1) * real("the share to hold out", share, 0, 1, strict=True) + 1e-9)
        held = np.diff(count) > 0
        if held.all() or not held.any():
            raise InputError(f"a share of {share} of {len(self)} cascades leaves one side empty; give more cascades")
        held = held if seed is None else np.random.default_rng(whole("seed", seed)).permutation(held)
        return self[~held], self[held]

    @_also_on_recoveries
    def align(self, graph: Graph, *, drop_unknown: bool = False) -> Cascades:
        """The same cascades over the nodes of `graph`, in its order. `fit` does this itself.

        A node that the graph lacks is an error, unless `drop_unknown` leaves its events out.
        """
        if self._labels is graph._labels:
            return self
        if self._naming == "positions":
            if self.num_nodes != graph.num_nodes:
                raise InputError(
                    f"the times have {self.num_nodes} columns and the graph has {graph.num_nodes} nodes; "
                    "give one column for each node, or name the columns with labels="
                )
            return replace(self, _labels=graph._labels, _naming="given")
        position = graph._labels.find(self.labels)
        known, notes = position >= 0, self.notes
        if not (known.all() or drop_unknown):
            raise InputError(self._strangers(np.flatnonzero(~known), graph))
        if len(np.unique(position[known])) < known.sum():
            twice = graph.labels[int(np.bincount(position[known]).argmax())]
            raise InputError(f"the cascades name the node {twice!r} both as text and as a number; use one type")
        events = self._events._replace(node=position.astype(np.int32)[self._events.node])
        if not known.all():
            events, names = events.where(events.node >= 0), some(self._labels.take(np.flatnonzero(~known)))
            lost = self.num_events - len(events.node)
            notes += (f"left out {lost:,} events of {(~known).sum():,} nodes that are not in the graph: {names}",)
        hidden = np.sort(position[self._hidden[known[self._hidden]]])
        return replace(self, _events=events, _labels=graph._labels, _naming="given", _hidden=hidden, notes=notes)

    def statistics(self, *, hidden_sources: bool | float | None = None) -> Statistics:
        """Empirical marginals, pooled over the cascades. `hidden_sources` is as in `fit`."""
        return tally(self, source_probabilities(self, hidden_sources))

    def _with(self, events: Events) -> Cascades:
        """Other events, of any number of cascades, over the same nodes."""
        names = self._names if len(events.end) == len(self) else None
        return replace(self, _events=events, _names=names, recoveries=None)

    def _strangers(self, unknown: np.ndarray, graph: Graph) -> str:
        rows = np.flatnonzero(self._events.node == unknown[0])
        place = f"cascade {self._name(self._events.cascade[rows[0]])!r}" if len(rows) else "the list of nodes"
        others = f" (nor are {len(unknown) - 1} more)" if len(unknown) > 1 else ""
        return (
            f"node {self.labels[unknown[0]]!r} in {place} is not in the graph{others}, whose nodes are "
            f"{some(graph.labels)}; correct the name, or add or drop such nodes "
            "(graph.with_nodes, cascades.align, --unknown-nodes)"
        )

    def _numbers(self, index: Any) -> np.ndarray:
        if isinstance(index, slice):
            return np.arange(*index.indices(len(self)))
        chosen = np.atleast_1d(numeric("the choice of cascades", index))
        if chosen.dtype == bool and chosen.shape == (len(self),):
            return np.flatnonzero(chosen)
        if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
            raise InputError(f"cannot choose cascades by {some(chosen.flat)}; give numbers, or a mask of {len(self)}")
        if (outside := chosen[(chosen >= len(self)) | (chosen < -len(self))]).size:
            raise IndexError(f"there is no cascade {outside[0]}; there are {len(self)}")
        return chosen.astype(np.int64) % max(len(self), 1)

    def _name(self, cascade: int | np.integer) -> Any:
        return int(cascade) if self._names is None else self._names[[int(cascade)]].tolist()[0]

    @property
    def _visible(self) -> np.ndarray:
        visible = np.ones(self.num_nodes, dtype=bool)
        visible[self._hidden] = False
        return visible

    @property
    def _is_exact(self) -> bool:
        """Whether every event has one time."""
        return self._events.first is self._events.last or np.array_equal(self._events.first, self._events.last)

    @property
    def _is_complete(self) -> bool:
        return self.noise is None and not len(self._hidden) and self._is_exact

    def _bounds(self, nodes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The earliest and the latest recorded time of `nodes` in each cascade, as two `[M, n]` matrices."""
        nodes = np.arange(self.num_nodes) if nodes is None else nodes
        column = np.full(self.num_nodes, -1)
        column[nodes] = np.arange(len(nodes))
        events = self._events.where(column[self._events.node] >= 0)
        first = np.repeat(events.end[:, None], len(nodes), axis=1)
        last, cells = first.copy(), (events.cascade, column[events.node])
        first[cells], last[cells] = events.first, events.last
        first[:, ~self._visible[nodes]] = 0
        return first, last
