"""What a fit found."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from torch import Tensor

from dmptorch.data.graph import Graph
from dmptorch.io import archive
from dmptorch.io.atomic import PathLike
from dmptorch.models.process import Process
from dmptorch.models.storage import pack_model, unpack_model

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `fit`. Everything per edge is in the graph's edge order.

    Attributes:
        model: the fitted model, ready to predict or simulate.
        identifiable: `[E]`, false where the data say nothing about the coupling.
        method: the name of the method that ran.
        converged: whether it met its convergence test.
        history: `[iterations + 1, 2]`, the objective and the norm of its gradient.
        seconds: how long the iterations took.
        notes: what the fit chose, assumed and warned of.
    """

    model: Process
    identifiable: Tensor
    method: str
    converged: bool
    history: Tensor
    seconds: float
    notes: tuple[str, ...]

    @property
    def graph(self) -> Graph:
        return self.model.graph

    @property
    def alpha(self) -> Tensor:
        """`[E]`, the learned couplings."""
        return self.model.alpha.detach()

    def to_frame(self) -> pd.DataFrame:
        """One row an edge."""
        return edge_table(self.graph, alpha=self.alpha, identifiable=self.identifiable)

    def to_networkx(self) -> nx.DiGraph:
        """The graph in the caller's labels, with the columns of `to_frame` on its edges."""
        import networkx as nx

        graph = nx.DiGraph()
        graph.add_nodes_from(self.graph.labels)
        values = self.to_frame().drop(columns=["source", "target"]).to_dict("records")
        graph.add_edges_from((*edge, row) for edge, row in zip(self.graph.edges, values, strict=True))
        return graph

    def save(self, path: PathLike) -> None:
        """Write a file for `load`. An earlier file is replaced only by a whole one."""
        content = {field.name: getattr(self, field.name) for field in fields(self)}
        archive.write(path, "result", content | {"model": pack_model(self.model)})

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"Result({self.method}, {self.graph.num_edges} edges, {state} after {len(self.history) - 1} iterations)"


def load(path: PathLike) -> Result:
    """Read what `Result.save` wrote. No code in the file can run."""
    content = archive.read(path, "result")
    values: dict[str, Any] = {field.name: content[field.name] for field in fields(Result)}
    values["model"] = unpack_model(content["model"])
    return Result(**values)


def edge_table(graph: Graph, **columns: Any) -> pd.DataFrame:
    import pandas as pd

    ends = {"source": graph._labels.take(graph._source), "target": graph._labels.take(graph._target)}
    return pd.DataFrame(
        ends | {name: c.numpy(force=True) if isinstance(c, Tensor) else c for name, c in columns.items()}
    )
