"""The sentences with which a report begins: what was learned, and whether to trust it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.analysis.goodness import FitCheck
from dmptorch.analysis.validation import Evaluation
from dmptorch.drawing.forest import ratio_rows
from dmptorch.fitting import listing, summaries
from dmptorch.fitting.result import Result
from dmptorch.models.base import duration_laws, predictors
from dmptorch.models.dynamics.compartments import Compartments
from dmptorch.models.transitions import Infection, Transition

_NAMED = 6  # parameters in one sentence
_CLEAR_GAP = 2.0  # standard errors


class Verdict(NamedTuple):
    state: Literal["passed", "caution", "failed", "not checked"]
    claim: str
    detail: str


def number(value: float) -> str:
    """To three digits, or blank."""
    return "" if np.isnan(value) else f"{value:#.3g}".removesuffix(".") if value else "0"


def findings(result: Result, shared: pd.DataFrame, edges: pd.DataFrame | None) -> list[str]:
    """Args:
    shared: the coefficients.
    edges: the `edge_rows`, if the couplings are each edge's own.
    """
    found = [] if edges is None else list(_of_edges(result, edges))
    for predictor in predictors(result.model).values():
        subject = f"{predictor.design.title} follows" if predictor.design.title else "couplings follow"
        found.append(f"The {subject} the regression {predictor.design.formula}.")
    is_ratio = ratio_rows(shared)
    for column in shared.columns.intersection(["hazard_ratio", "odds_ratio"]):
        rows = shared[shared[column].notna()]
        rows = rows.assign(estimate=rows[column], lower=rows["ratio_lower"], upper=rows["ratio_upper"])
        found.append(f"{column.replace('_', ' ').capitalize()}s: {_listed(rows)}.")
    means, single = summaries.estimates(result.model), []
    for family, rows in shared[~is_ratio].groupby(listing.family_of, sort=False):
        if (mean := f"mean {family}") in means:
            found.append(f"Each node has its own {family}, with a mean of {means[mean]:.3g}.")
        elif family == "profile" and len(rows) > 1:
            found.append(f"The delay profile is highest at age {rows['estimate'].argmax() + 1} of {len(rows)}.")
        elif family == "alpha" and len(rows) > 1:
            ranked = rows.sort_values("estimate", ascending=False).rename(lambda name: name[len("alpha[") : -1])
            found.append(f"Couplings by type of edge: {_listed(ranked)}.")
        else:
            single.append(rows)
    if single:
        found.append(f"{'Other' if found else 'Shared'} parameters: {_listed(pd.concat(single))}.")
    for law in duration_laws(result.model).values():
        if law.raw is None:
            steps, deviation = law.moments().tolist()
            state = law.title.removeprefix("duration[")[:-1]
            period = f"duration of {state}" if law.title.startswith("duration[") else f"{law.title} period"
            found.append(f"The {period} was given, not learned: mean {steps:.3g} steps, sd {deviation:.3g}.")
    if isinstance(result.model, Compartments):
        found.append(f"The transitions were declared as {'; '.join(map(_described, result.model.transitions))}.")
    return found


def _described(transition: Transition) -> str:
    if isinstance(transition, Infection):
        senders = [
            name if weight == 1 else f"{name} (weight {weight:g})" for name, weight in transition.weights.items()
        ]
        return f"{transition.before} → {transition.after}, infected by {_joined(senders)}"
    return f"{transition.before} → {' or '.join(transition.shares)}"


def _of_edges(result: Result, edges: pd.DataFrame) -> Iterator[str]:
    if result.confidence is not None:
        yield f"The network was learned too, and has {result.graph.num_edges:,} directed edges."
    if fixed := int((edges["stderr"] == 0).sum()):
        yield f"Held fixed, not learned: {fixed:,} of {len(edges):,} couplings."
    if (edges := edges[edges["stderr"] != 0]).empty:
        return
    known = edges[edges["identifiable"]]
    if known.empty:
        yield f"The data determine none of the {len(edges):,} couplings."
        return
    low, middle, high = np.quantile(known["alpha"], [0, 0.5, 1])
    yield f"The {len(known):,} identifiable couplings run from {low:.3g} to {high:.3g}, with a median of {middle:.3g}."
    top = known.head(3).rename(columns={"alpha": "estimate"})
    yield f"The strongest{listing.ranked_by(top)}: {_listed(top.set_axis(listing.edge_names(top)))}."


def _listed(rows: pd.DataFrame) -> str:
    def one(name: Any, row: pd.Series) -> str:
        ends = "" if np.isnan(row["lower"]) else f" ({number(row['lower'])} to {number(row['upper'])})"
        return f"{name} = {number(row['estimate'])}{' (held fixed)' if row['stderr'] == 0 else ends}"

    more = [f"and {len(rows) - _NAMED:,} more"] * (len(rows) > _NAMED)
    return "; ".join([*(one(*item) for item in rows.head(_NAMED).iterrows()), *more])


def _joined(words: list[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def checks(
    result: Result, shared: pd.DataFrame, edges: pd.DataFrame | None, check: FitCheck, evaluation: Evaluation | None
) -> list[Verdict]:
    """The gravest first."""
    found = [_convergence(result), _precision(result, shared, edges), _goodness(check), _prediction(evaluation)]
    return sorted(found, key=lambda verdict: ["failed", "caution", "passed", "not checked"].index(verdict.state))


def _convergence(result: Result) -> Verdict:
    if not result.converged:
        return Verdict("failed", "The fit did not converge.", "The notes say why.")
    return Verdict("passed", "The fit converged.", f"{result.method} took {len(result.history) - 1:,} iterations.")


def _precision(result: Result, shared: pd.DataFrame, edges: pd.DataFrame | None) -> Verdict:
    rows = shared[shared.index.map(listing.family_of) == "alpha"] if edges is None else edges
    rows = rows[rows["stderr"] != 0]  # the others were held fixed
    claims, details = [], []
    if result.stderr is None or shared["stderr"].isna().any():
        claims.append("This fit has no error bars." if result.stderr is None else "Some parameters have no error bars.")
        remedy = "bootstrap=30" if result.method == "em" else "the method em, or with bootstrap=30"
        details.append(f"Fit with {remedy}.")
    if unknown := int((~rows["identifiable"]).sum()):
        first = rows[~rows["identifiable"]].head(_NAMED)
        names = [*(first.index if edges is None else listing.edge_names(first)), *["others"] * (unknown > _NAMED)]
        estimates = "their estimates" if unknown > 1 else "its estimate"
        claims.append(f"Not identifiable: {unknown:,} of {len(rows):,} couplings.")
        details.append(f"The data do not determine {_joined(names)}, so do not quote {estimates}.")
    if claims:
        return Verdict("caution", " ".join(claims), " ".join(details))
    if edges is None or rows.empty:
        return Verdict("passed", "Every parameter has an interval.", "A wide one means that the data say little.")
    detail = f"The median standard error is {rows['stderr'].median():.2g}."
    return Verdict("passed", "Every coupling is identifiable.", detail)


def _goodness(check: FitCheck) -> Verdict:
    if check.table is None or check.table.empty:
        return Verdict("not checked", "The process was not checked against the data.", "The notes say why.")
    if check.table["disagrees"].any():
        return Verdict("failed", "The process does not fit these cascades.", "The notes say what to try.")
    detail = f"Its simulations agree with the data in all {len(check.table)} comparisons."
    return Verdict("passed", "The check of fit found no disagreement.", detail)


def _prediction(evaluation: Evaluation | None) -> Verdict:
    if evaluation is None:
        return Verdict("not checked", "No cascades were held out.", "So its predictions were not tested.")
    words: dict[str, str] = {}
    for row in evaluation.scores.iloc[1:].to_dict("records"):
        is_clear = np.isinf(row["behind_fit"]) or abs(row["behind_fit"]) > _CLEAR_GAP * row["stderr"]
        words[row["model"]] = "no differently" if not is_clear else "better" if row["behind_fit"] > 0 else "worse"
    parts = [
        f"{word} than {_joined([f'“{name}”' for name in words if words[name] == word])}"
        for word in dict.fromkeys(words.values())
    ]
    detail = f"On {evaluation.num_cascades:,} held-out cascades the fit predicts {', and '.join(parts)}."
    if not words["rewired"] == words["no network"] == "better":
        need = "It must beat both no network and a shuffled graph with the same degrees."
        return Verdict("failed", "These data do not show that the graph helps.", f"{detail} {need}")
    return Verdict("caution" if "worse" in words.values() else "passed", "The graph helps.", detail)
