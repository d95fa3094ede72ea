"""What a scenario changes."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from dmptorch.data.errors import MAX_HORIZON, FitWarning, InputError, Unsuited, numeric, require, some, whole
from dmptorch.data.graph import topology_of
from dmptorch.data.labelled import by_edge
from dmptorch.data.labels import as_list
from dmptorch.data.topology import Topology
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.scheme import Scheme
from dmptorch.models.base import predictors, scheme_of
from dmptorch.models.couplings import repeated
from dmptorch.models.process import Process
from dmptorch.models.regression import covariates, designs
from dmptorch.models.regression.formulas import Formula
from dmptorch.models.regression.predictor import ITEM, Design
from dmptorch.models.regression.specification import SUSCEPTIBILITY


@dataclass(frozen=True, eq=False)
class Intervention:
    """Attributes:
    designs: by the names of the regressions that get other covariates.
    factors: `[E]`, on the hazards.
    isolate: as in `scenario`.
    start: the first step that is changed, or `None` for the first after each cascade's end.
    """

    designs: dict[str, Design]
    factors: np.ndarray
    isolate: int | None
    start: int | None

    @classmethod
    def checked(
        cls, model: Process, nodes: Any, edges: Any, scale: Any, cut: Any, isolate: Any, start: Any
    ) -> Intervention:
        """From the arguments of `scenario`."""
        if isolate is not None and scheme_of(model).thresholds:
            raise Unsuited("thresholds count the neighbours that ever reached a node; give scale= in place of isolate=")
        isolate, start = (
            None if value is None else whole(name, value, 0, MAX_HORIZON)
            for name, value in (("isolate", isolate), ("start", start))
        )
        return cls(_designs(model, nodes, edges), _factors(topology_of(model.graph), scale, cut), isolate, start)

    def with_covariates(self, model: Process) -> Process:
        """A copy, with the same parameters."""
        other = copy.deepcopy(model) if self.designs else model
        for name, design in self.designs.items():
            predictors(other)[name].design = design
        return other

    def scaled(self, changed: Dynamics, former: Dynamics, scheme: Scheme, switch: int) -> Dynamics:
        """With the factors. Thresholds look back at earlier steps, which keep the `former` hazard."""
        hazard, factors = changed.hazard.detach().cpu().double(), torch.from_numpy(self.factors)[:, None, None]
        hazard = hazard.where(factors == 1, repeated(hazard, factors))
        if scheme.thresholds and switch > 1:
            steps = torch.arange(1, max(switch, hazard.shape[1]) + 1)
            row = steps.clamp(max=hazard.shape[1]) - 1
            hazard = hazard[:, row].where(steps[:, None] >= switch, former.hazard[:, row])
        return replace(changed, hazard=hazard)

    def removed_edges(self, scheme: Scheme) -> np.ndarray:
        """Those that must go from the graph, as a stifler needs no coupling."""
        return np.flatnonzero((self.factors == 0) & scheme.stifles)


def _factors(topology: Topology, scale: Any, cut: Any) -> np.ndarray:
    given = numeric("scale", by_edge("scale", scale, topology)).astype(np.float64)
    if given.shape not in ((), (topology.num_edges,)):
        raise InputError(
            f"scale has the shape {given.shape}; give a number, or one for each of {topology.num_edges} edges"
        )
    require("scale", given, np.isfinite(given) & (given >= 0), "give a finite number that is not negative")
    factors = np.broadcast_to(given, topology.num_edges).copy()
    pairs = as_list(cut, "cut")
    for pair in (pair for pair in pairs if not isinstance(pair, tuple | list) or len(pair) != 2):
        raise InputError(f"cut has {pair!r:.60}; give pairs of a source and a target, such as [('a', 'b')]")
    edges = topology.find(*(topology.labels.locate([pair[end] for pair in pairs], "cut") for end in (0, 1)))
    for place in np.flatnonzero(edges < 0)[:1]:
        raise InputError(f"cut has {pairs[place]!r}, and the graph has no such edge; name its source first")
    factors[edges] = 0.0
    return factors


def _designs(model: Process, nodes: Any, edges: Any) -> dict[str, Design]:
    topology, found = topology_of(model.graph), {}
    nodes, edges = covariates.checked_table("nodes", nodes), covariates.checked_table("edges", edges)
    given = {name: table for name, table in (("nodes", nodes), ("edges", edges)) if table is not None}
    read: list[str] = []
    used: set[str] = set()
    for name, predictor in predictors(model).items():
        own = Formula(predictor.design.formula).columns
        is_of_edges = name == "couplings"
        offered = covariates.of_edges(topology, nodes, edges) if is_of_edges else covariates.of_nodes(topology, nodes)
        offered = {key: offered[key] for key in own if key in offered and offered[key][0].table in given}
        read += own
        used |= {columns[0].table for columns in offered.values()}
        covariates.refuse_rival_names("nodes", nodes, own)
        if offered:
            found[name] = designs.with_covariates(predictor.design, offered, has_intercept=name != SUSCEPTIBILITY)
    for name in given.keys() - used:
        raise InputError(
            f"{name} has the columns {some(given[name].columns, 8)}, and the model's regressions read "
            f"{some(read, 8) if read else 'no covariates'}; give the table that was fitted with other values, or "
            "change the edges with scale= or cut="
        )
    if given and all(_is_same(design, predictors(model)[name].design) for name, design in found.items()):
        warnings.warn(
            f"{' and '.join(given)} change none of the covariates that the model reads, which are {some(read, 8)}; "
            "set those in the columns that were fitted",
            FitWarning,
            stacklevel=6,
        )
    return found


def _is_same(design: Design, other: Design) -> bool:
    return all(
        ours is None or theirs is None or np.allclose(_spread_out(ours, design), _spread_out(theirs, other))
        for ours, theirs in ((design.matrix, other.matrix), (design.offset, other.offset))
    )


def _spread_out(values: np.ndarray, design: Design) -> np.ndarray:
    """With a row for each edge or node, in place of each pattern."""
    return values[:, design.patterns[ITEM]]
