"""`Process.log_prob`: from a model and a batch to a plan for each part, and its values."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import ConvergenceWarning, FitWarning, InputError, Unsuited
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import HiddenSources, Sources
from dmptorch.inference.components.one_source import Candidates, candidates_in
from dmptorch.inference.components.plan import draft_plan
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.factors import LOG_ZERO
from dmptorch.inference.likelihood import CascadeLikelihood
from dmptorch.inference.plan import Budget, Plan
from dmptorch.inference.posterior import Query
from dmptorch.models import batches, cascade_effects
from dmptorch.models.base import (
    BaseProcess,
    check_couplings,
    check_values,
    describe,
    has_built_in_hazard,
    hazard_of,
    is_traced,
    possible_hazards,
    predictors,
    scheme_of,
    with_hazard,
)
from dmptorch.models.batches import Batch, Part
from dmptorch.models.couplings import NEARLY_CERTAIN, Bounded
from dmptorch.models.kinds import like_items
from dmptorch.models.occasions import cascade_spread, chances_on, depends_on_occasion
from dmptorch.models.routes import Route, route_of
from dmptorch.models.unions import united

BUDGET = Budget(elimination=2.5e7, nominal_cascades=250)
"""Up to 100,000 table cells a cascade, or about ten times the work of belief propagation on 100 nodes."""

_ROUNDED = (
    "a chance is too near 1 for a float, so log_prob is too high for a cascade in which such a try failed; "
    "lower the couplings or the background"
)
_CELLS_AT_ONCE = 2e6
_CALLER = 4  # the stack level of the code that called the model


class Overrides(NamedTuple):
    """The arguments of `Process.log_prob` that replace a part of the model."""

    alpha: Tensor | None = None
    alpha_by_cascade: Tensor | None = None
    background: Tensor | None = None
    graph: Any = None
    background_by_cascade: Tensor | None = None


class _Chances(NamedTuple):
    """Of a whole batch."""

    couplings: Tensor  # as `_couplings` gives them
    background: Tensor | None  # as `_background` gives it
    given: Overrides


def log_prob(model: BaseProcess, cascades: Any, hidden_sources: HiddenSources, given: Overrides) -> Tensor:
    batch = batches.split(model, cascades, given.graph)
    chances = _Chances(_couplings(model, batch, given), _background(model, batch, given), given)
    parts = [piece for part in batch.parts for piece in _within_memory(model, part)]
    routes = _routes(model, parts, chances, hidden_sources)
    values, rows = [chances.couplings.flatten()[:0]], [np.zeros(0, dtype=np.int64)]  # an empty batch has a gradient too
    for part, route in united(parts, routes) if batch.num_graphs > 1 else zip(parts, routes, strict=True):
        values.append(_of_part(model, part, route, chances).to(chances.couplings.dtype))
        rows.append(part.rows)
    return torch.cat(values)[np.argsort(np.concatenate(rows))]


def _routes(model: BaseProcess, parts: list[Part], chances: _Chances, hidden_sources: HiddenSources) -> list[Route]:
    if not parts:
        return []
    dynamics = _dynamics(model, parts[0], chances, None)
    structure = _any_structure(model, dynamics)
    return [route_of(model, part, structure, hidden_sources) for part in parts]


def _any_structure(model: BaseProcess, dynamics: Dynamics) -> Structure:
    """With every hazard possible, since under `torch.func` their values cannot be read yet."""
    return Structure.of(scheme_of(model), dynamics, np.ones(dynamics.hazard.shape[-3:], dtype=bool))


def _is_accelerated(model: BaseProcess, dynamics: Dynamics) -> bool:
    if model.backend == "fused" and not dynamics.hazard.is_cpu:
        raise InputError(f"the fused back end runs on a CPU, not on {dynamics.hazard.device}; use backend='auto'")
    return dynamics.hazard.is_cpu and model.backend != "scatter"


def _of_part(model: BaseProcess, part: Part, route: Route, chances: _Chances) -> Tensor:
    spread = cascade_spread(model)
    dynamics_with = partial(_dynamics, model, part, chances)
    dynamics = dynamics_with(None if spread is None else chances.couplings.new_zeros(len(part.data)))
    possible = possible_hazards(model, dynamics.hazard)
    candidates = _candidates(model, part, dynamics) if route.has_one_source else None
    likelihood = CascadeLikelihood(partial(_plan, model, part, dynamics, route, candidates, chances.given))

    def under(dynamics: Dynamics) -> Tensor:
        if candidates is None:
            return likelihood(dynamics.cells, possible)
        return _mixed(likelihood(dynamics.take(candidates.cascade).cells, possible), candidates, len(part.data))

    if spread is None:
        values = under(dynamics)
    else:
        values = cascade_effects.integrated(lambda effects: under(dynamics_with(effects)), len(part.data), spread)
    impossible = likelihood.impossible
    if candidates is not None:
        impossible = np.setdiff1d(np.arange(len(part.data)), np.delete(candidates.cascade, impossible))
    if (never_began := part.data.never_began).any():
        values = values.masked_fill(torch.from_numpy(never_began).to(values.device), 0)
    if not is_traced() and _rests_on_rounding(model, dynamics, values):
        warnings.warn(_ROUNDED, FitWarning, stacklevel=_CALLER)
    if likelihood.unsettled:
        message = (
            "belief propagation or sampling did not settle on some cascades, so their log_prob and its gradient are "
            "rough; log_prob_notes says more"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=_CALLER)
    if len(impossible):
        warnings.warn(_impossible(part, impossible), FitWarning, stacklevel=_CALLER)
    return values


def _within_memory(model: BaseProcess, part: Part) -> Iterator[Part]:
    """Where each cascade has chances of its own, a few cascades at a time."""
    if not depends_on_occasion(model):
        yield part
        return
    steps = int(part.data.horizon) if any(each.by_step for each in predictors(model).values()) else 1
    size = max(int(_CELLS_AT_ONCE / (model.graph.num_edges + model.graph.num_nodes * steps)), 1)
    for low in range(0, len(part.data), size):
        chosen = np.arange(low, min(low + size, len(part.data)))
        yield Part(part.member, part.data.take(chosen), part.rows[chosen])


def notes(model: BaseProcess, cascades: Any, hidden_sources: HiddenSources, given: Overrides) -> tuple[str, ...]:
    batch = batches.split(model, cascades, given.graph)
    if given.graph is not None and given.alpha is None and given.alpha_by_cascade is None:
        given = given._replace(alpha=next(model.parameters(), torch.zeros(0)).new_zeros(batch.num_edges))
    background = model.background if given.graph is None else None
    if given.background_by_cascade is not None:
        background = _background(model, batch, given)
    elif given.graph is not None and model.outside is not None:  # the notes do not depend on its values
        background = model.outside().mean().expand(batch.num_nodes)
    chances = _Chances(_couplings(model, batch, given).detach(), background, given)
    parts = [piece for whole in batch.parts for piece in _within_memory(model, whole)]
    found: list[str] = []
    for part, route in zip(parts, _routes(model, parts, chances, hidden_sources), strict=True):
        dynamics = _dynamics(model, part, chances, None)
        possible = possible_hazards(model, dynamics.hazard).numpy(force=True)
        candidates = _candidates(model, part, dynamics) if route.has_one_source else None
        plan = _plan(model, part, dynamics, route, candidates, given, possible)
        found += [
            *plan.all_notes,
            *_estimation_notes(plan, dynamics if candidates is None else dynamics.take(candidates.cascade)),
        ]
    return tuple(dict.fromkeys(found))


def _estimation_notes(plan: Plan, dynamics: Dynamics) -> list[str]:
    if plan.estimation is None:
        return []
    found = plan.estimation.infer(
        plan.setting.structure.with_cells(dynamics.cells), Query(per_cascade=True, counts=False, strict=True)
    )
    if found.variance is None or not found.variance.any():
        return list(found.notes)
    note = (
        f"the log_prob of {int((found.variance > 0).sum()):,} cascades is a seeded estimate from weighted simulations, "
        f"with an error of up to {float(found.variance.max().sqrt()):.2g} nats; its gradient is sampled too"
    )
    return [*found.notes, note]


def _candidates(model: BaseProcess, part: Part, dynamics: Dynamics) -> Candidates:
    structure = _any_structure(model, dynamics)
    return candidates_in(Setting(part.member.topology, structure, Evidence(part.data, Sources(0, 0), part.data.whole)))


def _mixed(values: Tensor, candidates: Candidates, count: int) -> Tensor:
    """From the log-likelihood given each candidate, to that of each cascade."""
    cascade = torch.from_numpy(candidates.cascade).to(values.device)
    values = values + values.new_tensor(candidates.log_prior)
    top = values.new_full((count,), LOG_ZERO).scatter_reduce(0, cascade, values.detach(), "amax")
    sums = torch.zeros_like(top).index_add(0, cascade, (values - top[cascade]).exp())
    return (top + sums.clamp_min(0.5).log()).masked_fill(sums == 0, -torch.inf)


def _plan(
    model: BaseProcess,
    part: Part,
    dynamics: Dynamics,
    route: Route,
    candidates: Candidates | None,
    given: Overrides,
    possible: np.ndarray,
) -> Plan:
    """It depends on the cascades' whole data set and not on them, so a cascade has one value in any batch."""
    data, structure = part.data, Structure.of(scheme_of(model), dynamics, possible)
    evidence = Evidence(
        data, route.sources, data.whole, by_components=route.by_components, for_likelihood=True, members=part.members
    )
    has_own_values = all(each is None for each in given)
    kinds = like_items(model, data) if route.by_components and has_own_values else None
    setting = Setting(part.member.topology, structure, evidence, _is_accelerated(model, dynamics), kinds)
    if candidates is not None:
        setting = candidates.placed_in(setting)
    try:
        plan = draft_plan(setting, precise=True).within(BUDGET)
    except Unsuited as refusal:
        raise Unsuited(f"{type(model).__name__} has no log_prob here: {refusal}") from refusal
    return replace(plan, notes=(*route.notes, *plan.notes))


def _couplings(model: BaseProcess, batch: Batch, given: Overrides) -> Tensor:
    """`[E, steps]` or `[M, E, steps]`, in float32 at least."""
    by_cascade = given.alpha_by_cascade
    if given.graph is not None and (model.contacts is not None or model.calendar is not None):
        raise InputError("the model's contacts belong to its own graph; leave out graph=, or build it without contacts")
    if given.graph is not None and (depends_on_occasion(model) or predictors(model).keys() - {"couplings", "outside"}):
        raise InputError("the model's regression belongs to its own graph; leave out graph=")
    if by_cascade is not None:
        if given.alpha is not None:
            raise InputError("both alpha and alpha_by_cascade are given; give one of them")
        chance = _by_cascade(model, "alpha_by_cascade", by_cascade, (batch.num_cascades, batch.num_edges))
    else:
        if given.alpha is None and given.graph is not None:
            raise InputError(
                f"the model's couplings belong to its own graph; give alpha for the {batch.num_edges} edges"
            )
        alpha = model.alpha if given.alpha is None else check_couplings(model, given.alpha, batch.num_edges)
        chance = alpha if alpha.ndim == 2 else alpha.unsqueeze(-1)
    return chance.to(torch.promote_types(chance.dtype, torch.float32))


def _by_cascade(model: BaseProcess, name: str, values: Any, shape: tuple[int, int]) -> Tensor:
    """Checked, and with an axis of steps."""
    is_float = isinstance(values, Tensor) and values.is_floating_point() and values.ndim <= 3
    if not is_float or values.shape[:2] != shape or 0 in values.shape[2:]:
        raise InputError(f"{name} is {describe(values)}; give a float tensor of shape {list(shape)}")
    check_values(name, values, rates=model.continuous)
    return values if values.ndim == 3 else values.unsqueeze(-1)


def _background(model: BaseProcess, batch: Batch, given: Overrides) -> Tensor | None:
    """`[N]` or `[M, N, steps]`, over all the nodes of the batch."""
    background = given.background
    if (by_cascade := given.background_by_cascade) is not None:
        if background is not None:
            raise InputError("both background and background_by_cascade are given; give one of them")
        by_cascade = _by_cascade(model, "background_by_cascade", by_cascade, (batch.num_cascades, batch.num_nodes))
        if model.continuous and by_cascade.shape[2] > 1:
            raise InputError("a background in continuous time cannot vary by step; give one for each cascade and node")
        return by_cascade
    if background is None:
        if given.graph is None or model.outside is None:
            return model.background
        if not (isinstance(model.outside, Bounded) and model.outside.is_shared):
            raise InputError(
                f"the model's background belongs to its own nodes; give background for all {batch.num_nodes}"
            )
        return model.outside()[:1].expand(batch.num_nodes)
    is_float = isinstance(background, Tensor) and background.is_floating_point()
    if not is_float or background.shape not in ((), (1,), (batch.num_nodes,)):
        raise InputError(
            f"background is {describe(background)}; give a float tensor of one or {batch.num_nodes} values"
        )
    check_values("background", background, rates=model.continuous)
    return background.expand(batch.num_nodes)


def _dynamics(model: BaseProcess, part: Part, chances: _Chances, effects: Tensor | None) -> Dynamics:
    """`effects` are the cascades' own, if a regression has those."""
    chance, background, given = chances
    own = (chance[part.rows] if chance.ndim == 3 else chance)[..., part.member.edges, :]
    count, regressions = len(part.data), predictors(model)
    if background is not None and given.background_by_cascade is not None:
        background, own = background[part.rows][:, part.member.nodes].to(own.device), own.expand(count, -1, -1)
    elif background is not None:
        background = background[part.member.nodes].to(own.device)
    has_own_background = given.background is None and given.background_by_cascade is None
    couplings, outside = regressions.get("couplings"), regressions.get("outside")
    if couplings is not None and couplings.by_cascade and given.alpha is None and given.alpha_by_cascade is None:
        own = chances_on(couplings, "alpha", part.data, effects).expand(count, -1, -1)
    if outside is not None and (outside.by_cascade or outside.by_step) and has_own_background:
        background = chances_on(outside, "background", part.data, effects).expand(count, -1, -1)
        own = own.expand(count, -1, -1)
    if has_built_in_hazard(model) and not own.is_mps:
        own = own.double()
    dynamics = with_hazard(model, hazard_of(model, own), background)
    if dynamics.recovery is None or part.member.topology is topology_of(model.graph):
        return dynamics
    if not getattr(getattr(model, "recoveries", None), "is_shared", False):
        raise InputError("the model's recoveries belong to its own nodes; give it one recovery for all, or no graph=")
    return replace(dynamics, recovery=dynamics.recovery[:1].expand(part.member.topology.num_nodes))


@torch.no_grad()
def _rests_on_rounding(model: BaseProcess, dynamics: Dynamics, values: Tensor) -> bool:
    """Whether a chance was kept from rounding to 1, and some value is as low as its failure would make it."""
    gap = 2 * NEARLY_CERTAIN * torch.finfo(dynamics.hazard.dtype).eps
    is_kept = ((dynamics.hazard > 1 - gap) & (dynamics.hazard < 1)).any()
    is_kept &= model.contacts is not None or hasattr(model, "profile")  # else a hazard is the coupling itself
    if dynamics.background is not None:
        is_kept |= (dynamics.background == 1).any()
    return not dynamics.continuous and bool(is_kept and (values < np.log(gap)).any())


def _impossible(part: Part, numbers: np.ndarray) -> str:
    others = f" (as are {len(numbers) - 1} more)" if len(numbers) > 1 else ""
    return (
        f"cascade {part.data.name(numbers[0])!r} is impossible under the model{others}, or has an event too unlikely "
        "for floating point, so its log_prob is -inf and its gradient 0; "
        "allow a background rate or hidden sources, and keep the couplings away from 0 and 1"
    )
