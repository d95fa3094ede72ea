"""Belief propagation by a Numba kernel, eight cascades at a time and only where they could have reached."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch

from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Engine, Setting, never_struck, with_curvature
from dmptorch.inference.engines.layout import Layout, lay_out
from dmptorch.inference.engines.passes import Pass
from dmptorch.inference.engines.propagation import Propagation
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.beliefs import FLOORED, UNCAUSED, UNSETTLED, VALUE, Convergence
from dmptorch.kernels.chains import SUREST
from dmptorch.kernels.lanes import WIDTH

ROUGH = Convergence(0.05, 10, strict=False)
"""For messages that only guide a better engine."""
FITTING = Convergence(0.02, 30, strict=False)
"""For sums over many cascades, in which what is left moves an estimate by a small part of its standard error."""
SHARP = Convergence(1e-6, 100, strict=False)
"""For finite differences of such sums."""
PRECISE = Convergence(1e-8, 300, strict=True)
"""For each cascade's own value and gradient."""

_NEGLIGIBLE = 1e-9  # a share of a posterior


class FusedPropagation(Engine):
    """The accelerator of `Propagation`. It holds probabilities and not their logarithms, with a floor under each.

    If its `convergence` is strict, the cascades on which a floor or the range of a float tells go to `Propagation`.
    """

    def __init__(self, setting: Setting, receivers: np.ndarray, convergence: Convergence) -> None:
        super().__init__(setting, receivers)
        self.convergence = convergence

    @cached_property
    def layout(self) -> Layout:
        return lay_out(self.setting, self.receivers)

    def settling(self, convergence: Convergence) -> FusedPropagation:
        """The same engine with another `convergence`."""
        other = FusedPropagation(self.setting, self.receivers, convergence)
        other.layout = self.layout
        return other

    @property
    def cost(self) -> float:
        """As in `Regions`."""
        return self.layout.regions.cost

    @property
    def bytes_needed(self) -> int:
        """The memory of one thread."""
        regions, _, silent = self.layout
        parts = [regions] if silent is None else [regions, silent.regions]
        return max(Pass(self.setting, part, self.convergence).vectors for part in parts) * WIDTH * 8

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        regions, packed, silent = self.layout
        weights = np.bincount(packed, query.weights_of(len(packed)), len(regions.slot))
        with np.errstate(invalid="ignore", over="ignore"):  # an overflow is dealt with below
            found, outcomes = Pass(self.setting, regions, self.convergence).infer(dynamics, query, weights)
            if silent is not None:
                more, of_silent = Pass(self.setting, silent.regions, self.convergence).infer(
                    dynamics, query, silent.weights(weights)
                )
                found += more
                outcomes += silent.by_cascade(of_silent)
        if self.convergence.strict and (doubtful := _doubtful(found, outcomes, dynamics)[packed]).any():
            return self._with_reference(doubtful, dynamics, query)
        found += Posterior(
            log_likelihood=float(outcomes[VALUE] @ weights),
            per_cascade=torch.from_numpy(outcomes[VALUE, packed]),
            unsettled=float((outcomes[UNSETTLED] > 0.5) @ weights),
            uncaused=float(outcomes[UNCAUSED] @ weights),
        )
        found += never_struck(self.setting, self.receivers, dynamics, query)
        return with_curvature(found, dynamics) if query.scores.flat_size else found

    def _with_reference(self, doubtful: np.ndarray, dynamics: Dynamics, query: Query) -> Posterior:
        def part(engine: Engine, rows: np.ndarray) -> Posterior:
            return engine.infer(dynamics.take(rows), query.take(rows)).among(rows, len(doubtful))

        rows = np.flatnonzero(doubtful)
        found = part(Propagation(self.setting.take(rows), self.receivers), rows)
        if len(rows := np.flatnonzero(~doubtful)):
            found += part(FusedPropagation(self.setting.take(rows), self.receivers, self.convergence), rows)
        return found


def _doubtful(found: Posterior, outcomes: np.ndarray, dynamics: Dynamics) -> np.ndarray:
    """The mask of the packed cascades that the kernel may have got wrong."""
    doubtful = ~(np.isfinite(outcomes).all(axis=0) & (outcomes[[UNCAUSED, FLOORED]] < _NEGLIGIBLE).all(axis=0))
    _, failures = found.counts
    # The kernel gives a certain transmission the least chance of failing that a float can hold.
    clipped = (failures[dynamics.cells == 1].abs() > _NEGLIGIBLE).any()
    if dynamics.background is not None:
        clipped |= (dynamics.background > SUREST).any()
    return doubtful | bool(clipped)
