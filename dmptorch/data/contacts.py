"""Who met whom in which step of a calendar."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from dmptorch.data.errors import InputError, numeric, require, whole
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.wiring import pointers

_LAST_STEP = 2**31 - 1


class Calendar(NamedTuple):
    """The steps in which edge `e` has contacts are `step[ptr[e]:ptr[e + 1]]`, in order."""

    ptr: np.ndarray  # [E + 1]
    step: np.ndarray
    tries: np.ndarray  # the number of contacts in each

    @property
    def edge(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.ptr) - 1), np.diff(self.ptr))


NO_CALENDAR = Calendar(*np.zeros((3, 0), dtype=np.int64))


class Starts(NamedTuple):
    """When each cascade's time 0 was."""

    times: np.ndarray  # [M]
    step: float | None = None  # the length of a step in those times; `None` if they are steps of the calendar


class Contacts:
    """Contacts that change over time, on a calendar that all cascades share.

    Read them with `read_contacts`, and give them to a process as `contacts=`. Each contact is one try of its edge. A
    contact in the calendar's step `c` can activate its target at the time `c - start` of a cascade that began at
    `start`. Nobody meets outside the calendar, and a cascade that runs past it gets a warning. Only the steps with a
    contact are stored.

    Args:
        graph: the edges on which contacts occur.
        edges: for each contact, the number of its edge in `graph`.
        steps: for each contact, its step of the calendar.
        counts: how many contacts each entry stands for.
        num_steps: the steps `0..num_steps - 1` were watched; by default up to the last contact.

    Attributes:
        graph (Graph): the edges on which contacts occur.
        clock: the time of step 0 and the length of a step, in the table that they were read from.
        notes: what reading them assumed and left out.

    Examples:
        >>> contacts = dt.Contacts(graph, edges=[0, 0, 1], steps=[1, 2, 2])
        >>> contacts.to_dense(horizon=3)[:2].tolist()
        [[1.0, 1.0], [0.0, 1.0]]
    """

    clock: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()

    def __init__(self, graph: Graph, edges: Any, steps: Any, counts: Any = 1, *, num_steps: int | None = None) -> None:
        if not isinstance(graph, Graph):
            raise InputError(f"the graph is a {type(graph).__name__}; give a dt.Graph")
        edge = _whole_numbers("edges", edges, graph.num_edges - 1)
        step = _whole_numbers("steps", steps, _LAST_STEP)
        count = _whole_numbers("counts", counts, _LAST_STEP)
        if edge.ndim != 1 or step.shape != edge.shape or count.shape not in ((), edge.shape):
            shapes = ", ".join(str(list(array.shape)) for array in (edge, step, count))
            raise InputError(f"edges, steps and counts have the shapes {shapes}; give one number a contact in each")
        keys, slot = np.unique(edge << 32 | step, return_inverse=True)
        tries = np.bincount(slot, np.broadcast_to(count, edge.shape), len(keys)).astype(np.int64)
        keys, tries = keys[tries > 0], tries[tries > 0]
        least = int(step.max(initial=0)) + 1
        self.graph = graph
        self.num_steps = least if num_steps is None else whole("num_steps", num_steps, least)
        self._calendar = Calendar(pointers(np.bincount(keys >> 32, minlength=graph.num_edges)), keys % 2**32, tries)

    def to_dense(self, horizon: int, start: int = 0) -> torch.Tensor:
        """Return `[E, horizon - 1]`, each edge's number of contacts in the steps from 1 on of one cascade.

        Args:
            horizon: of that cascade.
            start: the step of the calendar at which it began.
        """
        calendar = self._calendar
        dense = np.zeros((self.graph.num_edges, max(whole("horizon", horizon, 1) - 1, 1)))
        column = calendar.step - whole("start", start, -_LAST_STEP) - 1
        inside = (column >= 0) & (column < dense.shape[1])
        dense[calendar.edge[inside], column[inside]] = calendar.tries[inside]
        return torch.from_numpy(dense)

    def repeated(self, times: int) -> Contacts:
        """Repeat the whole calendar, as when one watched week stands for all.

        Args:
            times: how many copies to put in a row.
        """
        calendar = self._calendar
        shifts = np.arange(whole("times", times, 1))[:, None] * self.num_steps
        edges, counts = np.tile(calendar.edge, times), np.tile(calendar.tries, times)
        steps = (calendar.step + shifts).ravel()
        return self._like(Contacts(self.graph, edges, steps, counts, num_steps=times * self.num_steps))

    def align(self, graph: Graph) -> Contacts:
        """Return the same contacts on the edges of another graph. A process does this itself.

        Args:
            graph: which must have every edge that has a contact.
        """
        if graph is self.graph:
            return self
        calendar, own = self._calendar, topology_of(self.graph)
        used, place = np.unique(calendar.edge, return_inverse=True)
        ends = zip(own.labels.take(own.source[used]), own.labels.take(own.target[used]), strict=True)
        try:
            edges = graph.edge_ids(ends).numpy()[place]
        except InputError as error:
            raise InputError(f"the contacts do not fit the graph: {error}, or take contacts.graph") from error
        return self._like(Contacts(graph, edges, calendar.step, calendar.tries, num_steps=self.num_steps))

    def _like(self, other: Contacts) -> Contacts:
        other.clock, other.notes = self.clock, self.notes
        return other

    def __repr__(self) -> str:
        total = self._calendar.tries.sum()
        return f"Contacts({total} on {self.graph.num_edges} edges, in {self.num_steps} steps)"

    def __deepcopy__(self, memo: dict[int, Any]) -> Contacts:
        return self


def calendar_of(contacts: Contacts) -> Calendar:
    """The arrays behind some contacts, for the rest of the package."""
    return contacts._calendar  # noqa: SLF001


def on_calendar(starts: Starts, contacts: Contacts) -> Starts:
    """The same starts as steps of the contacts' calendar."""
    if starts.step is None:
        return starts
    if contacts.clock is None:
        raise InputError(
            "the cascades have times on a clock, and the contacts have only steps; "
            "give each cascade's step of the calendar with cascades.starting_at(steps)"
        )
    origin, step = contacts.clock
    if not np.isclose(starts.step, step, rtol=1e-9, atol=0):
        raise InputError(
            f"a step is {starts.step:g} in the times of the cascades and {step:g} in those of the contacts; read both "
            "with the same step"
        )
    return Starts(np.floor((starts.times - origin) / step + 1e-9).astype(np.int64))


def checked_starts(start: Any, num_cascades: int) -> Starts:
    steps = _whole_numbers("start", start, _LAST_STEP)
    if steps.shape not in ((), (num_cascades,)):
        raise InputError(f"start has shape {list(steps.shape)}; give one step, or one for each of {num_cascades}")
    return Starts(np.broadcast_to(steps, num_cascades).copy())


def _whole_numbers(name: str, values: Any, most: int) -> np.ndarray:
    array = numeric(name, values)
    require(
        name,
        array,
        (array >= 0) & (array <= most) & (array == np.floor(array)),
        f"give a whole number from 0 to {most:,}",
    )
    return array.astype(np.int64)
