"""The priors that a user states for rows of the table, and the entries that those rows stand for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, MixtureSameFamily, Transform, constraints, transform_to

from dmptorch.data.errors import InputError, Unsuited, some
from dmptorch.fitting.parameters import free_entries
from dmptorch.fitting.prior import components
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.summaries import row_names
from dmptorch.fitting.uncertainty import prior_of_row
from dmptorch.models.base import duration_laws, predictors, reaction_rows
from dmptorch.models.couplings import Bounded

_FURTHEST = 30.0  # of an unconstrained coordinate, where a chance still differs from 1


class Stated(NamedTuple):
    """The prior of one row.

    Attributes:
        module, entry: the row's place among `summaries.named_values`. A duration's entries are its mean and its sd.
        low, high: the range that both the prior and the model allow.
        is_complement: whether the row is 1 minus that entry.
    """

    row: str
    prior: Distribution | float
    module: str
    entry: int
    low: float
    high: float
    is_complement: bool = False

    @property
    def is_fixed(self) -> bool:
        return not isinstance(self.prior, Distribution)

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def transform(self) -> Transform:
        """From the real line onto the range."""
        if math.isfinite(self.low) and math.isfinite(self.high):
            return transform_to(constraints.interval(self.low, self.high))
        if math.isfinite(self.high):
            return transform_to(constraints.less_than(self.high))
        return transform_to(constraints.greater_than(self.low) if self.is_bounded else constraints.real)

    def row_at(self, free: Tensor) -> Tensor:
        """The row's value at an unconstrained coordinate."""
        if not isinstance(self.prior, Distribution):
            return torch.full_like(free, self.prior)
        return self.transform(free.clamp(-_FURTHEST, _FURTHEST) if self.is_bounded else free)

    def entry_at(self, free: Tensor) -> Tensor:
        return 1 - self.row_at(free) if self.is_complement else self.row_at(free)

    def log_density(self, free: Tensor) -> Tensor:
        """Over the unconstrained coordinate."""
        assert isinstance(self.prior, Distribution)
        row = self.row_at(free)
        return self.prior.log_prob(row).sum() + self.transform.log_abs_det_jacobian(free, row)

    def start(self, entry: float) -> float:
        """The unconstrained coordinate of an entry's present value, or 0 if that lies outside the range."""
        row = 1 - entry if self.is_complement else entry
        if self.is_fixed or not self.low < row < self.high:
            return 0.0
        return float(self.transform.inv(torch.tensor(row, dtype=torch.float64)))


def check_priors(priors: Any) -> None:
    """What can be checked without the model."""
    if not isinstance(priors, Mapping):
        raise InputError(f"priors is {priors!r:.60}; give a dict by the rows of coefficients(), as {{'alpha': 0.2}}")
    for row, prior in priors.items():
        if isinstance(prior, Distribution):
            size = prior.batch_shape.numel() * prior.event_shape.numel()
            if size != 1 or getattr(prior.support, "is_discrete", False):
                raise InputError(f"the prior of {row!r} is {prior}; give a continuous distribution of one number")
            if isinstance(prior, MixtureSameFamily):
                raise InputError(f"the prior of {row!r} is a mixture, whose peaks a fit would miss; give a single peak")
        elif isinstance(prior, bool) or not isinstance(prior, Real) or not math.isfinite(prior):
            raise InputError(
                f"the prior of {row!r} is {prior!r:.60}; give a torch.distributions.Distribution, or a number to fix it"
            )


def fingerprint(priors: Mapping[str, Any]) -> list[Any]:
    """Plain values that tell these priors from others, for a checkpoint."""

    def described(held: Any) -> Any:
        if isinstance(held, Distribution):
            names = (name for name in (*held.arg_constraints, "base_dist") if hasattr(held, name))
            return [type(held).__name__, *(described(getattr(held, name)) for name in names)]
        return torch.as_tensor(held).double().tolist()

    return [(row, described(priors[row])) for row in sorted(priors)]


def stated_priors(problem: Problem) -> list[Stated]:
    if not problem.priors:
        return []
    names = row_names(problem.model)
    if problem.source_chances is not None and problem.source_chances.is_shared:
        names["sources"] = ["source"]
    places = {row: (module, entry) for module, rows in names.items() for entry, row in enumerate(rows)}
    if unknown := [row for row in problem.priors if row not in places]:
        rows = f"choose from {some(list(places), 20)}" if places else "it has none; for each edge give dt.EM(prior=)"
        raise InputError(f"priors names {unknown[0]!r}, which is no row of this fit's coefficients(); {rows}")
    found = [_stated(problem, row, prior, *places[row]) for row, prior in problem.priors.items()]
    seen: dict[tuple[str, int], str] = {}
    for each in found:
        if (other := seen.setdefault((each.module, each.entry), each.row)) != each.row:
            raise InputError(f"priors names both {other!r} and {each.row!r}, which sum to 1; name only one")
    return found


def with_default_priors(problem: Problem, stated: list[Stated]) -> list[Stated]:
    """Also the default prior of every other plain chance, so that all of those are moved as weights."""
    named = {(each.module, each.entry) for each in stated}
    return stated + [
        Stated(f"{name}[{entry}]", _default_prior(name), name, entry, 0.0, 1.0)
        for name, module in problem.learned_modules.items()
        for entry in np.flatnonzero(free_entries(problem, module)).tolist()
        if name != "delays" and (name, entry) not in named
    ]


def _default_prior(module: str) -> Beta:
    successes, trials, _ = map(torch.from_numpy, components(prior_of_row(module, np.zeros(0), rates=False)))
    return Beta(successes[0], trials[0] - successes[0])


def _stated(problem: Problem, row: str, prior: Any, module: str, entry: int) -> Stated:
    model = problem.model
    owner, _, part = module.partition(".")
    low, high, is_complement = -math.inf, math.inf, False
    if module == "delays":
        raise Unsuited(f"{row!r} takes no prior, as a profile's weights have the mean 1; give profile= to fix them all")
    if module == "reaction":
        entry, is_complement = _entry_of_reaction(problem, row, entry)
    if isinstance(plain := problem.learned_modules.get(module), Bounded):
        low, high = 0.0, math.inf if plain.rates else 1.0
        if not free_entries(problem, plain).flatten()[entry]:
            raise InputError(f"both freeze and priors name {row!r}; leave it out of one")
    elif owner in duration_laws(model):
        low, high = float(entry == 0), len(duration_laws(model)[owner].hazards) / (1 + entry)
    elif part == "spread":
        low = 0.0
    elif owner in predictors(model) and predictors(model)[owner].design.link == "identity":
        raise Unsuited(f"{row!r} takes no prior under the identity link; use the link 'cloglog' or 'logit'")
    if not isinstance(prior, Distribution):
        if not low <= prior <= high:
            raise InputError(f"priors fixes {row!r} at {prior:g}; give a number from {low:g} to {high:g}")
        return Stated(row, float(prior), module, entry, low, high, is_complement)
    least = max(low, float(getattr(prior.support, "lower_bound", low)))
    most = min(high, float(getattr(prior.support, "upper_bound", high)))
    if not least < most:
        raise InputError(f"the prior of {row!r} is {prior}; give one with mass between {low:g} and {high:g}")
    stated = Stated(row, prior, module, entry, least, most, is_complement)
    if not all(_has_density(stated, end / 2) for end in (-_FURTHEST, _FURTHEST)):
        raise InputError(
            f"the prior of {row!r} has no density on all of its support, from {least:g} to {most:g}; "
            "give a distribution that declares its range, such as Uniform"
        )
    return stated


def _has_density(stated: Stated, free: float) -> bool:
    """Outside its range a distribution raises, or gives NaN if torch's checks of arguments are turned off."""
    try:
        return not stated.log_density(torch.tensor(free, dtype=torch.float64)).isnan()
    except ValueError:
        return False


def require_possible(priors: Mapping[str, Any], chances: np.ndarray, counts: np.ndarray, rates: bool) -> None:
    """After a fit: refuse a row that is fixed at a bound which the expected `counts [2, cells]` contradict."""
    at_bounds = [row for row, prior in priors.items() if isinstance(prior, Real) and prior in (0, 1)]
    impossible = counts[0, chances == 0].sum() + (0 if rates else counts[1, chances == 1].sum())
    if at_bounds and impossible > 0.5:
        raise InputError(
            f"with {some(at_bounds)} fixed as priors says, about {impossible:,.0f} of the cascades' trials are "
            "impossible; give a value inside the range, or a distribution"
        )


def _entry_of_reaction(problem: Problem, row: str, number: int) -> tuple[int, bool]:
    """The shared chance that a row equals, or is the complement of."""
    size = problem.learned_modules["reaction"].raw.numel()
    probe = 0.1 + 0.3 * torch.arange(1, size + 1, dtype=torch.float64).sqrt() / size
    shown = reaction_rows(problem.model, probe)[1][number]
    for is_complement in (False, True):
        if len(found := torch.isclose(1 - probe if is_complement else probe, shown).nonzero()):
            return int(found[0]), is_complement
    raise Unsuited(f"{row!r} takes no prior, as it shares a total with over one other row; name the first of those")
