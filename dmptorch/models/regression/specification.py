"""`Regression`, and the design that it makes on a graph."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dmptorch.data.errors import InputError, choice, real, some
from dmptorch.data.labels import as_list
from dmptorch.data.topology import Topology
from dmptorch.models.regression.formulas import Formula
from dmptorch.models.regression.predictor import AXES, CASCADE, ITEM, LINKS, STEP, Design, Effect, Predictor

if TYPE_CHECKING:
    import pandas as pd

    from dmptorch.models.regression.covariates import Offered

_DEPENDENT = 1e-9  # the share of a column that those before it must leave unexplained
COUPLINGS, BACKGROUND, SUSCEPTIBILITY = "couplings", "background", "susceptibility"
"""Roles of a regression. Any other is the name of a chance by which a node leaves a state, such as `recovery`."""
FIRST_EXIT = 0.3
"""The pressure of such a chance, in a model that is given no coefficients."""
_FIRST_PRESSURES = {COUPLINGS: 0.1, BACKGROUND: 0.001, SUSCEPTIBILITY: 1.0}
_DAY = 86_400  # seconds
_FEWEST_LEVELS = 3  # that tell a standard deviation


class Regression:
    """Chances from covariates. Give it to a process as `alpha`, `background=`, `susceptibility=` or `recovery=`.

    It can also be the `chance` of a `Progression`. The chance of an edge, or of a node, is given by

        link(chance) = covariates @ coefficients + offsets + random effects

    Only the couplings and a background can depend on the cascade, or have the identity link.

    A fit warns of a category without events, and of a coefficient that the data leave to its prior. A missing column, a
    node without a row, a blank cell, numbers held as text and collinear terms are errors. A saved fit keeps the design
    as numbers, so loading it evaluates no formula.

    **Prior.** The prior on the coefficients is weak, and does not depend on the covariates' units. It is logistic along
    each whitened direction of the design, and centred on the scale of the data. A standard deviation of random effects
    has a half-Cauchy prior of scale 1. `fit` takes other `priors`, and `dt.EM(prior=None)` gives maximum likelihood.

    **Method.** `dt.EM` fits it, like any other model. Chains move the coefficients by Hamiltonian Monte Carlo. Where
    the posterior is not normal, the level is set so that the fitted chances have the mean of the draws' chances.
    The other methods fit only plain covariates of nodes and edges.

    **Limits.** A formula may have 300 terms. Where cascades have chances of their own, the cascades times the edges,
    nodes and steps may be 50 million. The chains write no checkpoint, ranks do not share them, and the fit cannot be
    updated with new cascades.

    Args:
        formula: as formulaic reads it, such as `"target_child * source_vaccinated + C(kind)"`. Text is a category. It
            can hold arithmetic, comparisons and transformations such as `np.log(a)`, `scale(a)` and `bs(a, df=4)`. Any
            other code is refused before it runs. A term such as `offset(np.log(hours))` has the coefficient 1.
        nodes: indexed by label. Couplings see a column `x` as `source_x` and `target_x`, and all else sees it as
            `x`.
        edges: with the columns `source` and `target`. A row also serves the reverse edge, if that has none.
            A graph from `Graph.from_coordinates` offers the column `distance` itself.
        cascades: indexed by the cascades' names.
        steps: for a background, the calendar: a table indexed by time, or only the times, such as `range(1990, 2020)`.
            A row holds until the next, and a step takes the row at its middle. The formula also sees the time as
            `step`, which for dates counts days from the first.
        link: under `"cloglog"` (for a rate, the logarithm), a coefficient is a log hazard ratio. Under `"logit"` it is
            a log odds ratio, and under `"identity"` it adds to the chance or the rate.
        varying: what has a normal random effect, whose standard deviation a fit learns: `"edge"`, `"source"`,
            `"target"`, `"cascade"` or any column, and in a background `"node"` or `"step"`. The effects of edges also
            have a broad component, so that a lone strong edge stands out. Those of cascades are not kept: `log_prob`
            integrates over them, and `reconstruct` and `forecast` infer them.
        coefficients: by name, for a model to simulate. `"sd(cascade)"` is that of the cascades' effects.

    Examples:
        >>> people = pd.DataFrame({"child": [0, 1, 0]}, index=["a", "b", "c"])
        >>> fitted = dt.fit(dt.SI(graph, dt.Regression("target_child", nodes=people)), cascades)
        >>> fitted.coefficients().index.tolist()
        ['Intercept', 'target_child']
    """

    def __init__(
        self,
        formula: str = "1",
        *,
        nodes: pd.DataFrame | None = None,
        edges: pd.DataFrame | None = None,
        cascades: pd.DataFrame | None = None,
        steps: pd.DataFrame | Iterable[Any] | None = None,
        link: str = "cloglog",
        varying: str | Iterable[str] = (),
        coefficients: Mapping[str, float] | None = None,
    ) -> None:
        from dmptorch.models.regression import covariates

        choice("link", link, LINKS)
        self._formula, self._link = Formula(formula), link
        self._nodes = covariates.checked_table("nodes", nodes)
        self._edges = covariates.checked_table("edges", edges)
        self._cascades = covariates.checked_table("cascades", cascades)
        self._steps, self._times, self._dated = covariates.checked_steps(steps)
        self._varying = list(dict.fromkeys([varying] if isinstance(varying, str) else as_list(varying, "varying")))
        for name in (name for name in self._varying if not isinstance(name, str)):
            raise InputError(f"varying names {name!r}; give text, such as 'edge' or the name of a column")
        for name, table in (("nodes", self._nodes), ("cascades", self._cascades)):
            covariates.refuse_rival_names(name, table, self._formula.columns)
        if self._varying and link == "identity":
            raise InputError("a random effect could make a chance negative under the identity link; use 'cloglog'")
        if not (coefficients is None or hasattr(coefficients, "items")):
            raise InputError(f"coefficients is {coefficients!r:.40}; give them by name, such as {{'Intercept': -2}}")
        self._coefficients = None if coefficients is None else dict(coefficients.items())

    def __repr__(self) -> str:
        return f"Regression({self._formula.text!r}, link={self._link!r}, varying={self._varying})"

    def _predictor(self, topology: Topology, role: str, rates: bool) -> Predictor:
        if rates and self._link == "logit":
            raise InputError("a rate in continuous time has no odds; use the link 'cloglog' or 'identity'")
        if role not in (COUPLINGS, BACKGROUND):
            self._refuse_occasions(role)
        predictor = Predictor(self._design(topology, role), rates)
        if rates and predictor.by_step:
            raise InputError("effects of the calendar need whole steps; bin the times, and use dt.SI or dt.SIR")
        if predictor.design.offset is not None and self._link == "identity":
            raise InputError("an offset could make a chance negative under the identity link; use 'cloglog'")
        _refuse_collinear(predictor.rows, predictor.terms, beside_intercept=role == SUSCEPTIBILITY)
        with torch.no_grad():
            if self._coefficients is None:
                predictor.weight.copy_(torch.from_numpy(predictor.flat_weight(_FIRST_PRESSURES.get(role, FIRST_EXIT))))
            else:
                _assign(predictor, self._coefficients)
        return predictor

    def _refuse_occasions(self, role: str) -> None:
        if self._steps is not None or self._cascades is not None or "cascade" in self._varying:
            raise InputError(f"{role} depends on the nodes alone; leave out steps, cascades and varying='cascade'")
        if self._link == "identity" or (role == SUSCEPTIBILITY and self._link != "cloglog"):
            raise InputError(f"{role} cannot have the link {self._link!r}; leave out link=")

    def _offered(self, topology: Topology, role: str) -> Offered:
        from dmptorch.models.regression import covariates

        if role == COUPLINGS:
            if self._steps is not None:
                raise InputError("steps is for a background; for couplings that change, give the process contacts=")
            offered = covariates.of_edges(topology, self._nodes, self._edges)
        else:
            if self._edges is not None:
                raise InputError(f"{role} belongs to nodes; leave out edges")
            offered = covariates.of_nodes(topology, self._nodes)
        clock = self._times
        if clock is not None:
            clock = (clock - clock[0]) / _DAY if self._dated else clock
            clock = clock.astype(np.int64) if (clock % 1 == 0).all() else clock
        covariates.add_occasions(offered, self._cascades, self._steps, clock)
        return offered

    def _design(self, topology: Topology, role: str) -> Design:
        import pandas as pd

        from dmptorch.models.regression import designs
        from dmptorch.models.regression.covariates import look_up

        offered = self._offered(topology, role)
        items = topology.num_edges if role == COUPLINGS else topology.num_nodes
        if not items:
            raise InputError("the graph has no edges, so there is nothing to regress; check how it was made")
        sizes = [
            1 if self._cascades is None else len(self._cascades),
            items,
            1 if self._steps is None else len(self._steps),
        ]
        tables = [pd.DataFrame(index=range(size)) for size in sizes]
        for name in self._formula.columns:
            column = look_up(offered, name)
            tables[column.axis][name] = designs.as_read(self._formula, name, column.read(name))
        effects = []
        for name in self._varying:
            if name == ("edge" if role == COUPLINGS else "node"):
                effects.append(Effect(name, ITEM, np.arange(items), None))
            elif name != "cascade":
                column = look_up(offered, name)
                level, labels = pd.factorize(column.read(name, as_levels=True))
                effects.append(Effect(name, column.axis, level.astype(np.int64), tuple(as_list(labels, name))))
            if name != "cascade" and (levels := effects[-1].level.max() + 1) < _FEWEST_LEVELS:
                raise InputError(f"{name!r} has {levels} levels, too few for a random effect; put it in the formula")
        is_used = [len(tables[axis].columns) > 0 or any(each.axis == axis for each in effects) for axis in AXES]
        numbers = designs.evaluated(self._formula, tables, has_intercept=role != SUSCEPTIBILITY)
        return Design(
            formula=self._formula.text,
            link=self._link,
            effects=tuple(effects),
            each_cascade="cascade" in self._varying,
            cascades=tuple(as_list(self._cascades.index, ""))
            if self._cascades is not None and is_used[CASCADE]
            else None,
            times=self._times if is_used[STEP] else None,
            dated=self._dated,
            title=role * (role != COUPLINGS),
            **numbers,
        )


def predictor_of(regression: Regression, topology: Topology, role: str, rates: bool) -> Predictor:
    """The module for that `role` on a graph."""
    return regression._predictor(topology, role, rates)  # noqa: SLF001


def _refuse_collinear(rows: np.ndarray, terms: tuple[str, ...], beside_intercept: bool) -> None:
    """Name the first term that those before it determine, and which of them do."""
    if beside_intercept:  # which another regression or a plain value stands for
        rows, terms = np.column_stack([np.ones(len(rows)), rows]), ("Intercept", *terms)
    norms = np.linalg.norm(rows, axis=0)
    for term in np.flatnonzero(norms == 0)[:1]:
        raise InputError(f"the term {terms[term]!r} is 0 everywhere, so it has no coefficient; leave it out")
    triangle = np.asarray(np.linalg.qr(rows / norms, mode="r"))
    left = np.append(np.abs(triangle.diagonal()), np.zeros(len(terms) - len(triangle)))
    for term in np.flatnonzero(left < _DEPENDENT)[:1]:
        shares = np.linalg.solve(triangle[:term, :term], triangle[:term, term])
        others = [terms[number] for number in np.flatnonzero(np.abs(shares) > _DEPENDENT**0.5)]
        how = "is the same everywhere" if others == ["Intercept"] else f"is a combination of {some(others, 8)}"
        raise InputError(
            f"the terms are collinear: {terms[term]!r} {how}, so no data can tell its effect; leave it out"
        )


def _assign(predictor: Predictor, given: dict[str, float]) -> None:
    spreads = ["sd(cascade)"] * predictor.design.each_cascade
    for name in (name for name in given if name not in (*predictor.terms, *spreads)):
        raise InputError(f"coefficients names {name!r}, which is no term; they are {some(predictor.terms, 12)}")
    for number, name in enumerate(predictor.terms):
        if name not in given:
            raise InputError(f"coefficients lacks the term {name!r}; give all of {some(predictor.terms, 12)}")
        predictor.weight[number] = real(f"the coefficient {name!r}", given[name], -np.inf)
    for name in spreads:
        predictor.spread[-1] = real(name, given.get(name, 0.0))
