"""What a fit of a regression keeps of its posterior, and what it warns of."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from scipy import special

from dmptorch.data.errors import some
from dmptorch.fitting.parameters import free_entries
from dmptorch.fitting.prior import components
from dmptorch.fitting.problem import Findings
from dmptorch.fitting.regression.coordinates import Coordinates
from dmptorch.fitting.regression.tally import Likelihood, Tally
from dmptorch.fitting.summaries import named_values
from dmptorch.fitting.uncertainty import Draws, Uncertainty, counts_matching, noncommittal
from dmptorch.models.base import predictors
from dmptorch.models.couplings import Bounded
from dmptorch.models.regression.predictor import Predictor

_KEPT = (100, 1000)  # draws, the fewest and the most
_KEPT_NUMBERS = 4e6
_COUPLINGS_SEEN = 3e7  # over all draws, from which their error bars are taken
_FEW_EVENTS = 0.05  # of all
_NO_EVENTS = 0.5
_FINEST = 1e-14  # relative variance that rounding leaves
_TITLES = {"couplings": "transmission", "outside": "activation by the background"}


@torch.no_grad()
def record(
    coordinates: Coordinates,
    estimate: np.ndarray,
    vectors: np.ndarray,
    spreads: np.ndarray | None,
    least: int,
    findings: Findings,
) -> None:
    """Write the `estimate`, and keep at `least` so many draws. Without `spreads` they are those of a normal law."""
    problem, model = coordinates.problem, coordinates.model
    count = min(max(int(np.clip(_KEPT_NUMBERS / coordinates.size, *_KEPT)), least), len(vectors))
    chosen = np.arange(len(vectors)) if spreads is None else np.linspace(0, len(vectors) - 1, count).astype(int)
    seen = min(max(int(_COUPLINGS_SEEN / problem.topology.num_edges), _KEPT[0]), len(chosen))
    is_seen = np.isin(np.arange(len(chosen)), np.linspace(0, len(chosen) - 1, seen).astype(int))
    rows, sums = [], 0.0
    for number, has_couplings in zip(chosen, is_seen, strict=True):
        _load(coordinates, vectors[number], None if spreads is None else spreads[number])
        rows.append({name: values.copy() for name, values in named_values(model).items()})
        if coordinates.sources is not None and coordinates.sources.is_shared:
            rows[-1]["sources"] = coordinates.sources.values().numpy()
        if has_couplings:
            alpha = model.alpha.numpy()
            sums = sums + np.stack([alpha, np.square(alpha)]) / seen
    draws: Draws = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    estimate = estimate.copy()
    for block in coordinates.blocks:  # the mean of a logarithm would make the pressures too low
        estimate[block.span] = special.logsumexp(vectors[:, block.span], axis=0) - np.log(len(vectors))
    _load(coordinates, estimate, None if spreads is None else np.median(spreads, axis=0))
    coordinates.write(estimate)
    for name, module in problem.learned_modules.items():
        if (
            spreads is not None and name in draws and name != "delays"
        ):  # as above; a profile's draws have lost its scale
            module.assign(torch.from_numpy(draws[name].mean(axis=0)), free_entries(problem, module))
    mean, squares = np.asarray(sums)
    prior = noncommittal(mean, model.continuous)
    (a,), (m,), _ = components(prior)
    variance = np.maximum(squares - np.square(mean), _FINEST * np.square(mean))
    successes, trials = counts_matching(mean, variance, a, m, model.continuous)
    is_fixed = problem.frozen.numpy() | (not any(p.requires_grad for p in model.couplings.parameters()))
    is_fixed |= ~mean.reshape(len(mean), -1).any(axis=1)  # no term of an identity link reaches these
    successes[is_fixed], trials[is_fixed] = problem.model.alpha.cpu().double().numpy()[is_fixed], np.inf
    group = model.couplings.group if isinstance(model.couplings, Bounded) else None
    findings.uncertainty = Uncertainty(
        successes,
        trials,
        prior,
        model.continuous,
        draws={
            name: each.astype(np.float32 if each[0].size > _KEPT[1] else np.float64) for name, each in draws.items()
        },
        from_draws="couplings" in draws,
        group=None if group is None else group.numpy(),
        is_normal=spreads is None,
    )


def _load(coordinates: Coordinates, vector: np.ndarray, spreads: np.ndarray | None) -> None:
    coordinates.load(vector)
    for block, spread in zip(coordinates.blocks, () if spreads is None else spreads, strict=True):
        if block.spread is not None:
            block.spread.fill_(spread)


def cautions(likelihood: Likelihood, estimate: np.ndarray, vectors: np.ndarray, tally: Tally) -> list[str]:
    """On categories without events, and on coefficients that the data leave to their prior."""
    coordinates, pressures = likelihood.coordinates, likelihood.pressures
    counts = tally.successes(likelihood.pressures_at(estimate)), tally.trials()
    found = []
    for piece in coordinates.pieces:
        if (predictor := predictors(coordinates.model).get(piece.module)) is None:
            continue
        successes, trials = (pressures.by_design_row(piece.module, each) for each in counts)
        named: set[int] = set()
        for columns, where, is_in in _categories(predictor):
            if successes[is_in].sum() < _NO_EVENTS <= successes.sum():
                named.update(columns)
                what = f"no {_TITLES[piece.module]} is seen or inferred" if trials[is_in].any() else "nobody is at risk"
                found.append(
                    f"{what} where {where}, so the data bound that effect on one side at most, and the prior does the "
                    "rest; merge the category with another, or leave out the term"
                )
        is_vague = piece.is_vague(piece.basis, vectors)
        vague = [term for k, term in enumerate(predictor.terms) if is_vague[k] and k not in named]
        if is_vague.all() and successes.sum() < _FEW_EVENTS * tally.repeats.sum():
            found.append(
                f"the data show no sure {_TITLES[piece.module]}, and only bound it from above; all else about its "
                "coefficients is the prior's"
            )
        elif vague and not (named and vague == ["Intercept"]):
            role = "" if piece.module == "couplings" else " in the background"
            found.append(
                f"the data say little about {some(vague, 8)}{role}, so the estimate and its interval are largely the "
                "prior's; leave out what the data cannot tell"
            )
    return found


def _categories(predictor: Predictor) -> Iterator[tuple[tuple[int, ...], str, np.ndarray]]:
    """Each category that has an effect of its own: the columns of its term, its name, and the mask of its rows."""
    for columns in predictor.design.factors:
        patterns, category = np.unique(predictor.rows[:, columns], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns if 1 < len(patterns) <= len(columns) + 1 else ()):
            shown = np.flatnonzero(pattern) if pattern.any() else range(len(columns))
            where = " and ".join(f"{predictor.terms[columns[k]]!r} is {pattern[k]:g}" for k in shown[:4])
            yield columns, where, category.ravel() == number
