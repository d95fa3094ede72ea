"""What was seen of many runs of a spreading process."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dmptorch.data import censoring
from dmptorch.data.contacts import checked_starts
from dmptorch.data.dataset import Dataset, checked_horizon, difference, join
from dmptorch.data.errors import MAX_HORIZON, InputError, numeric, real, require, some, whole
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.labels import Labels, as_list
from dmptorch.data.observations.lab_tests import LabTests, checked_accuracy
from dmptorch.data.observations.noise import NoisyTimes, PoissonNoise
from dmptorch.data.observations.reports import Reports
from dmptorch.data.sources import HiddenSources, choose_sources
from dmptorch.data.statistics import Schedule, Statistics, tally
from dmptorch.data.wiring import pointers

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Cascades:
    """Activation times of many cascades, stored as events. Every method returns a new object.

    Make them with `from_times`, `from_frame`, `from_tests`, `read_cascades` or `simulate`. With horizon `T`, steps
    `0..T-1` are seen, 0 is a source, and `T` means "not active before T".

    They are a map-style data set, for a `DataLoader` with `collate_fn=dt.collate`. A slice keeps the defaults that
    its whole data set decides, such as whether hidden nodes can be sources. A mask filters, and so makes a new data
    set, which decides for itself. So does a method that hides or blurs times.
    """

    _data: Dataset
    horizon: Any  # an int, or a float in continuous time
    noise: PoissonNoise | None = None
    recoveries: Cascades | None = None  # the times of recovery, where those were seen too
    notes: tuple[str, ...] = ()  # what reading them assumed, merged and left out

    def __post_init__(self) -> None:
        """`dataclasses.replace` may have changed a public field, which the data set then follows."""
        data = self._data
        recoveries = None if self.recoveries is None else dataset_of(self.recoveries).events
        if (self.horizon, self.noise) != (data.horizon, data.noise) or recoveries is not data.recoveries:
            data = replace(data, horizon=self.horizon, noise=self.noise, recoveries=recoveries)
            object.__setattr__(self, "_data", data)

    @classmethod
    def from_times(
        cls, times: Any, horizon: float, *, labels: Iterable[Hashable] | None = None, continuous: bool = False
    ) -> Cascades:
        """From an `[M, N]` matrix of times in `0..horizon`.

        Without `labels`, column `i` is the node at position `i` of the graph.
        """
        horizon, dtype = checked_horizon(horizon, continuous)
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
        return as_cascades(Dataset(events, horizon, names, "positions" if labels is None else "given"))

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, horizon: float | None = None, **options: Any) -> Cascades:
        """From a table with the columns `cascade`, `node` and `time`; `read_cascades` lists the options."""
        from dmptorch.io import frames

        data, notes = frames.from_frame(frame, horizon, **options)
        return as_cascades(data, notes)

    @classmethod
    def from_tests(
        cls,
        frame: pd.DataFrame,
        horizon: int,
        labels: Iterable[Hashable] | None = None,
        sensitivity: float = 1.0,
        specificity: float = 1.0,
    ) -> Cascades:
        """Cascades of which nothing is known but some tests, as `with_tests` takes them. Every node is hidden.

        Args:
            labels: all the nodes. By default they are those of the graph that the cascades are used with.
        """
        from dmptorch.io import lab_tests

        return as_cascades(lab_tests.tested_only(frame, horizon, labels, sensitivity, specificity))

    def with_tests(self, frame: pd.DataFrame, sensitivity: float = 1.0, specificity: float = 1.0) -> Cascades:
        """Add tests, from a table with `node`, `time`, `result`, and `cascade` if there are several.

        A result is `positive` or `negative` for being infectious, or one of the states `S`, `E`, `I` and `R`, which
        is exact. A time is a step, or a date if the cascades were read from dates. Hidden nodes can be tested too.
        Call it once for each kind of test.

        Args:
            sensitivity: the chance that an infectious node is positive.
            specificity: the chance that any other is negative.
        """
        from dmptorch.io import lab_tests

        return self._changed(lab_tests.with_tests(self._data, frame, sensitivity, specificity))

    def draw_tests(
        self, share: float, sensitivity: float = 1.0, specificity: float = 1.0, *, seed: int = 0
    ) -> pd.DataFrame:
        """A table for `from_tests` or `with_tests`: each visible node is tested in each step with the chance `share`.

        The cascades must be the truth, as `simulate` gives it. Without recoveries, a node stays infectious.
        """
        from dmptorch.io import lab_tests

        data = self._data
        if self.continuous or data.observation.errs or not data.events.is_exact or data.summary.vague_recoveries:
            raise InputError("tests are drawn from exact times in whole steps; draw them before hiding or blurring any")
        drawn = LabTests.draw(
            data.onsets or data.events,
            data.recoveries,
            np.flatnonzero(data.visible),
            real("share", share, 0, 1),
            checked_accuracy(sensitivity, specificity),
            np.random.default_rng([whole("seed", seed), len(self)]),
        )
        return lab_tests.to_frame(data, drawn)

    @property
    def tests(self) -> pd.DataFrame | None:
        """The table that `with_tests` reads, if there are tests."""
        from dmptorch.io import lab_tests

        return None if self._data.tests is None else lab_tests.to_frame(self._data, self._data.tests)

    def to_frame(self) -> pd.DataFrame:
        """The table that `from_frame` reads. It holds times alone: no tests, hidden nodes, reporting or calendar."""
        from dmptorch.io import frames

        return frames.to_frame(self._data)

    def to_times(self) -> torch.Tensor:
        """The `[M, N]` times, with -1 wherever the time is not known exactly."""
        first, last = self._data.bounds()
        return torch.from_numpy(np.where(first == last, first, -1).astype(np.float64 if self.continuous else np.int64))

    def __len__(self) -> int:
        return len(self._data)

    def __getitem__(self, index: Any) -> Cascades:
        """Some of the cascades, by number, slice, list or mask."""
        data = self._data.take(self._numbers(index))
        is_mask = not isinstance(index, slice) and numeric("the choice of cascades", index).dtype == bool
        return self._observed_anew(data) if is_mask else self._changed(data)

    def __getitems__(self, numbers: list[int]) -> Cascades:
        """A whole batch for a `DataLoader`, in one step. Iterating over it gives its single cascades."""
        return self[numbers]

    def __repr__(self) -> str:
        tests = "" if self._data.tests is None else f"{len(self._data.tests.node)} tests, "
        return (
            f"Cascades({len(self)} cascades, {self.num_events} events, {tests}{self.num_nodes} nodes, "
            f"{len(self._data.hidden)} hidden, horizon={self.horizon})"
        )

    @property
    def num_nodes(self) -> int:
        return self._data.num_nodes

    @property
    def num_events(self) -> int:
        return len(self._data.events.node)

    @property
    def labels(self) -> Sequence[Any]:
        return self._data.labels.names

    @property
    def hidden(self) -> list[Any]:
        """The nodes whose times are seen in no cascade."""
        return self._data.labels.take(self._data.hidden)

    @property
    def continuous(self) -> bool:
        return self._data.continuous

    def hide(self, nodes: Iterable[Hashable], *, cascades: Any = None) -> Cascades:
        """Forget everything about `nodes`: everywhere, or only in `cascades` (numbers or a mask)."""
        data = self._data
        names = as_list(nodes, "the list of hidden nodes")
        if data.naming in ("seen", "tested"):  # a hidden node has no reason to be in the file
            new = [name for name, position in zip(names, data.labels.find(names), strict=True) if position < 0]
            data = data.with_nodes(list(dict.fromkeys(new)))
        named = data.labels.locate(names, "the list of hidden nodes")
        positions = np.setdiff1d(named, data.hidden)
        chosen = None if cascades is None else np.unique(self._numbers(cascades))
        if not len(named if data.tests else positions):
            return self
        if data.sources_were_seen and np.isin(data.events.node[data.events.last == 0], positions).any():
            data = replace(data, sources_were_seen=False)
        data = data.with_tests_where(
            lambda tests: ~(np.isin(tests.node, named) & (chosen is None or np.isin(tests.cascade, chosen)))
        )
        if chosen is not None:
            return self._observed_anew(data.mapped(lambda events: censoring.forget(events, positions, chosen)))
        data = data.mapped(lambda events: events.where(~np.isin(events.node, positions)))
        return self._observed_anew(replace(data, hidden=np.union1d(data.hidden, positions)))

    def snapshots(self, times: Iterable[float]) -> Cascades:
        """Keep only who was active at each of `times`, and the tests up to the last."""
        at = numeric("snapshots", as_list(times, "snapshots"))
        if at.ndim != 1 or not len(at):
            raise InputError(f"snapshots is {at.tolist()}; give a list of at least one time")
        events = self._data.events
        if self._data.node_starts is not None and ((events.last == events.event_end) & (events.first > 1)).any():
            raise InputError(
                "these people were followed for different times, which snapshots would blur; leave them out"
            )
        seen = (at >= 0) & ((at <= self.horizon) if self.continuous else (at < self.horizon) & (at == np.floor(at)))
        latest = self.horizon if self.continuous else self.horizon - 1
        require("snapshots", at, seen, f"give times that were watched, from 0 to {latest}")
        return self._observed_anew(
            _until_end(self._data.mapped(lambda events: censoring.snapshots(events, np.unique(at))))
        )

    def truncate(self, end: Any) -> Cascades:
        """Forget what happened from the time `end` on: one time for all cascades, or one for each."""
        ends = numeric("end", end)
        if ends.shape not in ((), (len(self),)):
            raise InputError(f"end has shape {list(ends.shape)}; give one number, or one for each of {len(self)}")
        good = (ends > 0) & (self.continuous | (ends == np.floor(ends)) & (ends <= MAX_HORIZON))
        require("end", ends, good, "give a positive time, in whole steps unless time is continuous")
        return self._changed(_until_end(self._data.mapped(lambda events: censoring.truncate(events, ends))))

    def corrupt(self, noise: PoissonNoise, *, seed: int = 0) -> Cascades:
        """Draw recording errors for the times. The result remembers `noise`, and fits allow for it."""
        events = self._data.events
        if self.noise is not None or not events.is_exact or (events.end < self.horizon).any():
            raise InputError("only exact, clean times can be corrupted; corrupt first, then take snapshots or truncate")
        data = dataset_of(self.assume_noise(noise))
        rng = np.random.default_rng(whole("seed", seed))
        recorded = NoisyTimes(noise, self.horizon).corrupt(events, data.visible, rng)
        return self._observed_anew(replace(data, events=recorded))

    def assume_noise(self, noise: PoissonNoise | None) -> Cascades:
        """Declare that the times already carry `noise`, or with `None` take them at face value."""
        if not isinstance(noise, PoissonNoise | None):
            raise InputError(f"noise is {noise!r}; give dt.PoissonNoise(mean)")
        if noise is not None and self.recoveries is not None:
            raise InputError("noise is modelled for activations alone; call without_recoveries() first")
        if noise is not None and self._data.reports is not None:
            raise InputError("these times are reports already; leave out the noise, and widen their delay")
        if noise is not None and self.continuous:
            raise InputError("Poisson noise counts steps, and these times are continuous; bin them into steps first")
        return self._changed(replace(self._data, noise=noise))

    def assume_reporting(self, delay: Any = (1.0,), chance: float = 1.0) -> Cascades:
        """Declare that the times are those of reports, which come late or never. Events at time 0 stay exact sources.

        Args:
            delay: the chances that a report comes 0, 1, ... steps after the activation.
            chance: that an activation is ever reported.
        """
        reports = Reports.checked(delay, chance)
        if self.continuous:
            raise InputError("a delay counts steps, and these times are continuous; bin them into steps first")
        if self.noise is not None:
            raise InputError("these times carry noise already; call assume_noise(None), and widen the delay")
        if self.recoveries is not None:
            raise InputError("reporting is modelled for activations alone; call without_recoveries() first")
        events = self._data.events
        shortest = int(np.flatnonzero(reports.delay)[0])
        soonest = shortest + (not self._data.whole.sourceless)  # where sources were seen, the others activate later
        for row in np.flatnonzero((events.last > 0) & (events.last < np.minimum(soonest, events.event_end)))[:1]:
            raise InputError(
                f"node {self.labels[events.node[row]]!r} is reported at {events.last[row]} in cascade "
                f"{self._data.name(events.cascade[row])!r}, too soon for a delay of at least {shortest}; an event at "
                "time 0 is an exact source, so give a source its own time and not its report's, or allow less delay"
            )
        return self._changed(replace(self._data, reports=reports))

    def reported(self, delay: Any = (1.0,), chance: float = 1.0, *, seed: int = 0) -> Cascades:
        """Draw the reports that `assume_reporting` describes. The result remembers that, and has no recoveries."""
        data = self._data
        if data.observation.errs or not data.events.is_exact:
            raise InputError("only exact, clean times can be reported; draw the reports first, then take snapshots")
        events = Reports.checked(delay, chance).draw(data.events, np.random.default_rng(whole("seed", seed)))
        return self._observed_anew(replace(data, events=events, recoveries=None)).assume_reporting(delay, chance)

    def starting_at(self, start: Any) -> Cascades:
        """Place time 0 at the step `start` of a model's `Contacts`: one for all cascades, or one for each."""
        return self._changed(replace(self._data, starts=checked_starts(start, len(self))))

    def with_recoveries(self, recoveries: Cascades) -> Cascades:
        """Add the times at which nodes recovered, given as cascades of the same shape.

        A visible node without one had not recovered by the end. Where that is not known, hide it in `recoveries`.
        """
        ours, theirs = ((len(c), c.horizon, list(c.labels)) for c in (self, recoveries))
        events = self._data.events
        later = dataset_of(recoveries).events
        is_alike = ours == theirs and set(self.hidden) <= set(recoveries.hidden)
        if not is_alike or (events.end != later.end).any() or self._data.observation.errs:
            raise InputError(
                "recoveries need the same cascades, nodes, hidden nodes and ends as the activations, and neither "
                "noise nor reporting"
            )
        if len(unseen := np.setdiff1d(dataset_of(recoveries).hidden, self._data.hidden)):
            later = censoring.forget(later, unseen, np.arange(len(self)))
        here, there = events.shared(later)
        good = later.last == later.event_end
        good[there] |= events.first[here] < later.last[there]
        if not good.all():
            row = int(good.argmin())
            raise InputError(
                f"node {self.labels[later.node[row]]!r} recovers at {later.last[row]} in cascade "
                f"{self._data.name(later.cascade[row])!r}, but was not active before; correct one of its times"
            )
        return self._changed(replace(self._data, recoveries=later))

    def without_recoveries(self) -> Cascades:
        """Forget when nodes recovered."""
        return self._changed(replace(self._data, recoveries=None))

    def from_first_event(self) -> Cascades:
        """Count each cascade's time from its first seen event, as when nobody knows when it began.

        If nodes are hidden, `em` then allows that one of them began it earlier.
        """
        start = censoring.first_event_times(self._data.events)
        if self._data.is_indirect:
            raise InputError("tests and reports need a fixed time 0; leave out from_first_event()")
        shifted = self._data.mapped(lambda events: censoring.shift(events, start))
        starts = shifted.starts or checked_starts(0, len(self))
        starts = starts._replace(times=starts.times + start * (starts.step or 1))
        return self._observed_anew(replace(shifted, from_first=True, starts=None if self.continuous else starts))

    def split(self, share: float = 0.2, *, seed: int | None = None) -> tuple[Cascades, Cascades]:
        """Cascades to fit, and a `share` to hold out: evenly spaced ones, or with a `seed`, random ones."""
        count = np.floor(np.arange(len(self) + 1) * real("the share to hold out", share, 0, 1, strict=True) + 1e-9)
        held = np.diff(count) > 0
        if held.all() or not held.any():
            raise InputError(f"a share of {share} of {len(self)} cascades leaves one side empty; give more cascades")
        held = held if seed is None else np.random.default_rng(whole("seed", seed)).permutation(held)
        return self[np.flatnonzero(~held)], self[np.flatnonzero(held)]

    def align(self, graph: Graph, *, drop_unknown: bool = False) -> Cascades:
        """The same cascades over the nodes of `graph`, in its order. `fit` does this itself.

        A node that the graph lacks is an error, unless `drop_unknown` leaves its events and tests out.
        """
        labels = topology_of(graph).labels
        before = self._data
        if before.labels is labels:
            return self
        data = before.aligned(labels, drop_unknown=drop_unknown)
        may_drop = drop_unknown and before.naming != "positions"
        unknown = np.flatnonzero(labels.find(self.labels if may_drop else ()) < 0)
        if not len(unknown):
            return self._changed(data)
        lost = self.num_events - len(data.events.node)
        names = some(before.labels.take(unknown))
        tests = len(before.tests.node) - len(data.tests.node) if before.tests and data.tests else 0
        also = f" and {tests:,} tests" * bool(tests)
        note = f"left out {lost:,} events{also} of {len(unknown):,} nodes that are not in the graph: {names}"
        return as_cascades(replace(data, origins=None), (*self.notes, note))

    def statistics(self, *, hidden_sources: HiddenSources = None) -> Statistics:
        """Empirical marginals, pooled over the cascades. `hidden_sources` is as in `fit`."""
        data = self._data
        if data.is_indirect:
            raise InputError("tests and reports cannot be pooled into marginals; use fit or reconstruct")
        return tally(data, choose_sources(data, hidden_sources), Schedule.of(data.events).common_times())

    def _changed(self, data: Dataset) -> Cascades:
        return as_cascades(data, self.notes)

    def _observed_anew(self, data: Dataset) -> Cascades:
        """The defaults of the data set that these came from do not hold for what is now seen of them."""
        return self._changed(replace(data, origins=None))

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


def _until_end(data: Dataset) -> Dataset:
    return data.with_tests_where(lambda tests: tests.time < data.events.end[tests.cascade])


def dataset_of(cascades: Cascades) -> Dataset:
    """The arrays behind some cascades, for the rest of the package."""
    if not isinstance(cascades, Cascades):
        raise InputError(f"the cascades are a {type(cascades).__name__}; use dt.Cascades.from_times or from_frame")
    return cascades._data  # noqa: SLF001


def as_cascades(data: Dataset, notes: tuple[str, ...] = ()) -> Cascades:
    recoveries = None if data.recoveries is None else as_cascades(data.with_events(data.recoveries))
    return Cascades(data, data.horizon, data.noise, recoveries, notes)


def collate(items: Iterable[Cascades]) -> Cascades:
    """Put cascades together in order, as the `collate_fn` of a `DataLoader`.

    They must have the same nodes, and be observed in the same way. Each keeps the defaults of its own data set.
    """
    if isinstance(items, Cascades):
        return items
    if not isinstance(items, Iterable):
        raise InputError(f"collate was given {items!r:.40}; give a list of dt.Cascades")
    parts = list(items)
    if not parts:
        raise InputError("there are no cascades to collate; give at least one")
    for number, part in enumerate(parts):
        if not isinstance(part, Cascades):
            raise InputError(f"item {number} to collate is a {type(part).__name__}; give dt.Cascades")
        if found := difference(dataset_of(parts[0]).conditions, dataset_of(part).conditions):
            raise InputError(
                f"items 0 and {number} to collate differ in their {found}; align them to one graph, "
                "or use collate_fn=list, since log_prob also takes a list of cascades"
            )
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return as_cascades(join([dataset_of(part) for part in parts]), notes)
