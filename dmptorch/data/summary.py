"""The counts over a whole data set on which defaults and plans depend."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.observations.lab_tests import LabTests


@dataclass(frozen=True, eq=False)
class Summary:
    """Counts over some cascades. Those of disjoint sets of cascades add with `+`."""

    num_cascades: int
    watched_time: float  # the sum of the cascades' ends
    activations: np.ndarray  # [N], the cascades in which each node has an event, or a test that shows one
    early_activations: np.ndarray  # [N], those that may have left it time to transmit
    tested: np.ndarray  # [N], tests of each node
    widest: np.ndarray  # [N], the largest `last - first` of its events
    by_step: np.ndarray  # [T + 1], events by their first step; empty in continuous time
    seen_sources: int  # events at time 0 exactly
    unseen_starts: int  # events that may or may not be at time 0
    before_first_look: int  # those of them that surely happened: time 0 fell before the first snapshot
    not_one_source: int  # cascades without exactly one seen source
    sourceless: int  # cascades with a sure activation and no seen source
    vague_recoveries: int = 0  # recoveries whose time is only known to lie in an interval

    @classmethod
    def of(
        cls,
        events: Events,
        num_nodes: int,
        horizon: float,
        tests: LabTests | None = None,
        recoveries: Events | None = None,
    ) -> Summary:
        discrete = events.end.dtype.kind != "f"
        end = events.event_end
        happened = events.last < end
        is_source = events.last == 0
        unseen_start = (events.first == 0) & ~is_source & discrete
        sources = events.count_by_cascade(is_source)
        wide = np.flatnonzero(events.first < events.last)
        widest = np.zeros(num_nodes, dtype=events.end.dtype)
        np.maximum.at(widest, events.node[wide], events.last[wide] - events.first[wide])
        shown = np.zeros(0, dtype=np.int32)
        if tests is not None:
            shown = np.setdiff1d(tests.keys[tests.shows_activation], events.keys).astype(np.int32)
        by_tests = np.bincount(shown, minlength=num_nodes)
        return cls(
            num_cascades=len(events.end),
            watched_time=float(events.end.sum(dtype=np.float64)),
            activations=np.bincount(events.node, minlength=num_nodes) + by_tests,
            early_activations=np.bincount(events.node[events.first + discrete < end], minlength=num_nodes) + by_tests,
            tested=np.bincount(shown if tests is None else tests.node, minlength=num_nodes),
            widest=widest,
            by_step=np.bincount(events.first, minlength=int(horizon) + 1) if discrete else np.zeros(0),
            seen_sources=int(np.count_nonzero(is_source)),
            unseen_starts=int(np.count_nonzero(unseen_start)),
            before_first_look=int(np.count_nonzero(unseen_start & happened)),
            not_one_source=int(np.count_nonzero(sources != 1)),
            sourceless=int(np.count_nonzero(events.count_by_cascade(happened)[sources == 0])),
            vague_recoveries=0 if recoveries is None else int(np.count_nonzero(recoveries.first < recoveries.last)),
        )

    @property
    def num_events(self) -> int:
        return int(self.activations.sum())

    @property
    def is_exact(self) -> bool:
        """Whether every event has one time."""
        return not self.widest.any()

    def __add__(self, other: Summary) -> Summary:
        sums = {field.name: getattr(self, field.name) + getattr(other, field.name) for field in fields(self)}
        return Summary(**sums | {"widest": np.maximum(self.widest, other.widest)})

    def moved(self, position: np.ndarray, num_nodes: int) -> Summary:
        """With node `i` at `position[i]` among `num_nodes`, or left out where that is -1."""
        kept = position >= 0

        def move(values: np.ndarray) -> np.ndarray:
            out = np.zeros(num_nodes, dtype=values.dtype)
            out[position[kept]] = values[kept]
            return out

        return replace(
            self,
            activations=move(self.activations),
            early_activations=move(self.early_activations),
            tested=move(self.tested),
            widest=move(self.widest),
        )
