"""What the processes share whose marginals come from their automaton."""

from __future__ import annotations

from dmptorch.models.base import scheme_of
from dmptorch.models.process import Process


class Staged(Process):
    """A process whose nodes may go through any states. Its simulated cascades hold them all."""

    _has_dmp_kernel = False
    _records_states = True

    @property
    def state_names(self) -> tuple[str, ...]:
        """In the order of the last axis of `states`."""
        return scheme_of(self).compartments
