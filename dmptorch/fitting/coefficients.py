"""Cautions about a fit's rows: categories without events, and terms and chances that the data leave open."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dmptorch.data.errors import some
from dmptorch.fitting.blocks.coordinates import Piece
from dmptorch.fitting.blocks.joint import Parameters, Sample
from dmptorch.models.base import detection_rows, predictors
from dmptorch.models.regression.predictor import Predictor

_FEW_EVENTS = 0.05  # of all
_NO_EVENTS = 0.5
_VAGUE = 0.45 * np.pi / np.sqrt(6)  # a posterior standard deviation of a coordinate: 0.45 of its default prior's
_UNTOLD = 0.45  # the width of a chance's 95% interval; that of Jeffreys' prior alone is nearly 1
_TITLES = {"couplings": "transmission", "outside": "activation by the background"}


def cautions_about_coefficients(parameters: Parameters, sample: Sample, counts: np.ndarray) -> list[str]:
    """`counts` are the successes and failures of each of the pressures' entries."""
    found = []
    for piece in parameters.weights.pieces:
        if (predictor := predictors(parameters.problem.model).get(piece.module)) is None or piece.link is not None:
            continue
        is_vague = piece.at(sample.weights).std(axis=0) > _VAGUE * np.linalg.norm(piece.basis, axis=1)
        named: set[int] = set()
        if piece.module in _TITLES:
            successes, failures = (parameters.pressures.by_design_row(piece.module, each) for each in counts)
            for columns, caution in _without_events(predictor, piece, successes, failures):
                named.update(columns)
                found.append(caution)
            if is_vague.all() and successes.sum() < _FEW_EVENTS * counts[0].sum():
                found.append(
                    f"the data show no sure {_TITLES[piece.module]}, and only bound it from above; all else about its "
                    "coefficients is the prior's"
                )
                continue
        vague = [predictor.terms[column] for column in piece.entries[is_vague] if column not in named]
        if vague and not (named and vague == ["Intercept"]):
            role = f" in the {predictor.design.title}" * bool(predictor.design.title)
            found.append(
                f"the data say little about {some(vague, 8)}{role}, so the estimate and its interval are largely the "
                "prior's; leave out what the data cannot tell"
            )
    return found


def cautions_about_detection(parameters: Parameters, sample: Sample) -> list[str]:
    """The learned chances of observation that the data leave open."""
    problem = parameters.problem
    if (draws := parameters.named(sample).get("detection")) is None:
        return []
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return [
        f"the data can hardly tell {row!r}, which may lie anywhere from {low:.2g} to {high:.2g}, so whatever trades "
        "off against it rests on its prior too; give it as a number, or give it a prior with priors="
        for row, low, high in zip(detection_rows(problem.model), lower, upper, strict=True)
        if high - low > _UNTOLD and row not in problem.priors
    ]


def _without_events(
    predictor: Predictor, piece: Piece, successes: np.ndarray, failures: np.ndarray
) -> Iterator[tuple[tuple[int, ...], str]]:
    """For each category without events, the columns of its term and a caution."""
    for columns, where, is_in in _categories(predictor):
        if successes[is_in].sum() < _NO_EVENTS <= successes.sum() and np.isin(columns, piece.entries).all():
            what = f"no {_TITLES[piece.module]} is seen or inferred" if failures[is_in].any() else "nobody is at risk"
            caution = (
                f"{what} where {where}, so the data bound that effect on one side at most, and the prior does the "
                "rest; merge the category with another, or leave out the term"
            )
            yield columns, caution


def _categories(predictor: Predictor) -> Iterator[tuple[tuple[int, ...], str, np.ndarray]]:
    """Each category that has an effect of its own: the columns of its term, its name, and the mask of its rows."""
    for columns in predictor.design.factors:
        patterns, category = np.unique(predictor.rows[:, columns], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns if 1 < len(patterns) <= len(columns) + 1 else ()):
            shown = np.flatnonzero(pattern) if pattern.any() else range(len(columns))
            where = " and ".join(f"{predictor.terms[columns[k]]!r} is {pattern[k]:g}" for k in shown[:4])
            yield columns, where, category.ravel() == number
