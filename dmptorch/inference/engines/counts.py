"""The likelihood of settled nodes, which needs no inference."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor

from dmptorch.data.events import Events
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import (
    Engine,
    Setting,
    block_products,
    failed_by_node,
    never_struck,
    pressure,
    weighted_sum,
)
from dmptorch.inference.engines.trials import Trials, list_trials, pool_trials
from dmptorch.inference.factors import chance_of_any
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.sums import ScoreMap


class Counts(Engine):
    """With `h` the hazard of a trial, and the product over the possible causes of each activation,

        log-likelihood = sum_failures log(1 - h) + sum_activations log(1 - prod (1 - h))

    For rates it is `-sum exposure * h + sum_activations log(sum h)`. Sums over all cascades come from trials that a
    kernel pools once. If nodes recover, all must be settled and every recovery seen.

    Args:
        skip_uncaused: whether pooling leaves out the activations that have no possible cause, or refuses them.
    """

    def __init__(self, setting: Setting, receivers: np.ndarray, *, skip_uncaused: bool = False) -> None:
        super().__init__(setting, receivers)
        self.skip_uncaused = skip_uncaused

    @property
    def cost(self) -> float:
        """The edges beside the events."""
        return float(np.diff(self.setting.topology.wiring.ptr) @ self.setting.evidence.data.summary.activations)

    @cached_property
    def pooled(self) -> Trials:
        return pool_trials(self.setting, self.receivers, skip_uncaused=self.skip_uncaused)

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        found = never_struck(self.setting, self.receivers, dynamics, query) + self._seen_events(dynamics, query)
        needs_each = query.per_cascade or query.weights is not None or dynamics.by_cascade
        if self.setting.accelerated and not needs_each and not self.setting.structure.background_rows:
            found = replace(found + _evaluate(self.pooled, dynamics, np.ones(1), query.scores), per_cascade=None)
        else:
            weights = query.weights_of(len(self.setting.evidence))
            for trials in self.listed():
                found += _evaluate(trials, dynamics, weights, query.scores)
                found += Posterior(per_node=_by_node(trials, self.setting, dynamics) if query.per_node else None)
        if not query.scores.flat_size:
            return found
        cells = dynamics.cells
        successes, failures = found.counts
        if dynamics.continuous:
            return replace(found, curvature=cells * failures - successes)
        curvature = (cells * failures - (1 - cells) * successes) * (1 - cells)
        if dynamics.source is not None:  # a source has no rival causes, and so no products
            own = self.setting.source_cells(np.arange(len(self.receivers)))
            curvature[own] = (cells * (1 - cells) * (successes + failures))[own]
        return replace(found, curvature=curvature)

    def listed(self) -> Iterator[Trials]:
        """Each cascade's own trials, for one run of cascades after another."""
        return list_trials(self.setting, self.receivers)

    @cached_property
    def _own_events(self) -> Events:
        events = self.setting.evidence.records.events
        return events.where(self.receivers[events.node])

    @cached_property
    def _own_sources(self) -> Events:
        return self._own_events.where(self._own_events.last == 0)

    def _seen_events(self, dynamics: Dynamics, query: Query) -> Posterior:
        """The receivers' marginals, and what those at time 0 need: to be sources, or an onset after a lead."""
        evidence = self.setting.evidence
        if not (query.marginals or evidence.lead or evidence.learns_sources):
            return Posterior()
        events = self._own_events
        weights = query.weights_of(len(evidence))
        found = Posterior()
        if evidence.lead:
            values = events.count_by_cascade(events.first == evidence.lead) * np.log(
                evidence.onset / (1 - evidence.onset)
            )
            found = Posterior(float(values @ weights), dynamics.hazard.new_tensor(values))
        if dynamics.source is not None:
            sources = self._own_sources
            odds = special.logit(dynamics.source.numpy())[sources.node]
            values = np.bincount(sources.cascade, odds, len(weights))
            cells = self.setting.source_cells(sources.node)
            successes = torch.from_numpy(np.bincount(cells, weights[sources.cascade], len(dynamics.cells))).double()
            found = Posterior(float(values @ weights), dynamics.hazard.new_tensor(values), successes, -successes)
        if not query.marginals:
            return found
        marginals = np.zeros((len(self.receivers), evidence.records.horizon))
        np.add.at(marginals, (events.node, events.first), weights[events.cascade])
        return replace(found, marginals=dynamics.hazard.new_tensor(marginals))


def _evaluate(trials: Trials, dynamics: Dynamics, cascade_weights: np.ndarray, score_map: ScoreMap) -> Posterior:
    cells = dynamics.cells
    failed_cell, failed_count, failed_cascade, cause_cell, activation, repeats, activation_cascade = (
        torch.from_numpy(array).to(cells.device, cells.dtype if array.dtype.kind == "f" else None) for array in trials
    )
    if dynamics.by_cascade:
        failed_cell = failed_cell + failed_cascade * cells.shape[1]
        cause_cell = cause_cell + activation_cascade[activation] * cells.shape[1]
    weights = cells.new_tensor(cascade_weights)

    def summed(values: Tensor, index: Tensor, size: int) -> Tensor:
        return values.new_zeros(size).index_add_(0, index, values)

    hazard = cells.flatten()[cause_cell]
    own_pressure = pressure(hazard, dynamics.continuous)
    total_pressure = summed(own_pressure, activation, len(repeats))
    struck = total_pressure if dynamics.continuous else chance_of_any(total_pressure)
    failed_hazard = cells.flatten()[failed_cell]
    of_failures = -failed_count * pressure(failed_hazard, dynamics.continuous)
    if not dynamics.continuous:
        of_failures = of_failures.masked_fill((failed_hazard == 1) & (failed_count > 0), -torch.inf)
    values = summed(of_failures, failed_cascade, len(weights))
    values += summed(repeats * struck.log(), activation_cascade, len(weights))

    # Each activation is shared out among its possible causes. One of them failed only if another succeeded.
    weighted = repeats * weights[activation_cascade]
    struck = struck.where(struck > 0, 1)
    share = hazard / struck[activation]
    successes = summed(weighted[activation] * share, cause_cell, cells.numel())
    failures = summed(failed_count * weights[failed_cascade], failed_cell, cells.numel())
    if not dynamics.continuous:
        by_others = chance_of_any(total_pressure[activation] - own_pressure) / struck[activation]
        failures += summed(weighted[activation] * (1 - hazard) * by_others, cause_cell, cells.numel())
    total = weighted_sum(values.where(weights != 0, 0), weights)
    found = Posterior(total, values, successes.view_as(cells), failures.view_as(cells))
    if not score_map.flat_size:
        return found
    roots = (weighted if dynamics.continuous else weighted * (1 - struck)).sqrt()[activation] * share
    return replace(found, products=_products(trials, roots.numpy(force=True), score_map, dynamics.continuous))


def _by_node(trials: Trials, setting: Setting, dynamics: Dynamics) -> Tensor:
    """`Posterior.per_node`. An activation without any cause makes node 0's value minus infinity."""
    cells, nodes = dynamics.cells, setting.cell_nodes.numpy()
    failures = cells.new_tensor(np.bincount(trials.failed_cell, trials.failed_count, len(cells)))
    pressures = pressure(cells, dynamics.continuous).numpy()[trials.cause_cell]
    total = cells.new_tensor(np.bincount(trials.cause_activation, pressures, len(trials.activation_count)))
    receiver = np.zeros(len(total), dtype=np.int64)
    receiver[trials.cause_activation] = nodes[trials.cause_cell]
    struck = total if dynamics.continuous else chance_of_any(total)
    return failed_by_node(setting, dynamics, failures).index_add(0, torch.from_numpy(receiver), struck.log())


def _products(trials: Trials, roots: np.ndarray, score_map: ScoreMap, continuous: bool) -> Tensor:
    """The curvature that competing causes add: one outer product for each activation."""
    of_success, of_failure = score_map.slope[trials.cause_cell].T
    entries = roots * (of_success if continuous else of_success - of_failure)
    parameter = score_map.parameter[trials.cause_cell]
    free = parameter >= 0
    shape = len(trials.activation_count), len(score_map.block)
    vectors = sparse.csr_array((entries[free], (trials.cause_activation[free], parameter[free])), shape)
    return block_products(score_map, vectors)
