"""Cautions about a regression's coefficients: categories without events, and terms that the data leave open."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dmptorch.data.errors import some
from dmptorch.fitting.blocks.joint import Parameters, Sample
from dmptorch.models.base import predictors
from dmptorch.models.regression.predictor import Predictor

_FEW_EVENTS = 0.05  # of all
_NO_EVENTS = 0.5
_VAGUE = 0.45 * np.pi / np.sqrt(6)  # a posterior standard deviation of a coordinate: 0.45 of its default prior's
_TITLES = {"couplings": "transmission", "outside": "activation by the background"}


def cautions_about_coefficients(parameters: Parameters, sample: Sample, counts: np.ndarray) -> list[str]:
    """`counts` are the successes and failures of each of the pressures' entries."""
    found = []
    for piece in parameters.weights.pieces:
        if (predictor := predictors(parameters.problem.model).get(piece.module)) is None or piece.link is not None:
            continue
        successes, failures = (parameters.pressures.by_design_row(piece.module, each) for each in counts)
        named: set[int] = set()
        for columns, where, is_in in _categories(predictor):
            if successes[is_in].sum() < _NO_EVENTS <= successes.sum() and np.isin(columns, piece.entries).all():
                named.update(columns)
                is_at_risk = failures[is_in].any()
                what = f"no {_TITLES[piece.module]} is seen or inferred" if is_at_risk else "nobody is at risk"
                found.append(
                    f"{what} where {where}, so the data bound that effect on one side at most, and the prior does the "
                    "rest; merge the category with another, or leave out the term"
                )
        is_vague = piece.at(sample.weights).std(axis=0) > _VAGUE * np.linalg.norm(piece.basis, axis=1)
        vague = [predictor.terms[column] for column in piece.entries[is_vague] if column not in named]
        if is_vague.all() and successes.sum() < _FEW_EVENTS * counts[0].sum():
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
