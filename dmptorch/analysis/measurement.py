"""Where and when to look, so that the couplings come out most certain."""

from __future__ import annotations

import copy
import heapq
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dmptorch.analysis.fitted import drawn_models, model_of
from dmptorch.data.cascades import Cascades, dataset_of
from dmptorch.data.errors import InputError, Unsuited, steps, whole
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import Sources
from dmptorch.data.waiting import waiting
from dmptorch.drawing.notebook import as_html
from dmptorch.fitting.blocks.values import Values
from dmptorch.fitting.prior import trial_variance
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.result import Result
from dmptorch.inference.engines.base import recording_gradients
from dmptorch.inference.plan import Budget, Plan
from dmptorch.inference.posterior import Query
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import dynamics_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process
from dmptorch.models.simulation import simulate

_WORLDS = 2  # draws of the couplings
_PILOTS = 500  # cascades for each
_DOUBT = 4.0  # the strength, in trials, with which those couplings follow the model's
_PRIOR_TRIALS = 3.0  # give the variance of a uniform prior
_SWAPS = 4  # rounds of trying every swap
_FEW_SWAPS = 100  # up to which that is done
_MOST_WORK = 1_000_000  # candidates times edges
_SUMMED = Budget(elimination=2e7)  # where messages cannot serve: 2e8 operations, or about a second for each plan


@dataclass(frozen=True)
class Measurement:
    """What to observe, from `choose_nodes` or `choose_snapshots`.

    Attributes:
        chosen: the nodes, or the times.
        stderr: a rough forecast of a coupling's mean standard error under that plan.
        notes: the approximations behind that forecast.

    Examples:
        >>> dt.choose_nodes(model, 2, horizon=3).stderr < 0.3
        True
    """

    chosen: list[Any]
    stderr: float
    notes: tuple[str, ...] = ()  # the approximations behind that

    def _repr_html_(self) -> str:
        import pandas as pd

        chosen = pd.DataFrame({"chosen": pd.Series(self.chosen, dtype=object)})
        title = f"Measurement: expect a mean standard error of {self.stderr:.3g}"
        return as_html(title, {"What to observe": chosen}, self.notes)


@recording_gradients()
@waiting("choosing nodes")
def choose_nodes(
    model: Process | Result,
    budget: int,
    horizon: int = 10,
    *,
    num_cascades: int = 1000,
    candidates: Iterable[Hashable] | None = None,
    seed: int = 0,
) -> Measurement:
    """Choose the nodes to watch, with all others hidden, so that the couplings come out most certain.

    Two sets of parameters are drawn from a fit's posterior, or couplings loosely around a model's. Each gives 500 pilot
    cascades, in which a node is a source with the chance `1/N`.

    A plan is scored by the information that is left once the pilots are hidden accordingly. The search starts by
    watching everything, and drops the node that is missed least until the budget is met. If there are at most 100 ways
    to swap two nodes, up to four rounds then try them all. The result is a local optimum.

    A watched node shows all that `simulate` records of it, which includes its recovery or its states. Laws of durations
    are taken as known. With reinfection or rival infections, the unknown histories are summed over exactly, so a search
    that leaves more than a few neighbours unknown together is refused.

    Args:
        model: a process or a fit, whose couplings need only be a rough guess. Continuous time and computed couplings
            are refused; for those pass `dt.SI(graph, result.alpha)`.
        budget: how many nodes.
        horizon: the number of steps that will be watched.
        num_cascades: how many will be seen.
        candidates: the nodes that can be watched; by default all. Their number times that of the edges may be at most 1
            million.
        seed: for the pilots.

    Examples:
        >>> dt.choose_nodes(model, 2, horizon=3, candidates=["a", "c"]).chosen
        ['a', 'c']
    """
    forecast = _Forecast(model, steps(horizon), num_cascades, seed)
    graph = topology_of(model.graph)
    nodes = np.arange(graph.num_nodes)
    items = nodes if candidates is None else np.unique(graph.labels.locate(candidates, "candidates"))
    if len(items) * graph.num_edges > _MOST_WORK:
        raise InputError(
            f"{len(items):,} candidates on {graph.num_edges:,} edges would take too long; "
            f"give at most {_MOST_WORK // graph.num_edges:,} candidates"
        )
    chosen, stderr = _thin(
        items.tolist(), budget, lambda kept: forecast(lambda c: c.hide(graph.labels.take(np.setdiff1d(nodes, kept))))
    )
    return Measurement(graph.labels.take(np.array(chosen)), stderr, forecast.notes)


@recording_gradients()
@waiting("choosing snapshots")
def choose_snapshots(
    model: Process | Result,
    budget: int,
    horizon: int = 10,
    *,
    num_cascades: int = 1000,
    hidden: Iterable[Hashable] = (),
    seed: int = 0,
) -> Measurement:
    """Choose the times at which to look at the nodes. It searches as `choose_nodes` does, and has its limits.

    Args:
        model: a process or a fit, whose couplings need only be a rough guess.
        budget: how many snapshots. Time 0 is one of them only if it pays.
        horizon: the steps `0..horizon - 1` can be chosen.
        num_cascades: how many will be seen.
        hidden: the nodes that no snapshot will show.
        seed: for the pilots.

    Examples:
        >>> len(dt.choose_snapshots(model, 2, horizon=3).chosen)
        2
    """
    forecast = _Forecast(model, steps(horizon), num_cascades, seed)
    hidden = list(hidden)
    times = list(range(int(horizon)))
    chosen, stderr = _thin(times, budget, lambda kept: forecast(lambda c: c.hide(hidden).snapshots(kept)))
    return Measurement(chosen, stderr, forecast.notes)


class _Forecast:
    """The mean standard error under a way of observing, from the information in simulated pilot cascades."""

    def __init__(self, fitted: Process | Result, horizon: int, num_cascades: int, seed: int) -> None:
        model = model_of(fitted)
        if model.continuous:
            raise Unsuited(
                f"measurements cannot be planned for a {type(model).__name__}; give a model such as dt.SI(graph)"
            )
        if not isinstance(model.couplings, Bounded) or not model.graph.num_edges:
            raise Unsuited("measurements are planned for one coupling an edge; give dt.SI(graph, result.alpha)")
        self.scale = whole("num_cascades", num_cascades, 1) / _PILOTS
        self.worlds = []
        self.is_approximate = False  # whether loops bias some forecast so far
        rng = np.random.default_rng(key(seed, Stream.PILOTS))
        guess = model.couplings.values().numpy(force=True).clip(0.01, 0.99)
        drawn = drawn_models(fitted, _WORLDS, seed)[0] if isinstance(fitted, Result) else []
        has_posterior = len(drawn) == _WORLDS
        for each in drawn if has_posterior else [model] * _WORLDS:
            world = copy.deepcopy(each).cpu().double().requires_grad_(True)
            assert isinstance(world.couplings, Bounded)
            if not has_posterior:
                shape = _DOUBT / 2 / np.minimum(guess, 1 - guess)
                world.couplings.assign(torch.from_numpy(rng.beta(shape * guess, shape * (1 - guess))))
            self.worlds.append((world, simulate(world, _PILOTS, horizon, seed=int(rng.integers(2**31)))))

    @property
    def notes(self) -> tuple[str, ...]:
        note = "the information was estimated by belief propagation, which loops among the unknown times bias"
        return (note,) if self.is_approximate else ()

    def __call__(self, observe: Callable[[Cascades], Cascades]) -> float:
        errors = []
        for world, cascades in self.worlds:
            data = dataset_of(observe(cascades))
            rate = 1 / world.graph.num_nodes
            problem = Problem(world, data, data.summary, Sources(rate, rate), torch.zeros(world.graph.num_edges) > 0)
            values = Values(problem)
            values.write(values.read())  # off the bounds, where the information would vanish
            score_map = values.score_map()
            plan = _plan(problem)
            found = values.information(
                score_map, plan.infer(values.structure.inside(dynamics_of(world).cells), Query(scores=score_map))
            )
            self.is_approximate |= bool(plan.notes)
            inverse = values.blocks.inverse(
                found.products, found.scale * self.scale**0.5, np.full(len(values), _PRIOR_TRIALS)
            )
            variance = inverse[values.blocks.diagonal] * trial_variance(values.read(), False)
            errors.append(np.sqrt(variance[values.couplings]).mean())
        return float(np.mean(errors))


def _plan(problem: Problem) -> Plan:
    """The cheapest one that needs no sampling, whose noise would hide the differences between two ways of observing."""
    draft = problem.draft_plan()
    for budget in (Budget(), _SUMMED):
        if (plan := draft.within(budget)).has_likelihood:
            return plan
    raise Unsuited(
        f"under {type(problem.model).__name__}, these measurements leave too many neighbours unknown together to sum "
        "over their histories; raise the budget, shorten the horizon, or plan for dt.SI(graph, model.alpha)"
    )


def _thin(items: list[int], budget: int, cost: Callable[[list[int]], float]) -> tuple[list[int], float]:
    """Drop the item that costs least until `budget` are left. A loss mostly grows, so an old one is a lower bound."""
    budget = whole("budget", budget, 1, len(items))
    kept = set(items)
    now = cost(items)
    heap = [(-np.inf, item, -1) for item in items]  # the loss, the item, and how many were kept when it was computed
    while len(kept) > budget:
        loss, item, when = heapq.heappop(heap)
        if when == len(kept):
            kept.remove(item)
            now += loss
        else:
            heapq.heappush(heap, (cost(sorted(kept - {item})) - now, item, len(kept)))
    for _ in range(_SWAPS if 0 < budget * (len(items) - budget) <= _FEW_SWAPS else 0):
        swapped = (sorted(kept - {old} | {new}) for old in kept for new in items if new not in kept)
        lowest, best = min((cost(choice), choice) for choice in swapped)
        if lowest >= now:
            break
        kept, now = set(best), lowest
    return sorted(kept), now
