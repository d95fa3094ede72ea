"""What happened in one cascade."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import InputError, Unsuited
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import source_probabilities
from dmptorch.estimators.posing import aligned, check_step
from dmptorch.estimators.result import edge_table
from dmptorch.inference import support
from dmptorch.inference.engine import Engine
from dmptorch.inference.expectation import can_sample
from dmptorch.inference.groups import find_groups, known_nodes, loops
from dmptorch.inference.layout import pack
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.random import key
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_CHAINS = 16 * WIDTH
_SAMPLED_STEPS = 1e8


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Posterior probabilities, given what was seen of a cascade.

    Attributes:
        times: `[N, T + 1]`, of each node's activation time, with `T` the cascade's end. If its start is unknown,
            time 0 includes what came before.
        transmitted: `[E]`, that the edge carried the activation of its target. Several edges can do so in one step.
    """

    graph: Graph
    times: Tensor
    transmitted: Tensor

    def to_frame(self) -> pd.DataFrame:
        """One row a node: its chance of having activated, its likeliest time if it did, and its likeliest infector."""
        import pandas as pd

        chance, time = (part.numpy() for part in self.times[:, :-1].max(dim=1))
        nodes = pd.DataFrame(
            {"node": self.graph._labels.take(np.arange(len(time))), "active": 1 - self.times[:, -1].numpy()}
        )
        nodes["time"] = pd.Series(time, dtype="Int64").mask(chance < 1e-12)
        nodes["time_chance"] = chance
        edges = edge_table(self.graph, chance=self.transmitted).astype({"source": object}).set_axis(self.graph._target)
        best = edges[edges["chance"] > 1e-12].sort_values("chance", ascending=False, kind="stable")
        best = best[~best.index.duplicated()]
        return nodes.assign(infector=best["source"], infector_chance=best["chance"])


def reconstruct(
    model: Process, cascades: Cascades, cascade: Any, *, hidden_sources: bool | float | None = None, seed: int = 0
) -> Reconstruction:
    """Infer the hidden times of one cascade, and who infected whom. It is exact on trees, and sampled on loops.

    Args:
        cascade: its name in the table that it came from, or else its number.
        hidden_sources: as in `fit`, where all the cascades decide the default.
    """
    cascades, graph = aligned(model, cascades), model.graph
    check_step(model, cascades)
    if model.continuous or not model._has_local_likelihood:
        raise Unsuited(f"cascades of {type(model).__name__} cannot be reconstructed; use a model such as dt.SI")
    sources, number = source_probabilities(cascades, hidden_sources), _number(cascades, cascade)
    one, law = cascades[number], model._law()
    if model.outside is None and len(strays := support.unexplained(model, one, sources)):
        raise support.cannot_explain(one, strays)
    sampled = can_sample(model) and bool(loops(graph, find_groups(graph, known_nodes(one))).any())
    copies, everyone = one[[0] * (_CHAINS if sampled else 1)], np.ones(graph.num_nodes, dtype=bool)
    engine = Engine(pack(graph, copies, sources, everyone, model.outside is not None, distinct=False))
    beliefs = np.zeros((graph.num_nodes, int(engine.packs.end[0]) + 1))
    if sampled:
        sweeps = int(np.clip(_SAMPLED_STEPS / max(engine.cost, 1), 20, 2000))
        engine.start_chains(law, key(seed, 5))
        engine.sample(law, key(seed, 6), sweeps // 4)
        counts = engine.sample(law, key(seed, 7), sweeps, beliefs)
    else:
        counts = engine.propagate(law, beliefs=beliefs).counts
    beliefs[:, sources.lead] = beliefs[:, : sources.lead + 1].sum(axis=1)
    beliefs = beliefs[:, sources.lead :] / len(copies)
    beliefs[:, -1] = 1 - beliefs[:, :-1].sum(axis=1)
    transmitted = counts[: law.hazard.size, 0].reshape(graph.num_edges, -1).sum(axis=1) / len(copies)
    return Reconstruction(graph, *(torch.from_numpy(array.clip(0, 1)) for array in (beliefs, transmitted)))


def _number(cascades: Cascades, cascade: Any) -> int:
    names = [str(name) for name in (range(len(cascades)) if cascades._names is None else cascades._names)]
    if str(cascade) not in names:
        raise InputError(f"there is no cascade {cascade!r}; give one such as {names[0]!r}")
    return names.index(str(cascade))
