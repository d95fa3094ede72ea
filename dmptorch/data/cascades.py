"""What was seen of many runs of a spreading process."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import torch

from dmptorch.data import censoring, drawn_tests
from dmptorch.data.contacts import checked_starts
from dmptorch.data.dataset import Dataset, checked_horizon, difference, join
from dmptorch.data.enrolment import ANY_CASE, FIRST_CASE
from dmptorch.data.errors import MAX_HORIZON, InputError, index_of, numeric, real, require, some, whole
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.labelled import by_label, is_numbering
from dmptorch.data.labels import Labels, as_list
from dmptorch.data.observations.imports import Imports
from dmptorch.data.observations.lab_tests import checked_accuracy
from dmptorch.data.observations.noise import NoisyTimes, PoissonNoise
from dmptorch.data.observations.reports import Reports
from dmptorch.data.sources import HiddenSources, choose_sources
from dmptorch.data.statistics import Schedule, Statistics, tally
from dmptorch.data.wiring import pointers

if TYPE_CHECKING:
    import os

    import pandas as pd

    Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Cascades:
    """The activation times of many cascades, with a record of what was not seen. Every method returns a new object.

    Make them with `from_times`, `from_frame`, `from_tests`, `read_cascades` or `simulate`. With the horizon `T`, the
    steps `0..T-1` are seen. The time 0 marks a source, and `T` means "not active before `T`".

    They are a map-style data set, for a `DataLoader` with `collate_fn=dt.collate`. Index them by a number, a slice, a
    list or a mask. A slice keeps the defaults that its whole data set decides, such as whether hidden nodes can be
    sources. A mask makes a new data set, which decides for itself, and so does a method that hides or blurs times.
    Apply those before you slice, or else pass `hidden_sources`.

    Attributes:
        horizon: `T`, a whole number, or any positive number in continuous time.
        noise: the errors that the times carry, if any.
        recoveries: the times of recovery, if those were seen too.
        notes: what reading the cascades assumed, merged and left out.

    Examples:
        >>> len(cascades), len(cascades[:50]), cascades.hide(["b"]).hidden
        (200, 50, ['b'])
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
        """Make cascades from a matrix of times.

        Args:
            times: `[M, N]`, from 0 to `horizon`.
            horizon: the number of steps watched. As a time, it means that the node stayed inactive.
            labels: the node of each column; by default a DataFrame's own. Without them, column `i` is the node at
                position `i` of the graph.
            continuous: whether the times are real numbers and not whole steps.

        Examples:
            >>> dt.Cascades.from_times([[0, 2, 5]], horizon=5, labels=["a", "b", "c"]).num_events
            2
        """
        horizon, dtype = checked_horizon(horizon, continuous)
        if index_of(times) is not None and times.ndim == 2:
            labels = times.columns if labels is None and not is_numbering(times.columns) else labels
            labels = None if labels is None else as_list(labels, "labels")
            times = times.to_numpy() if labels is None else by_label("times", times, Labels(labels), axis=1)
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
        """Make cascades from a table with one row for each activation.

        Args:
            frame: with the columns `cascade`, `node` and `time`, and perhaps others that `to_frame` describes.
            horizon: the number of steps watched; by default just past the last event.
            **options: as in `read_cascades`.

        Examples:
            >>> table = pd.DataFrame({"cascade": [1, 1], "node": ["a", "b"], "time": [0, 2]})
            >>> dt.Cascades.from_frame(table).horizon
            3
        """
        from dmptorch.io import frames

        data, notes = frames.from_frame(frame, horizon, **options)
        return as_cascades(data, notes)

    @classmethod
    def from_tests(
        cls,
        frame: Table,
        horizon: int | None = None,
        labels: Iterable[Hashable] | None = None,
        sensitivity: float | Literal["learned"] = 1.0,
        specificity: float | Literal["learned"] = 1.0,
        *,
        step: Any = None,
        start: Any = None,
        columns: Mapping[str, str | int] | None = None,
        missing: Any = None,
        date_order: str | None = None,
    ) -> Cascades:
        """Make cascades of which nothing is known but some test results. Every node is hidden.

        Args:
            frame: the tests, as in `with_tests`.
            horizon: the number of steps watched; by default up to the last test.
            labels: all the nodes. By default they are those of the graph that the cascades are used with.
            sensitivity: the chance that an infectious node tests positive, or `"learned"`, as in `with_tests`.
            specificity: the chance that any other node tests negative, or `"learned"`.
            step: as in `read_cascades`; by default 1, or a day.
            start: the time at which step 0 begins, or `"first"` for each cascade's first test. By default numbers
                count from 0, and dates from that test.
            columns: as in `with_tests`.
            missing: likewise.
            date_order: likewise.
        """
        from dmptorch.io import lab_tests

        table = lab_tests.read_tests(frame, columns, missing, date_order)
        assay = lab_tests.Assay.checked(sensitivity, specificity)
        return as_cascades(*lab_tests.tested_only(table, horizon, labels, assay, step, start))

    def with_tests(
        self,
        frame: Table,
        sensitivity: float | Literal["learned"] = 1.0,
        specificity: float | Literal["learned"] = 1.0,
        *,
        detects: str | Iterable[str] | None = None,
        immune: float | Literal["learned"] = "learned",
        columns: Mapping[str, str | int] | None = None,
        missing: Any = None,
        date_order: str | None = None,
        in_steps: bool | None = None,
    ) -> Cascades:
        """Add test results. Call it once for each kind of test whose sensitivity or specificity is another number.

        Hidden nodes can be tested too. In a process without recovery, a node is infectious from its activation on.
        Given the nodes' states, tests err independently. Neither `to_frame` nor a saved fit holds the tests.

        Args:
            frame: or a file, with the columns `node`, `time` and `result`, and `cascade` if there are several. A result
                is `positive` or `negative` for being infectious, in any usual words, or the name of one of the model's
                states, which is taken as exact. A time is a step, or a time like those that the cascades were read
                from. An optional column `kind` names each row's kind of test.
            sensitivity: the chance that an infectious node tests positive. With `"learned"`, `fit` estimates one for
                each `kind`, or one for all if there is no such column. The fitted model holds them, and `log_prob`,
                `reconstruct` and `forecast` then need that model. A number serves all the rows, whatever their kind.
            specificity: the chance that any other node tests negative, or likewise `"learned"`.
            detects: the states that test positive, in place of those that can infect. For antibodies it is `"R"`. A
                case that only such a test shows needs `assume_reporting` or `assume_onsets` too.
            immune: if one of those states cannot infect nor lead to a state that can, the chance that a node begins in
                it, from an earlier infection. Such a node has not activated. A fit learns this as the row `immune`.
            columns: names, or numbers from 1, by role.
            missing: codes for a time or a result that is unknown. Their rows are left out.
            date_order: as in `read_cascades`; by default that of the cascades' own dates.
            in_steps: whether numbers are steps, or times on the clock of the cascades' table. By default it is the
                reading under which more rows were watched, and a tie is refused.

        Examples:
            >>> swabs = pd.DataFrame({"cascade": [0], "node": ["b"], "time": [3], "result": ["positive"]})
            >>> len(cascades.hide(["b"]).with_tests(swabs, sensitivity=0.9).tests)
            1
            >>> cascades.with_tests(swabs.assign(kind="rapid"), sensitivity="learned").tests["kind"].tolist()
            ['rapid']
        """
        from dmptorch.io import lab_tests

        assay = lab_tests.Assay.checked(sensitivity, specificity, detects, immune)
        given = {"columns": columns, "missing": missing}
        return self._changed(*lab_tests.with_tests(self._data, frame, assay, in_steps, date_order, **given))

    def with_stays(
        self,
        frame: Table,
        *,
        columns: Mapping[str, str | int] | None = None,
        missing: Any = None,
        date_order: str | None = None,
        in_steps: bool | None = None,
    ) -> Cascades:
        """Say when nodes are present, such as the patients of a ward. This replaces any earlier stays.

        A node with no row is present throughout. A node can be tested or seen to activate only while it is present.
        Stays after a cascade's end are kept, even by `truncate`, and a forecast follows them.

        Args:
            frame: or a file, with the columns `node`, `enter` and `leave`, and `cascade` unless the stays hold in every
                cascade. The node is present from `enter` to `leave`, both included, which are times as in `with_tests`.
                A blank `leave` means that it stays on. A node may have several stays, which must not overlap.
            columns: names, or numbers from 1, by role.
            missing: codes for a blank `leave`.
            date_order: as in `with_tests`.
            in_steps: likewise.

        Examples:
            >>> ward = pd.DataFrame({"node": ["b", "c"], "enter": [1, 3], "leave": [2, None]})
            >>> dt.Cascades.from_times([[0, 2, 5]], horizon=5, labels=["a", "b", "c"]).with_stays(ward).stays
               cascade node  enter  leave
            0        0    b      1      2
            1        0    c      3   <NA>
        """
        from dmptorch.io import stays

        return self._changed(
            *stays.with_stays(self._data, frame, in_steps, date_order, columns=columns, missing=missing)
        )

    def draw_tests(
        self, share: float, sensitivity: float = 1.0, specificity: float = 1.0, *, seed: int = 0
    ) -> pd.DataFrame:
        """Simulate a table of tests, for `from_tests` or `with_tests`.

        The cascades must be the truth, as `simulate` gives it. Without recoveries or `states`, a node stays infectious.

        Args:
            share: the chance that a visible node is tested in a step at which it is present.
            sensitivity: the chance that an infectious node tests positive.
            specificity: the chance that any other node tests negative.
            seed: for the draws.
        """
        from dmptorch.io import lab_tests

        accuracy = checked_accuracy(sensitivity, specificity)
        rng = np.random.default_rng([whole("seed", seed), len(self)])
        drawn = drawn_tests.draw_tests(self._data, real("share", share, 0, 1), accuracy, rng)
        return lab_tests.to_frame(self._data, drawn)

    @property
    def tests(self) -> pd.DataFrame | None:
        """The table that `with_tests` reads, if there are tests. It has the column `kind` if any test has one."""
        from dmptorch.io import lab_tests

        return None if self._data.tests is None else lab_tests.to_frame(self._data, self._data.tests)

    @property
    def stays(self) -> pd.DataFrame | None:
        """The table that `with_stays` reads, in steps, if there are stays.

        Stays that touch are merged, and steps before time 0 are left out. A node that is never present enters and
        leaves at -1.

        Examples:
            >>> cascades.stays is None
            True
        """
        from dmptorch.io import stays

        return None if self._data.stays is None else stays.to_frame(self._data, self._data.stays)

    @property
    def states(self) -> pd.DataFrame | None:
        """The states in which nodes were seen, as a table that `with_tests` reads, if there are any.

        `simulate` records them for SIS, SIRS and declared processes, at every step.

        Examples:
            >>> cascades.states is None  # the activation times say it all
            True
        """
        from dmptorch.io import lab_tests

        return None if self._data.spells is None else lab_tests.states_to_frame(self._data, self._data.spells)

    def to_frame(self) -> pd.DataFrame:
        """Return the table that `from_frame` reads.

        It holds no tests, stays, states, hidden nodes, reporting or calendar. So of simulated `SIS`, `SIRS` and
        `Compartments` it has only each node's first activation. Write `states` too, and add it back with `with_tests`.

        The first three columns are always there, and the others where they are needed.

        - `cascade`: its name. A row with no node and no time declares an empty cascade.
        - `node`, `time`: an activation.
        - `earliest`: the node activated between `earliest` and `time`, both included. With a blank `time`, it may never
          have activated.
        - `end`: the time from which the cascade was no longer watched.
        - `recovery`, `earliest_recovery`: when the node recovered, in the same way. A blank `recovery` means not before
          the end.
        """
        from dmptorch.io import frames

        return frames.to_frame(self._data)

    def to_times(self) -> torch.Tensor:
        """Return the `[M, N]` times, with -1 wherever a time is not known exactly."""
        first, last = self._data.bounds()
        return torch.from_numpy(np.where(first == last, first, -1).astype(np.float64 if self.continuous else np.int64))

    def __len__(self) -> int:
        return len(self._data)

    def __getitem__(self, index: Any) -> Cascades:
        """Some of the cascades, by number, slice, list or mask."""
        if index_of(index) is not None and index.to_numpy().dtype == bool:
            index = self._by_cascade("the mask", index)
        data = self._data.take(self._numbers(index))
        is_mask = not isinstance(index, slice) and numeric("the choice of cascades", index).dtype == bool
        return self._observed_anew(data) if is_mask else self._changed(data)

    def __getitems__(self, numbers: list[int]) -> Cascades:
        """A whole batch for a `DataLoader`, in one step. Iterating over it gives its single cascades."""
        return self[numbers]

    def __repr__(self) -> str:
        tables = "".join(f"{len(table.node)} {name}, " for name, table in self._data.tables.items())
        return (
            f"Cascades({len(self)} cascades, {self.num_events} events, {tables}{self.num_nodes} nodes, "
            f"{len(self._data.hidden)} hidden, horizon={self.horizon})"
        )

    @property
    def num_nodes(self) -> int:
        """`N`, the number of nodes."""
        return self._data.num_nodes

    @property
    def num_events(self) -> int:
        """The number of recorded activations, over all cascades. A node that may have stayed inactive has none."""
        events = self._data.events
        return int(np.count_nonzero(events.last < events.event_end))

    @property
    def labels(self) -> Sequence[Any]:
        """The name of the node at each position."""
        return self._data.labels.names

    @property
    def hidden(self) -> list[Any]:
        """The nodes whose times are seen in no cascade."""
        return self._data.labels.take(self._data.hidden)

    @property
    def continuous(self) -> bool:
        """Whether the times are real numbers and not whole steps."""
        return self._data.continuous

    def hide(self, nodes: Iterable[Hashable], *, cascades: Any = None) -> Cascades:
        """Forget the times, tests and states of some nodes. They still take part in the spread, and keep their stays.

        Args:
            nodes: their labels.
            cascades: the numbers of the cascades in which to hide them, or a mask; by default all.
        """
        data = self._data
        names = as_list(nodes, "the list of hidden nodes")
        if data.naming in ("seen", "tested"):  # a hidden node has no reason to be in the file
            new = [name for name, position in zip(names, data.labels.find(names), strict=True) if position < 0]
            data = data.with_nodes(list(dict.fromkeys(new)))
        named = data.labels.locate(names, "the list of hidden nodes")
        positions = np.setdiff1d(named, data.hidden)
        chosen = None if cascades is None else np.unique(self._numbers(cascades))
        if not len(named if data.tests or data.spells else positions):
            return self
        if data.sources_were_seen and np.isin(data.events.node[data.events.last == 0], positions).any():
            data = replace(data, sources_were_seen=False)
        data = data.with_tables(lambda table: table.without(named, chosen), ("tests", "spells"))
        if chosen is not None:
            return self._observed_anew(data.mapped(lambda events: censoring.forget(events, positions, chosen)))
        data = data.mapped(lambda events: events.where(~np.isin(events.node, positions)))
        return self._observed_anew(replace(data, hidden=np.union1d(data.hidden, positions)))

    def snapshots(self, times: Iterable[float]) -> Cascades:
        """Keep only who was active or in which state at certain times, and the tests up to the last of them.

        Args:
            times: of the snapshots.

        Examples:
            >>> one = dt.Cascades.from_times([[0, 1, 5]], horizon=5)
            >>> one.snapshots([0, 2, 4]).to_times()  # the second node activated at 1 or 2
            tensor([[ 0, -1,  5]])
        """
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
        at = np.unique(at)
        self._refuse_cutting_enrolment(at[-1] + 1)
        data = self._data.mapped(lambda events: censoring.snapshots(events, at))
        return self._observed_anew(replace(data, spells=data.spells and data.spells.at(at)).with_tables_until_end())

    def truncate(self, end: Any) -> Cascades:
        """Forget what happened from some time on.

        Args:
            end: one time for all cascades, or one for each.
        """
        ends = numeric("end", self._by_cascade("end", end))
        if ends.shape not in ((), (len(self),)):
            raise InputError(f"end has shape {list(ends.shape)}; give one number, or one for each of {len(self)}")
        good = (ends > 0) & (self.continuous | (ends == np.floor(ends)) & (ends <= MAX_HORIZON))
        require("end", ends, good, "give a positive time, in whole steps unless time is continuous")
        self._refuse_cutting_enrolment(ends)
        return self._changed(self._data.mapped(lambda events: censoring.truncate(events, ends)).with_tables_until_end())

    def _refuse_cutting_enrolment(self, ends: np.ndarray) -> None:
        events = self._data.events
        is_lost = (events.last < events.event_end) & (events.last >= np.broadcast_to(ends, len(self))[events.cascade])
        if self._data.enrolment == ANY_CASE and is_lost.any():
            raise InputError(
                f"{is_lost.sum():,} cases would be cut off, and any of them may have enrolled its group; read the "
                "table again with horizon= and its column index="
            )

    def corrupt(self, noise: PoissonNoise, *, seed: int = 0) -> Cascades:
        """Simulate errors in the recorded times. The result remembers them, and fits allow for them.

        Call it before `snapshots` or `truncate`.

        Args:
            noise: the distribution of the errors.
            seed: for the draws.
        """
        events = self._data.events
        if self.noise is not None or not events.is_exact or (events.end < self.horizon).any():
            raise InputError("only exact, clean times can be corrupted; corrupt first, then take snapshots or truncate")
        data = dataset_of(self.assume_noise(noise))
        rng = np.random.default_rng(whole("seed", seed))
        recorded = NoisyTimes(noise, self.horizon).corrupt(events, data.visible, rng)
        return self._observed_anew(replace(data, events=recorded))

    def assume_noise(self, noise: PoissonNoise | None) -> Cascades:
        """Declare that the times already carry errors.

        Args:
            noise: their distribution, or `None` to take the times at face value.
        """
        if not isinstance(noise, PoissonNoise | None):
            raise InputError(f"noise is {noise!r}; give dt.PoissonNoise(mean)")
        if noise is not None and (self.recoveries is not None or self._data.spells is not None):
            raise InputError("noise is modelled for activations alone; call without_recoveries() first")
        if noise is not None and self._data.reports is not None:
            raise InputError("these times are reports already; leave out the noise, and widen their delay")
        if noise is not None and (self._data.onset_state is not None or self._data.is_selected):
            raise InputError("noise cannot go with onsets or with enrolment by any case; use assume_reporting(delay=)")
        if noise is not None and self.continuous:
            raise InputError("Poisson noise counts steps, and these times are continuous; bin them into steps first")
        return self._changed(replace(self._data, noise=noise))

    def assume_reporting(self, delay: Any = (1.0,), chance: float | Literal["learned"] = 1.0) -> Cascades:
        """Declare that the times are those of reports, which come late or never.

        An event at time 0 stays an exact source, such as a household's index case. If every cascade with an event has
        one, or if some do and the model has a background, no other visible node is a source.

        In a study from `read_households`, that holds only with `start` or for the `enrolment` `"first-case"`. Otherwise
        time 0 is each group's first report, and the group had one introduction at some time before it.

        Args:
            delay: the chances that a report comes 0, 1, ... steps after the activation.
            chance: that an activation is ever reported. With `"learned"`, `fit` estimates it as the row `reporting`,
                and the fitted model holds it. Tests tell it best, and without them the data often cannot.
        """
        reports = Reports.checked(delay, chance)
        if self.continuous:
            raise InputError("a delay counts steps, and these times are continuous; bin them into steps first")
        if self.noise is not None:
            raise InputError("these times carry noise already; call assume_noise(None), and widen the delay")
        if self.recoveries is not None or self._data.spells is not None:
            raise InputError("reporting is modelled for activations alone; call without_recoveries() first")
        data = replace(self._data, reports=reports)
        events = data.events
        shortest = int(np.flatnonzero(reports.delay)[0])
        soonest = shortest + (not data.whole.sourceless)  # where sources were seen, the others activate later
        if data.has_unseen_introductions:
            return self._changed(data)
        for row in np.flatnonzero((events.last > 0) & (events.last < np.minimum(soonest, events.event_end)))[:1]:
            raise InputError(
                f"node {self.labels[events.node[row]]!r} is reported at {events.last[row]} in cascade "
                f"{self._data.name(events.cascade[row])!r}, too soon for a delay of at least {shortest}; an event at "
                "time 0 is an exact source, so give a source its own time and not its report's, or allow less delay"
            )
        return self._changed(data)

    def assume_onsets(self, state: str) -> Cascades:
        """Declare that the times are first entries into a state, such as onsets of symptoms, and not activations.

        A node with no time did not enter the state, but may have passed through others, as a silent case does. One with
        the time 0 begins in that state. In a study from `read_households` without `start`, each group instead had one
        introduction, at some time before its first onset. Under `assume_reporting`, it is the onsets that are reported.
        Any recoveries are only those of the nodes with an onset.

        Args:
            state: its name in the model, such as `"I"`.

        Examples:
            >>> onsets = dt.Cascades.from_times([[0, 3, 5]], horizon=5, labels=["a", "b", "c"]).assume_onsets("I")
            >>> seir = dt.SEIR(graph, 0.4, latent=[0, 1], infectious=[0, 0, 1])
            >>> dt.reconstruct(seir, onsets, 0).times[1].argmax().item()  # b was infected two steps before its onset
            1
        """
        if not isinstance(state, str) or not state.strip():
            raise InputError(f"state is {state!r}; give the name of one of the model's states, such as 'I'")
        if self.continuous:
            raise InputError("onsets are in whole steps, and these times are continuous; bin them into steps first")
        if self.noise is not None or self._data.from_first:
            raise InputError("onsets need times without noise and a fixed time 0; leave out the noise, or give a start")
        return self._changed(replace(self._data, onset_state=state.strip(), sources_were_seen=False))

    def assume_imported(self, nodes: Iterable[Hashable], *, cascades: Any = None) -> Cascades:
        """Declare that some recorded cases were infected outside the network.

        Each escaped its neighbours and the background until then, and begins as a source does. The likelihood is given
        these cases, so a background describes only the others.

        Args:
            nodes: their labels.
            cascades: the numbers of the cascades in which they were, or a mask; by default all that record them.

        Examples:
            >>> one = dt.Cascades.from_times([[0, 1, 3]], horizon=4, labels=["a", "b", "c"]).assume_imported(["c"])
            >>> round(model.log_prob(one).exp().item(), 2)  # a reaches b at once, and b's try at step 2 fails
            0.24
        """
        data, what = self._data, "the list of imported cases"
        if self.continuous or data.from_first:
            raise InputError("imported cases need whole steps and a fixed time 0; bin the times, or give a start")
        named = data.labels.locate(as_list(nodes, what), what)
        chosen = np.arange(len(self)) if cascades is None else self._numbers(cascades)
        events = data.events
        cases = events.where(
            np.isin(events.node, named) & np.isin(events.cascade, chosen) & (events.last < events.event_end)
        )
        for node in np.setdiff1d(named, cases.node)[:1]:
            raise InputError(f"node {self.labels[node]!r} has no recorded time in those cascades; name only cases")
        imports = Imports(cases.ptr, cases.node)
        return self._changed(replace(data, imports=imports if data.imports is None else data.imports.and_also(imports)))

    def reported(self, delay: Any = (1.0,), chance: float = 1.0, *, seed: int = 0) -> Cascades:
        """Simulate the reports that `assume_reporting` describes. The result remembers that.

        It has neither recoveries nor `states`.

        Args:
            delay: the chances that a report comes 0, 1, ... steps after the activation.
            chance: that an activation is ever reported.
            seed: for the draws.
        """
        data = self._data
        if data.observation.errs or not data.events.is_exact:
            raise InputError("only exact, clean times can be reported; draw the reports first, then take snapshots")
        reports = Reports.checked(delay, real("the chance of being reported", chance, 0, 1))
        events = reports.draw(data.events, np.random.default_rng(whole("seed", seed)))
        enrolment = data.enrolment and FIRST_CASE  # as the sources keep their own times
        data = replace(data.without_recoveries(), events=events, enrolment=enrolment)
        return self._observed_anew(data).assume_reporting(delay, chance)

    def to(self, *_: Any, **__: Any) -> Cascades:
        """Return these cascades, whatever the device, so that a batch which holds them can be moved.

        They stay on the host, where `log_prob` plans. It sends what it needs to the device of the couplings.
        """
        return self

    def pin_memory(self, *_: Any, **__: Any) -> Cascades:
        """Return these cascades, as `to` does, for a loader with `pin_memory=True`."""
        return self

    def starting_at(self, start: Any) -> Cascades:
        """Place the cascades on the calendar of a model's `Contacts`, or of its regression's `steps`.

        Cascades that were read from dates or clock times already know their place. Others begin at step 0.

        Args:
            start: the step of the calendar at which time 0 lies: one for all cascades, or one for each.
        """
        return self._changed(replace(self._data, starts=checked_starts(self._by_cascade("start", start), len(self))))

    def with_recoveries(self, recoveries: Cascades) -> Cascades:
        """Add the times at which nodes recovered.

        A visible node without such a time had not recovered by the end. Where that is not known, hide the node in
        `recoveries`. Recoveries cannot be combined with noise or reporting; give them as tests then.

        Args:
            recoveries: the times, as cascades of the same shape.
        """
        ours, theirs = ((len(c), c.horizon, list(c.labels)) for c in (self, recoveries))
        events = self._data.events
        later = dataset_of(recoveries).events
        is_alike = ours == theirs and set(self.hidden) <= set(recoveries.hidden)
        if not is_alike or (events.end != later.end).any() or self.noise is not None or self._data.reports is not None:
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
        """Forget when nodes recovered, and their `states`."""
        return self._changed(self._data.without_recoveries())

    def from_first_event(self) -> Cascades:
        """Count each cascade's time from its first seen event, as when nobody knows when it began.

        If nodes are hidden, `em` and `log_prob` then allow that one of them began it up to 10 steps earlier. They do
        not with noise, in continuous time, with couplings that vary in time, or if `hidden_sources` is false or a
        number. The other methods put all sources at time 0. A fit leaves out a cascade without any event, and its
        `log_prob` is 0.
        """
        start = censoring.first_event_times(self._data.events)
        if self._data.is_indirect:
            raise InputError(
                "tests, stays, states, onsets and reports need a fixed time 0; leave out from_first_event()"
            )
        shifted = self._data.mapped(lambda events: censoring.shift(events, start))
        starts = shifted.starts or checked_starts(0, len(self))
        starts = starts._replace(times=starts.times + start * (starts.step or 1))
        return self._observed_anew(replace(shifted, from_first=True, starts=None if self.continuous else starts))

    def split(self, share: float = 0.2, *, seed: int | None = None) -> tuple[Cascades, Cascades]:
        """Divide the cascades into those to fit and those to hold out.

        Args:
            share: of the cascades to hold out.
            seed: to choose them at random. By default they are evenly spaced.

        Examples:
            >>> train, test = cascades.split(0.2)
            >>> len(train), len(test)
            (160, 40)
        """
        count = np.floor(np.arange(len(self) + 1) * real("the share to hold out", share, 0, 1, strict=True) + 1e-9)
        held = np.diff(count) > 0
        if held.all() or not held.any():
            raise InputError(f"a share of {share} of {len(self)} cascades leaves one side empty; give more cascades")
        held = held if seed is None else np.random.default_rng(whole("seed", seed)).permutation(held)
        return self[np.flatnonzero(~held)], self[np.flatnonzero(held)]

    def align(self, graph: Graph, *, drop_unknown: bool = False) -> Cascades:
        """Return the same cascades over the nodes of a graph, in its order. `fit` does this itself.

        Args:
            graph: whose nodes to take. One that the cascades never name counts as having stayed inactive.
            drop_unknown: whether to leave out all that was seen of nodes that the graph lacks. Otherwise such a node
                is an error.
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
        lost = self.num_events - as_cascades(data).num_events
        names = some(before.labels.take(unknown))
        tests = len(before.tests.node) - len(data.tests.node) if before.tests and data.tests else 0
        also = f" and {tests:,} tests" * bool(tests)
        note = f"left out {lost:,} events{also} of {len(unknown):,} nodes that are not in the graph: {names}"
        return as_cascades(replace(data, origins=None), (*self.notes, note))

    def statistics(self, *, hidden_sources: HiddenSources = None) -> Statistics:
        """Pool the cascades into the empirical marginals that `squared_error` compares with a model's.

        Args:
            hidden_sources: as in `fit`.
        """
        data = self._data
        if data.is_indirect:
            raise InputError("only plain times of activation can be pooled into marginals; use fit or reconstruct")
        return tally(data, choose_sources(data, hidden_sources), Schedule.of(data.events).common_times())

    def _changed(self, data: Dataset, notes: tuple[str, ...] = ()) -> Cascades:
        return as_cascades(data, self.notes + notes)

    def _by_cascade(self, name: str, values: Any) -> Any:
        if index_of(values) is None:
            return values
        names = self._data.names
        return by_label(name, values, Labels(range(len(self)) if names is None else names), "cascade")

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


def dataset_of(cascades: Cascades) -> Dataset:
    """The arrays behind some cascades, for the rest of the package."""
    if not isinstance(cascades, Cascades):
        raise InputError(f"the cascades are a {type(cascades).__name__}; use dt.Cascades.from_times or from_frame")
    return cascades._data  # noqa: SLF001


def as_cascades(data: Dataset, notes: tuple[str, ...] = ()) -> Cascades:
    recoveries = None if data.recoveries is None else as_cascades(data.with_events(data.recoveries))
    return Cascades(data, data.horizon, data.noise, recoveries, notes)


def collate(items: Iterable[Cascades]) -> Cascades:
    """Join cascades in order, as the `collate_fn` of a `DataLoader`.

    Each keeps the defaults of its own data set. For cascades that were observed in different ways, use
    `collate_fn=list`, since `log_prob` also takes a list.

    Args:
        items: cascades on the same nodes, observed in the same way.

    Examples:
        >>> loader = torch.utils.data.DataLoader(cascades, batch_size=150, collate_fn=dt.collate)
        >>> [len(batch) for batch in loader]
        [150, 50]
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
