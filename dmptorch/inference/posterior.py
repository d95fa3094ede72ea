"""What is asked of an engine, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.events import Events
from dmptorch.inference.dynamics import Dynamics
from dmptorch.kernels.automata.tables import FAINT_LEAK, LEAK
from dmptorch.kernels.sums import NO_SCORES, ScoreMap


@dataclass(frozen=True, eq=False)
class Query:
    """Which parts of a `Posterior` are wanted. An engine may give more.

    Attributes:
        weights: `[M]`, of each cascade in every sum; by default 1.
        scores: the parameters whose curvature is wanted.
        states: of the engines over components. The counts are then of steps, however many contacts each has.
        per_node: of `Counts` and the engines over components, for one cascade.
        per_component, factors: of the engines over components. The `[components]` factors multiply their weights.
        key, sweeps: for an engine that samples.
        causes: whether it must draw each activation's cause, and not share the activation out among them.
        blocks: whether it may also move blocks of nodes together.
        strict: whether only possible cascades need a posterior. `FAINT_LEAK` then takes the place of `LEAK`.
    """

    weights: np.ndarray | None = None
    per_cascade: bool = False
    counts: bool = True
    marginals: bool = False
    states: bool = False
    draws: bool = False
    scores: ScoreMap = NO_SCORES
    key: np.uint64 | None = None
    sweeps: int = 0
    causes: bool = False
    blocks: bool = True
    per_node: bool = False
    per_component: bool = False
    factors: np.ndarray | None = None
    strict: bool = False

    @property
    def leak(self) -> float:
        """The chance of an infection without a cause, in the engines that sum over the paths of automata."""
        return FAINT_LEAK if self.strict else LEAK

    def weights_of(self, num_cascades: int) -> np.ndarray:
        return np.ones(num_cascades) if self.weights is None else self.weights

    def take(self, cascades: np.ndarray) -> Query:
        return self if self.weights is None else replace(self, weights=self.weights[cascades])


@dataclass(frozen=True, eq=False)
class Posterior:
    """What inference finds about some receivers. Those of disjoint receivers, or of disjoint cascades, add with `+`.

    Sums are over the cascades, with the query's weights. A cell is an entry of `Dynamics.cells`.

    Attributes:
        log_likelihood: the sum.
        per_cascade: `[M]`, each cascade's log-likelihood, or minus infinity if it is impossible.
        successes, failures: the expected trials of each cell that transmitted and that did not, shaped as the cells.
            For rates, the failures are the time of exposure.
        products, curvature: the information about the parameters is the flat blocks `products`, which are never
            negative, plus the diagonal that `curvature [C]` gives in the logit of each cell.
        marginals: `[N, T]`, the summed chance of activating at each time before the end.
        draws: one history of each cascade.
        unsettled: the cascades whose messages still moved, or whose chains disagreed.
        uncaused: the activations that nothing in the model can explain.
        sourceless: the cascades without a source, if an engine sampled every unknown start.
        activations: `[M, N, T]`, the chance of activating at each time.
        states: `[M, N, T, compartments + 1]`, that of being in each compartment, or absent.
        variance: `[M]`, of `per_cascade`, where that is a random estimate.
        contradictions: some cascades, each with a node that the model allows no course, and the step at which the
            node's own evidence rules out the last one, or -1.
        notes: on approximations that depended on the chances.
        per_node: `[N]`, values whose sum over a connected part of the graph is that part's log-likelihood.
        per_component: `[components]`, the log-likelihood of each.
    """

    log_likelihood: float = 0.0
    per_cascade: Tensor | None = None
    successes: Tensor | None = None
    failures: Tensor | None = None
    products: Tensor | None = None
    curvature: Tensor | None = None
    marginals: Tensor | None = None
    draws: Events | None = None
    unsettled: float = 0.0
    uncaused: float = 0.0
    sourceless: float = 0.0
    activations: Tensor | None = None
    states: Tensor | None = None
    variance: Tensor | None = None
    contradictions: tuple[tuple[int, int, int], ...] = ()
    notes: tuple[str, ...] = ()
    per_node: Tensor | None = None
    per_component: np.ndarray | None = None

    def __add__(self, other: Posterior) -> Posterior:
        def added(ours: Any, theirs: Any) -> Any:
            return theirs if ours is None else ours if theirs is None else ours + theirs

        return Posterior(*(added(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)))

    @property
    def counts(self) -> tuple[Tensor, Tensor]:
        """The successes and the failures, which must have been asked for."""
        assert self.successes is not None
        assert self.failures is not None
        return self.successes, self.failures

    def score(self, dynamics: Dynamics) -> Tensor:
        """The log-likelihood's gradient in the cells `h`, which must lie inside their bounds.

        By Fisher's identity it is the posterior mean of the complete one's: `successes / h - failures / (1 - h)`.
        """
        cells = dynamics.cells
        successes, failures = self.counts
        gain = torch.where(cells > 0, successes / cells, 0)
        return gain - (failures if dynamics.continuous else failures / (1 - cells))

    def among(self, rows: np.ndarray, num_cascades: int) -> Posterior:
        """If this is about the cascades `rows` of a larger set, the same as a posterior about that set."""

        def spread(values: Tensor) -> Tensor:
            index = torch.from_numpy(rows).to(values.device)
            return values.new_zeros(num_cascades, *values.shape[1:]).index_copy(0, index, values)

        placed = self if self.per_cascade is None else replace(self, per_cascade=spread(self.per_cascade))
        if self.successes is None or self.failures is None or self.successes.ndim == 1:
            return placed
        return replace(placed, successes=spread(self.successes), failures=spread(self.failures))
