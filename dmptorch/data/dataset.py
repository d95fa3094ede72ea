"""Cascades as the rest of the package sees them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.contacts import Starts
from dmptorch.data.enrolment import ANY_CASE, FIRST_CASE
from dmptorch.data.errors import InputError, real, some, steps
from dmptorch.data.events import Events
from dmptorch.data.labels import Labels
from dmptorch.data.observations.base import Observation
from dmptorch.data.observations.detection import IMMUNE, REPORTING
from dmptorch.data.observations.imports import Imports
from dmptorch.data.observations.intervals import Intervals
from dmptorch.data.observations.lab_tests import Immunity, LabTests
from dmptorch.data.observations.noise import NoisyTimes, PoissonNoise
from dmptorch.data.observations.onsets import Onsets
from dmptorch.data.observations.reports import Reports
from dmptorch.data.observations.rows import Rows, keys_of
from dmptorch.data.observations.spells import Spells
from dmptorch.data.observations.stays import Stays
from dmptorch.data.summary import Summary

TABLES = ("tests", "stays", "spells", "imports")  # the fields of a `Dataset` that hold `Rows`
_TABLE_PER_PAIR = 8  # cells of a table that are filled in the time of one binary search


class StepLength(NamedTuple):
    """What one step is in a table's own times."""

    length: str
    guessed: bool


class Origins(NamedTuple):
    """The whole data sets that some cascades were taken from."""

    summaries: tuple[Summary, ...]
    number: np.ndarray  # [M], each cascade's place in `summaries`


def checked_horizon(horizon: Any, continuous: bool) -> tuple[float, type]:
    """The horizon, and the type of the times before it."""
    return (real("horizon", horizon, strict=True), np.float64) if continuous else (steps(horizon), np.int32)


@dataclass(frozen=True, eq=False)
class Dataset:
    """The events of some cascades, and how they were observed. `Cascades` is its public face.

    Attributes:
        naming: how `labels` meet a graph's. They are `"given"`; or `"positions"`, the graph's own in order; or
            `"seen"`, only those that the events name; or `"tested"`, likewise, and the others are hidden.
        hidden: the sorted positions of the nodes whose times are seen in no cascade. They may still be tested.
        names: each cascade's name; by default its number.
        recoveries: the times of recovery, where those were seen too.
        from_first: whether time 0 is each cascade's first seen event, which need not be its start.
        date_order: of day and month in the table that they were read from, which holds for the study's other tables.
        origins: for cascades that were taken from a larger data set, whose defaults they keep.
        is_share: whether they are one rank's share of cascades that have been divided already.
        reports: how activations become records, if those come late or never.
        starts: where each cascade lies on a calendar, if that is known.
        node_starts: `[N]`, where each node's time 0 lies on a calendar, if separate groups have clocks of their own.
        sources_were_seen: whether the design of the study says that no hidden node is a source.
        onsets: when simulated nodes became infectious. Only drawing tests reads them; they were not seen.
        stays: when nodes are present, if some are not throughout.
        spells: the states in which nodes were seen, in a process whose course a recovery does not describe.
        infectious: the names of those states of the `spells` that can infect.
        first_state: the name of a node's state before it activates, which the `spells` leave out.
        onset_state: the state into which the events are first entries, if they are not activations.
        enrolment: one of `enrolment.DESIGNS`, if each separate group's clock starts at its first recorded case.
    """

    events: Events
    horizon: Any  # an int, or a float in continuous time
    labels: Labels
    naming: str = "given"
    hidden: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    names: np.ndarray | None = None
    noise: PoissonNoise | None = None
    recoveries: Events | None = None
    from_first: bool = False
    step: StepLength | None = None
    origins: Origins | None = None
    is_share: bool = False
    tests: LabTests | None = None
    reports: Reports | None = None
    starts: Starts | None = None
    onsets: Events | None = None
    node_starts: Starts | None = None
    sources_were_seen: bool = False
    stays: Stays | None = None
    spells: Spells | None = None
    infectious: tuple[str, ...] = ()
    first_state: str | None = None
    date_order: str | None = None
    imports: Imports | None = None
    immunity: Immunity | None = None
    onset_state: str | None = None
    enrolment: str | None = None

    def __len__(self) -> int:
        return len(self.events.end)

    @property
    def num_nodes(self) -> int:
        return len(self.labels)

    @property
    def continuous(self) -> bool:
        return self.events.end.dtype.kind == "f"

    @property
    def visible(self) -> np.ndarray:
        visible = np.ones(self.num_nodes, dtype=bool)
        visible[self.hidden] = False
        return visible

    @property
    def is_complete(self) -> bool:
        return not self.observation.errs and not len(self.hidden) and self.events.is_exact

    @property
    def tables(self) -> dict[str, Rows]:
        """Those of the `TABLES` that exist, by name."""
        return {name: getattr(self, name) for name in TABLES if getattr(self, name) is not None}

    @property
    def is_indirect(self) -> bool:
        """Whether there are tables, reports, onsets or a bias of enrolment, which only components can allow for."""
        return bool(self.tables) or self.reports is not None or self.onset_state is not None or self.is_selected

    @property
    def has_unseen_introductions(self) -> bool:
        """Whether each group's first record, at its time 0, came an unknown time after its first infection."""
        if self.enrolment is None:
            return False
        if self.enrolment == ANY_CASE and len(self.hidden):
            return True
        return self.onset_state is not None or (self.reports is not None and self.enrolment != FIRST_CASE)

    @property
    def is_selected(self) -> bool:
        """Whether a group's chance of being in the study depends on how the process ran in it."""
        return self.has_unseen_introductions or self.enrolment == ANY_CASE

    @property
    def learned_rows(self) -> list[str]:
        """The chances of observation that are left to the model."""
        rows = [] if self.tests is None else self.tests.learned_rows
        rows += [REPORTING] * (self.reports is not None and self.reports.chance is None)
        return rows + [IMMUNE] * (self.immunity is not None and self.immunity.chance is None)

    @property
    def content(self) -> tuple[Any, ...]:
        """All that was seen, for a hash."""
        tables = (part for table in self.tables.values() for part in table.content)
        assumed = filter(None, [self.reports, self.onset_state, self.immunity, self.is_selected and self.enrolment])
        return (*self.events, *(self.recoveries or ()), *tables, *self.infectious, *assumed)

    @property
    def columns(self) -> dict[str, Any]:
        """The fields that hold something for each cascade, as ranks exchange them."""
        return {name: getattr(self, name) for name in ("events", "recoveries", *TABLES, "starts", "names")}

    def with_columns(self, parts: Sequence[dict[str, Any]]) -> Dataset:
        """A new data set of the cascades in some `columns`, observed in the same way."""
        return replace(join([replace(self, **part, origins=None, onsets=None) for part in parts]), origins=None)

    @property
    def never_began(self) -> np.ndarray:
        """`[M]`, the cascades whose clock starts at a first event that they lack. They have no time 0."""
        if not self.from_first:
            return np.zeros(len(self), dtype=bool)
        return self.events.count_by_cascade(self.events.last < self.events.event_end) == 0

    @property
    def observation(self) -> Observation:
        recorded = (self.reports or Intervals()) if self.noise is None else NoisyTimes(self.noise, self.horizon)
        return recorded if self.onset_state is None else Onsets(self.onset_state, recorded)

    @cached_property
    def summary(self) -> Summary:
        """Of these cascades alone."""
        return Summary.of(self.events, self.num_nodes, self.horizon, self.tests, self.recoveries)

    @property
    def whole(self) -> Summary:
        """Of the data set that decides the defaults: the one that all these cascades were taken from, or else them."""
        if self.origins is None or len(self.origins.summaries) > 1:
            return self.summary
        return self.origins.summaries[0]

    def name(self, cascade: int | np.integer) -> Any:
        return int(cascade) if self.names is None else self.names[[int(cascade)]].tolist()[0]

    def take(self, cascades: np.ndarray) -> Dataset:
        """Some of the cascades, by number. They keep the defaults that their whole data set decides."""
        if self.origins is None:
            origins = Origins((self.summary,), np.zeros(len(cascades), dtype=np.int64))
        else:
            origins = self.origins._replace(number=self.origins.number[cascades])
        names = cascades if self.names is None else self.names[cascades]
        starts = self.starts and self.starts._replace(times=self.starts.times[cascades])
        taken = self.mapped(lambda events: events.take(cascades)).with_tables(lambda table: table.take(cascades))
        return replace(taken, names=names, origins=origins, starts=starts)

    def mapped(self, change: Callable[[Events], Events]) -> Dataset:
        """With the same change made to the activations and to any recoveries."""
        recoveries, onsets = (None if later is None else change(later) for later in (self.recoveries, self.onsets))
        return replace(self, events=change(self.events), recoveries=recoveries, onsets=onsets)

    def with_tables(self, change: Callable[[Rows], Rows | None], names: Sequence[str] = TABLES) -> Dataset:
        """With the same change made to those of the named tables that exist."""
        changed: dict[str, Any] = {name: change(table) for name, table in self.tables.items() if name in names}
        return replace(self, **changed) if changed else self

    def with_tables_until_end(self) -> Dataset:
        """Without what the tables say of the steps that are no longer watched."""
        return self.with_tables(lambda table: table.until(self.events.end))

    def without_recoveries(self) -> Dataset:
        """Without what was seen of the nodes' courses after their first activations, other than by tests."""
        return replace(self, recoveries=None, spells=None, infectious=(), first_state=None)

    def with_events(self, events: Events) -> Dataset:
        """A new data set of other activations, of any number of cascades, observed in the same way."""
        names, starts = (self.names, self.starts) if len(events.end) == len(self) else (None, None)
        bare = self.without_recoveries().with_tables(lambda _: None)
        return replace(bare, events=events, names=names, starts=starts, onsets=None, origins=None)

    def with_nodes(self, names: list[Any]) -> Dataset:
        """With further nodes that have no event. They are hidden if only tests name the nodes."""
        if not names:
            return self
        labels = Labels([*self.labels.names, *names])
        hidden = np.arange(len(labels)) if self.naming == "tested" else self.hidden
        starts = self.node_starts
        starts = starts and starts._replace(times=np.pad(starts.times, (0, len(names)), mode="minimum"))
        return replace(self, labels=labels, hidden=hidden, origins=None, node_starts=starts)

    def by_origin(self) -> Iterator[tuple[np.ndarray, Dataset]]:
        """The numbers of the cascades from each whole data set, and those cascades."""
        if self.origins is None or len(self.origins.summaries) == 1:
            yield np.arange(len(self)), self
            return
        for number in np.unique(self.origins.number):
            rows = np.flatnonzero(self.origins.number == number)
            origin = Origins((self.origins.summaries[number],), np.zeros_like(rows))
            yield rows, replace(self.take(rows), origins=origin)

    def bounds(self, nodes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The earliest and the latest recorded time of `nodes` in each cascade, as two `[M, n]` matrices."""
        return self.bounds_of(np.arange(len(self))[:, None], np.arange(self.num_nodes) if nodes is None else nodes)

    def watched_until(self) -> np.ndarray:
        """`[M, N]`, the step after each node's last record: its event, its last test, or the end of its follow-up."""
        first, last = self.bounds()
        watched = np.where(last < self.events.end[:, None], last + 1, first).clip(min=1)
        if self.tests is not None:
            np.maximum.at(watched, (self.tests.cascade, self.tests.node), self.tests.time + 1)
        return watched

    def bounds_of(self, cascade: np.ndarray, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The earliest and the latest recorded time of some pairs. The arguments broadcast."""
        events, pairs = self.events, np.broadcast(cascade, node).size
        if len(self) * self.num_nodes > _TABLE_PER_PAIR * pairs:
            keys, firsts, lasts = self._by_node
            wanted, end = keys_of(node, cascade), events.end[cascade]
            place = np.searchsorted(keys[:-1], wanted)
            first, last = (np.where(keys[place] == wanted, times[place], end) for times in (firsts, lasts))
        else:
            table = np.repeat([events.end, events.end], self.num_nodes, axis=1)
            own = events.cascade.astype(np.int64) * self.num_nodes + events.node
            table[0][own], table[1][own] = events.first, events.last
            first, last = table.take(cascade.astype(np.int64) * self.num_nodes + node, axis=1)
        return first * self.visible[node], last

    @cached_property
    def _by_node(self) -> tuple[np.ndarray, ...]:
        """The events' keys by node and then cascade, sorted, and their `first` and `last`. Each ends with -1."""
        keys = keys_of(self.events.node, self.events.cascade)
        order = np.argsort(keys)
        return tuple(np.insert(each[order], len(order), -1) for each in (keys, self.events.first, self.events.last))

    def aligned(self, labels: Labels, *, drop_unknown: bool = False) -> Dataset:
        """The same cascades over a graph's `labels`, in their order."""
        if self.labels is labels:
            return self
        if self.naming == "positions" and self.num_nodes != len(labels):
            raise InputError(
                f"the times have {self.num_nodes} columns and the graph has {len(labels)} nodes; "
                "give one column for each node, or name the columns with labels="
            )
        if self.naming == "positions" or self.labels.names == labels.names:
            return replace(self, labels=labels, naming="given")
        position = labels.find(self.labels.names)
        known = position >= 0
        if not (known.all() or drop_unknown):
            raise self._unknown_nodes(np.flatnonzero(~known), labels)
        if len(np.unique(position[known])) < known.sum():
            twice = labels.names[int(np.bincount(position[known]).argmax())]
            raise InputError(f"the cascades name the node {twice!r} both as text and as a number; use one type")

        def move(events: Events) -> Events:
            events = events._replace(node=position.astype(np.int32)[events.node])
            return events if known.all() else events.where(events.node >= 0)

        origins = self.origins
        if origins is not None:
            origins = origins._replace(
                summaries=tuple(whole.moved(position, len(labels)) for whole in origins.summaries)
            )
        hidden = np.sort(position[self.hidden[known[self.hidden]]])
        hidden = np.arange(len(labels)) if self.naming == "tested" else hidden
        moved = self.mapped(move).with_tables(lambda table: table.moved(position))
        moved = replace(moved, labels=labels, naming="given", hidden=hidden, origins=origins)
        if self.node_starts is not None:
            starts = np.full(len(labels), self.node_starts.times.min())
            starts[position[known]] = self.node_starts.times[known]
            moved = replace(moved, node_starts=self.node_starts._replace(times=starts))
        return moved

    def place_of(self, node: int) -> str:
        """The node and where it is first named, for a message."""
        rows = np.flatnonzero(self.events.node == node)
        place = f"cascade {self.name(self.events.cascade[rows[0]])!r}" if len(rows) else "the list of nodes"
        return f"node {self.labels.names[node]!r} in {place}"

    def _unknown_nodes(self, unknown: np.ndarray, labels: Labels) -> InputError:
        others = f" (nor are {len(unknown) - 1} more)" if len(unknown) > 1 else ""
        return InputError(
            f"{self.place_of(unknown[0])} is not in the graph{others}, whose nodes are "
            f"{some(labels.names)}; correct the name, or add or drop such nodes "
            "(graph.with_nodes, cascades.align, --unknown-nodes)"
        )

    @property
    def conditions(self) -> dict[str, Any]:
        """How the cascades were observed, by name. Only those that agree in all of it can be put together."""
        return {
            "nodes": self.labels.names,
            "hidden nodes": self.hidden.tobytes(),
            "kind of time": "continuous" if self.continuous else "whole steps",
            "horizon": self.horizon,
            "step": self.step and self.step.length,
            "noise": self.noise,
            "start": "the first event" if self.from_first else "a fixed time",
            "recoveries": "none" if self.recoveries is None else "seen",
            **{name: "none" if getattr(self, name) is None else "some" for name in TABLES},
            "infectious states": self.infectious,
            "first states": self.first_state,
            "reporting": self.reports,
            "onsets": self.onset_state,
            "immunity": self.immunity,
            "enrolment": self.enrolment,
        }


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """The first way in which two sets of `Dataset.conditions` differ, for a message."""
    for name, value in ours.items():
        if theirs[name] is not value and theirs[name] != value:
            return name if name in ("graph", "nodes", "hidden nodes") else f"{name} ({value} and {theirs[name]})"
    return None


def join(parts: Sequence[Dataset]) -> Dataset:
    """Cascades with the same `conditions`, one part after another. Each keeps its name and its origin."""
    parts = [part if part.origins is not None else part.take(np.arange(len(part))) for part in parts]
    numbers: dict[Summary, int] = {}
    origin, names = [], []
    for part in parts:
        assert part.origins is not None
        assert part.names is not None
        renumbered = np.array([numbers.setdefault(whole, len(numbers)) for whole in part.origins.summaries])
        origin.append(renumbered[part.origins.number])
        names.append(part.names)
    recoveries = [part.recoveries for part in parts if part.recoveries is not None]
    tables: dict[str, Any] = {
        name: table.join([part.tables[name] for part in parts]) for name, table in parts[0].tables.items()
    }
    onsets = [part.onsets for part in parts if part.onsets is not None]
    same_type = len({array.dtype.kind for array in names}) == 1
    return replace(
        parts[0],
        events=Events.join([part.events for part in parts]),
        recoveries=Events.join(recoveries) if recoveries else None,
        onsets=Events.join(onsets) if len(onsets) == len(parts) else None,
        starts=_joined_starts(parts),
        names=np.concatenate(names, dtype=None if same_type else object),
        origins=Origins(tuple(numbers), np.concatenate(origin)),
        **tables,
    )


def _joined_starts(parts: Sequence[Dataset]) -> Starts | None:
    """Starts on different clocks get a step of NaN, which no calendar accepts."""
    if all(part.starts is None for part in parts):
        return None
    starts = [part.starts or Starts(np.zeros(len(part), dtype=np.int64)) for part in parts]
    steps = {each.step for each in starts}
    return Starts(np.concatenate([each.times for each in starts]), steps.pop() if len(steps) == 1 else np.nan)
