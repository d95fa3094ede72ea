"""What happened in one cascade."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import ConvergenceWarning, InputError, Unsuited
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.sources import HiddenSources, choose_sources
from dmptorch.fitting.result import edge_table
from dmptorch.inference import support
from dmptorch.inference.engines.base import Engine, Setting
from dmptorch.inference.evidence import Evidence, settle_lead
from dmptorch.inference.plan import Budget, Plan
from dmptorch.inference.posterior import Query
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import aligned, check_step, dynamics_of, structure_of
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_BUDGET = Budget(elimination=2e7, sampling=math.inf, chains=128)
_SAMPLED_STEPS = 1e8  # message entries, over all sweeps
_SWEEPS = (20, 2000)  # the fewest and the most, after a burn-in of a quarter as many


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Posterior probabilities, given what was seen of a cascade.

    Attributes:
        times: `[N, T + 1]`, of each node's activation time, with `T` the cascade's end. If its start is unknown,
            time 0 includes what came before.
        transmitted: `[E]`, that the edge carried the activation of its target. Several edges can do so in one step.
        notes: what inference assumed and approximated. With none, the probabilities are exact.
    """

    graph: Graph
    times: Tensor
    transmitted: Tensor
    notes: tuple[str, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """One row a node: its chance of having activated, its likeliest time if it did, and its likeliest infector."""
        import pandas as pd

        chance, time = (part.numpy() for part in self.times[:, :-1].max(dim=1))
        topology = topology_of(self.graph)
        nodes = pd.DataFrame({"node": list(topology.labels.names), "active": 1 - self.times[:, -1].numpy()})
        nodes["time"] = pd.Series(time, dtype="Int64").mask(chance < 1e-12)
        nodes["time_chance"] = chance
        edges = edge_table(self.graph, chance=self.transmitted).astype({"source": object}).set_axis(topology.target)
        best = edges[edges["chance"] > 1e-12].sort_values("chance", ascending=False, kind="stable")
        best = best[~best.index.duplicated()]
        return nodes.assign(infector=best["source"], infector_chance=best["chance"])


def reconstruct(
    model: Process, cascades: Cascades, cascade: Any, *, hidden_sources: HiddenSources = None, seed: int = 0
) -> Reconstruction:
    """Infer the hidden times of one cascade, and who infected whom.

    It is exact on trees and where elimination is cheap. Other loops are sampled where that is possible.

    Args:
        cascade: its name in the table that it came from, or else its number.
        hidden_sources: as in `fit`, where all the cascades decide the default.
    """
    data = aligned(model, cascades)
    check_step(model, data)
    topology = topology_of(model.graph)
    structure = structure_of(model)
    if refusal := Engine.refusal(structure):
        raise Unsuited(
            f"cascades of {type(model).__name__} cannot be reconstructed, as {refusal}; use a model such as dt.SI"
        )
    one = data.take(np.array([_number(data, cascade)]))
    ((_, one),) = one.by_origin()
    sources, notes = settle_lead(choose_sources(one, hidden_sources), structure)
    if len(strays := support.unexplained(topology, structure, one, sources)):
        raise support.cannot_explain(one, strays)
    evidence = Evidence(one, sources, one.summary)
    plan = Plan.draft(Setting(topology, structure, evidence), precise=True).within(_BUDGET)
    dynamics = structure.with_cells(dynamics_of(model).cells.cpu())
    query = Query(marginals=True)
    if plan.sampler is not None:
        sweeps = int(np.clip(_SAMPLED_STEPS / max(plan.sampler.cost, 1), *_SWEEPS))
        plan.sampler.infer(dynamics, Query(key=key(seed, Stream.BURN_IN), sweeps=sweeps // 4))
        query = Query(marginals=True, key=key(seed, Stream.RECONSTRUCTION), sweeps=sweeps)
        notes.append(f"times on loops were sampled, by {sweeps:,} sweeps of {_BUDGET.chains} Gibbs chains")
    posterior = plan.infer(dynamics, query)
    if posterior.log_likelihood == -math.inf:
        raise InputError(
            f"cascade {one.name(0)!r} is impossible under the model; allow a background rate or hidden sources, "
            "and keep the couplings away from 0 and 1"
        )
    notes += plan.notes
    if posterior.unsettled:
        notes.append("belief propagation did not settle, so the probabilities are rough")
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=2)
    assert posterior.marginals is not None
    active = posterior.marginals[:, : evidence.ends[0]]
    start = active[:, : evidence.lead + 1].sum(dim=1, keepdim=True)
    times = torch.cat([start, active[:, evidence.lead + 1 :], 1 - active.sum(dim=1, keepdim=True)], dim=1)
    transmitted = posterior.counts[0][: structure.possible.size].reshape(structure.possible.shape).sum(dim=(1, 2))
    return Reconstruction(model.graph, times.clamp(0, 1), transmitted.clamp(0, 1), tuple(notes))


def _number(data: Dataset, cascade: Any) -> int:
    if not len(data):
        raise InputError("there are no cascades; give at least one")
    names = [str(name) for name in (range(len(data)) if data.names is None else data.names)]
    if str(cascade) not in names:
        raise InputError(f"there is no cascade {cascade!r}; give one such as {names[0]!r}")
    return names.index(str(cascade))
