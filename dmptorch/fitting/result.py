"""What a fit found."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import InputError, real, whole
from dmptorch.data.graph import Graph, topology_of
from dmptorch.drawing.notebook import as_html
from dmptorch.fitting import listing, printing, sampled_models, summaries
from dmptorch.fitting.prior import Prior
from dmptorch.fitting.uncertainty import Uncertainty
from dmptorch.io import archive
from dmptorch.io.atomic import PathLike
from dmptorch.models.process import Process
from dmptorch.models.storage import pack_model, unpack_model

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `fit`. Everything for edges is in the graph's edge order.

    Attributes:
        model: the fitted model, ready to predict or simulate.
        identifiable: `[E]`, false where the data say nothing about the coupling by itself. That includes an edge whose
            data are worth under 0.15 expected transmissions and under 30 trials.
        method: the name of the method that ran.
        converged: whether it met its convergence test.
        history: `[iterations + 1, 2]`, the objective and the norm of its gradient. Where the chances of sources are
            learned, the objective also covers the states at time 0.
        seconds: how long the iterations took.
        notes: what the fit chose, assumed and warned of.
        confidence: `[E]`, if the edges were learned: the posterior probability that each exists.

    Examples:
        >>> result.to_frame().columns.tolist()
        ['source', 'target', 'alpha', 'stderr', 'lower', 'upper', 'identifiable']
    """

    model: Process
    identifiable: Tensor
    method: str
    converged: bool
    history: Tensor
    seconds: float
    notes: tuple[str, ...]
    _uncertainty: Uncertainty | None
    _has_one_source: bool = False
    confidence: Tensor | None = None

    @property
    def graph(self) -> Graph:
        """The network of the fitted model."""
        return self.model.graph

    @property
    def alpha(self) -> Tensor:
        """`[E]`, the learned couplings."""
        return self.model.alpha.detach()

    @property
    def stderr(self) -> Tensor | None:
        """`[E]`, the standard errors, which are 0 for frozen edges. `None` if the method needs `bootstrap=`."""
        return None if self._uncertainty is None else torch.from_numpy(self._uncertainty.stderr()).to(self.alpha)

    @property
    def prior(self) -> Prior | None:
        """The prior under which the intervals hold: that of `em`, or else Jeffreys'."""
        return None if self._uncertainty is None else self._uncertainty.prior

    @property
    def chains(self) -> dict[str, np.ndarray] | None:
        """The draws of the Markov chains, as ArviZ takes them. `None` if the fit ran no chains.

        `"alpha"` is `[chain, draw, E]`, and each other row of `coefficients` is `[chain, draw]`.
        """
        if self._uncertainty is None or not self._uncertainty.chains:
            return None
        return sampled_models.chains(self.model, self._uncertainty)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends `[E]` of central credible intervals, widened if need be to hold `alpha`.

        If the edges were learned, the lower end is 0 for one whose absence is likelier than the lower tail.

        Args:
            level: the probability inside each interval.

        Examples:
            >>> lower, upper = result.interval(0.9)
            >>> bool((lower < upper).all())
            True
        """
        tail = (1 - real("level", level, 0, 1, strict=True)) / 2
        alpha = self.alpha
        lower, upper = (torch.from_numpy(self._error_bars.quantile(p)).to(alpha) for p in (tail, 1 - tail))
        if self.confidence is not None:
            lower = lower * (1 - self.confidence < tail)
        return lower.minimum(alpha), upper.maximum(alpha)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the learned parameters other than each edge's own, with `estimate`, `stderr`, `lower` and `upper`.

        The table has whichever of these rows the model learned:

        - `alpha` if all edges are tied, or `alpha[type]` for each type of edge.
        - `background` and `recovery`, or `background[node]` and `recovery[node]`.
        - `profile[age]`, `threshold[1]` and so on, `stifling` and `waning`.
        - `latent[mean]` and `latent[sd]`, and likewise `infectious`.
        - `chance[A->R]`, `share[E->A]`, `duration[I][mean]` and `duration[I][sd]`, in a declared process.
        - The terms of a regression, and `sd(name)` for each random effect. Unless it is the couplings', they are named
          as in `background[term]`, `susceptibility[term]`, `recovery[term]` and `chance[A->R][term]`.
        - `sensitivity` and `specificity`, or `sensitivity[kind]` and so on, `reporting` and `immune`, if the cascades
          left those to be learned.
        - `source`, if one chance of being a source was learned for all nodes.
        - The parameters of a process of your own, and the weights of a coupling module that has at most 12.

        A regression adds the columns `hazard_ratio` or `odds_ratio`, `ratio_lower` and `ratio_upper`. They are blank in
        the rows that are not ratios. A fit that ran Markov chains adds `r_hat`, the rank-normalised split R-hat, and
        `ess`, the smaller of the bulk and the tail effective sample size.

        Args:
            level: the probability inside each interval.

        Warns:
            FitWarning: if a row has no error bars. They are then blank.

        Examples:
            >>> dt.fit(dt.SI(graph, tied="all"), cascades).coefficients()["estimate"].round(1).to_dict()
            {'alpha': 0.4}
        """
        tail = (1 - real("level", level, 0, 1, strict=True)) / 2
        return summaries.coefficients(self.model, self._uncertainty, tail)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate a regression's random effects, with one row for each `effect` and `level`.

        An estimate is the logarithm of the effect's mean ratio. The estimates vary less than the true effects, so
        simulate from `sample` and not from `model`. The effects of cascades are not kept.

        Args:
            level: the probability inside each interval.
        """
        tail = (1 - real("level", level, 0, 1, strict=True)) / 2
        return summaries.effects(self.model, self._uncertainty, tail)

    def summary(self, level: float = 0.95) -> str:
        """Format the `coefficients` for printing, in the manner of statsmodels, with what was fitted and the notes.

        Args:
            level: the probability inside each interval.
        """
        return printing.summary(self.model, self.coefficients(level), level, self.method, self.converged, self.notes)

    def sample(self, n: int, seed: int = 0) -> list[Process]:
        """Draw models from the posterior, or from the bootstrap, for intervals on anything derived from one.

        A result keeps 1,000 to 2,000 joint draws, and saves them. Beyond 10,000 parameters a fit without chains keeps
        none, and each coupling is then drawn by itself. A learned edge has the coupling 0 as often as its confidence
        doubts it.

        Args:
            n: how many models.
            seed: for the draws.

        Warns:
            FitWarning: if the fit kept fewer than `n` draws, or none that show how the couplings trade off.

        Examples:
            >>> torch.stack([each.alpha for each in result.sample(10)]).shape
            torch.Size([10, 4])
        """
        models = sampled_models.sample(self.model, self._error_bars, whole("n", n, 1), seed)
        if self.confidence is not None:
            sampled_models.drop_doubtful_edges(models, self.confidence, seed)
        return models

    @property
    def _error_bars(self) -> Uncertainty:
        if self._uncertainty is None:
            raise InputError(
                f"this {self.method} fit has no error bars; fit with bootstrap=30, or with the method 'em'"
            )
        return self._uncertainty

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the edges with their 95% intervals, which are blank if `stderr` is `None`.

        Couplings that vary in time add the column `step`, and learned edges the column `confidence`.
        """
        blank = torch.full_like(self.alpha, torch.nan)
        stderr, lower, upper = (blank,) * 3 if self._uncertainty is None else (self.stderr, *self.interval())
        columns = {
            "alpha": self.alpha,
            "stderr": stderr,
            "lower": lower,
            "upper": upper,
            "identifiable": self.identifiable,
        }
        return edge_table(self.graph, **columns, **({} if self.confidence is None else {"confidence": self.confidence}))

    def to_networkx(self) -> nx.DiGraph:
        """The graph in the caller's labels, with the columns of `to_frame` on its edges."""
        import networkx as nx

        graph = nx.DiGraph()
        graph.add_nodes_from(self.graph.labels)
        table = self.to_frame().drop(columns=["source", "target"])
        if "step" in table:
            table = table.groupby((table["step"] == 1).cumsum()).agg(list)
        values = table.to_dict("records")
        graph.add_edges_from((*edge, row) for edge, row in zip(self.graph.edges, values, strict=True))
        return graph

    def save(self, path: PathLike) -> None:
        """Write a file for `load`. It holds only tensors and built-in values, with a format version.

        Args:
            path: the file. An earlier one is replaced only once the new one is whole.
        """
        archive.write(path, "result", pack_result(self))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"Result({self.method}, {self.graph.num_edges} edges, {state} after {len(self.history) - 1} iterations)"

    def _repr_html_(self) -> str:
        tables = {"Shared parameters, with 95% intervals": listing.shared_rows(self.model, self._uncertainty)}
        if summaries.has_own_couplings(self.model):
            edges = listing.edge_rows(self.model, self.to_frame())
            is_directed = not edges["undirected"].any()
            if (is_fixed := edges["stderr"] == 0).any():
                edges = edges.assign(held_fixed=is_fixed)
            caption = f"Couplings, the strongest first{listing.ranked_by(edges)}"
            tables[caption] = edges.drop(columns=["undirected"] * is_directed)
        return as_html(f"{type(self.model).__name__}: {self!r}", tables, self.notes)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit.

    Args:
        result: the best couplings so far, without standard errors. It is kept as the attribute `result`.

    Examples:
        >>> try:
        ...     fitted = dt.fit(dt.SI(graph), cascades)
        ... except dt.Interrupted as stop:
        ...     fitted = stop.result
    """

    def __init__(self, result: Result) -> None:
        super().__init__("the fit was interrupted; this exception's `result` holds the best couplings so far")
        self.result = result


def load(path: PathLike, *, couplings: nn.Module | None = None) -> Result:
    """Read a fit that `Result.save` wrote. No code in the file can run.

    Args:
        path: the file. One that is truncated, foreign or from a newer release is refused with the reason.
        couplings: for a fit with a coupling network, a module of the same build, a copy of which gets the saved
            weights. Without it the model holds the couplings that the network gave.

    Examples:
        >>> result.save("fit.pt")
        >>> torch.equal(dt.load("fit.pt").alpha, result.alpha)
        True
    """
    return unpack_result(archive.read(path, "result"), couplings)


def uncertainty_of(result: Result) -> Uncertainty | None:
    return result._uncertainty  # noqa: SLF001


def has_one_source(result: Result) -> bool:
    """Whether the fit learned that each cascade has exactly one."""
    return result._has_one_source  # noqa: SLF001


def pack_result(result: Result) -> dict[str, Any]:
    content = {field.name: getattr(result, field.name) for field in fields(result)}
    content["model"] = pack_model(result.model)
    content["has_one_source"] = content.pop("_has_one_source")
    errors = content.pop("_uncertainty")
    content["uncertainty"] = errors and {
        "counts": torch.from_numpy(np.stack([errors.successes, errors.trials])),
        "prior": vars(errors.prior),
        "outside": None if errors.outside is None else torch.from_numpy(errors.outside),
        "draws": {name: torch.from_numpy(values) for name, values in errors.draws.items()},
        "from_draws": torch.tensor(errors.from_draws),
        "group": None if errors.group is None else torch.from_numpy(errors.group),
        "is_normal": errors.is_normal,
        "chains": errors.chains,
        "doubt": torch.tensor(errors.doubt),
    }
    return content


def unpack_result(content: dict[str, Any], couplings: nn.Module | None = None) -> Result:
    model = unpack_model(content["model"], couplings)
    errors = content["uncertainty"]
    if errors is not None:
        successes, trials = errors["counts"].numpy()
        outside = None if errors["outside"] is None else errors["outside"].numpy()
        errors = Uncertainty(
            successes,
            trials,
            Prior(**errors["prior"]),
            model.continuous,
            outside,
            draws={name: values.numpy() for name, values in errors["draws"].items()},
            from_draws=errors["from_draws"].numpy(),
            group=None if errors["group"] is None else errors["group"].numpy(),
            is_normal=errors["is_normal"],
            chains=errors["chains"],
            doubt=errors["doubt"].numpy(),
        )
    content = content | {"model": model, "_uncertainty": errors, "_has_one_source": content["has_one_source"]}
    return Result(**{field.name: content[field.name] for field in fields(Result)})


def edge_table(graph: Graph, **columns: Any) -> pd.DataFrame:
    """One row an edge, or an edge and a `step` if some column is `[E, steps]`."""
    import pandas as pd

    arrays = {name: c.numpy(force=True) if isinstance(c, Tensor) else c for name, c in columns.items()}
    steps = max((array.shape[1] for array in arrays.values() if array.ndim == 2), default=0)
    edge = np.repeat(np.arange(graph.num_edges), max(steps, 1))
    topology = topology_of(graph)
    table: dict[str, Any] = {
        "source": topology.labels.take(topology.source[edge]),
        "target": topology.labels.take(topology.target[edge]),
    }
    table |= {name: array.ravel() if array.ndim == 2 else array[edge] for name, array in arrays.items()}
    return pd.DataFrame(table | ({"step": np.tile(np.arange(1, steps + 1), graph.num_edges)} if steps else {}))
