"""What the references share: from log-likelihoods that autograd can differentiate, to a posterior."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from dmptorch.inference.components.base import ComponentEngine
from dmptorch.inference.components.reference.chances import LogChances
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import recording_gradients
from dmptorch.inference.factors import is_zero
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.automata.tally import FINDINGS, UNCAUSED, UNSETTLED, VALUE

MOST_ENTRIES = 5_000_000
"""Of one component, and so about a gigabyte. `costs` are in those."""

_ENTRIES_AT_ONCE = 500_000  # 4 MB, of which autograd holds about thirty


class Reference(ComponentEngine):
    """It gives likelihoods, and counts from which their score follows."""

    @abstractmethod
    def shapes(self, chosen: np.ndarray) -> np.ndarray:
        """A number for each component. Only those with the same are solved together."""

    @abstractmethod
    def solve(self, chosen: np.ndarray, chances: LogChances, leak: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihoods, and the mask of the components that did not settle.

        Args:
            leak: for each component, the logarithm of `Query.leak`. The slope in it is the infections without a cause.
        """

    @recording_gradients()
    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        assert not query.states
        assert not query.scores.flat_size
        cells, (examples, kind) = dynamics.cells, self.distinct
        chances, weights = LogChances(self.components, cells), np.bincount(kind, self.weights_of(query), len(examples))
        findings, counts = cells.new_zeros(len(examples), FINDINGS), cells.new_zeros(2, cells.numel() + 1)
        for places in self._batches(examples):
            leak, rows = cells.new_full((len(places),), math.log(query.leak)).requires_grad_(), chances.tensor(places)
            values, is_unsettled = self.solve(examples[places], chances, leak)
            is_possible = ~is_zero(values)
            findings[rows, VALUE] = values.detach().where(is_possible, -torch.inf)
            findings[rows, UNSETTLED] = is_unsettled.to(findings)
            values = values.where(is_possible, 0)
            findings[rows, UNCAUSED] = torch.autograd.grad(values.sum(), leak, retain_graph=True)[0]
            total = values @ cells.new_tensor(weights[places])
            counts += torch.stack(torch.autograd.grad(total, chances.logs, materialize_grads=True))
        successes, failures = counts[:, :-1].reshape(2, *cells.shape)
        found = self.concluded(findings.numpy(force=True)[kind], dynamics, query)
        return found + Posterior(successes=successes, failures=failures)

    def _batches(self, examples: np.ndarray) -> Iterator[np.ndarray]:
        """Their places among the examples."""
        shapes = self.shapes(examples)
        for shape in np.unique(shapes):
            same = np.flatnonzero(shapes == shape)
            yield from np.split(
                same, np.flatnonzero(np.diff(self.costs[examples[same]].cumsum() // _ENTRIES_AT_ONCE)) + 1
            )
