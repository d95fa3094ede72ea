"""The paper's estimator: match DMP marginals to pooled empirical ones."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from dmptorch.data.errors import InputError, Unsuited, choice, real, whole
from dmptorch.data.pairs import pair_statistics
from dmptorch.data.statistics import Statistics, tally
from dmptorch.estimators.method import Method
from dmptorch.estimators.problem import Problem
from dmptorch.inference import complete
from dmptorch.kernels.scatter import differences
from dmptorch.models.couplings import Bounded
from dmptorch.models.sir import SIR
from dmptorch.training.descent import Stopping
from dmptorch.training.loop import Steps, train
from dmptorch.training.newton import gauss_newton
from dmptorch.training.objectives import residuals
from dmptorch.training.online import online

SOLVERS = ("gradient", "gauss-newton", "online")
_MAX_JACOBIAN = 2e7  # edges x edges x steps


@dataclass(frozen=True, kw_only=True)
class DMP(Method):
    """Least squares between DMP marginals and those pooled over all cascades.

    Args:
        horizon: match only the steps before this one, or before the length of the shortest cycle for `"girth"`
            (the paper's DMP*). By default, all steps.
        local_ml: first fit by maximum likelihood, and freeze, the edges between visible nodes, as if the hidden
            ones did not exist (the paper's +ML).
        correlations: also match the chance that both ends of an edge are inactive (the paper's J').
        solver: `"gradient"` runs `optimizer` on the whole objective. `"gauss-newton"` is Levenberg-Marquardt.
            `"online"` is the paper's update after every time step, which stops when a sweep changes the objective
            by less than `tolerance`, by default 1e-12.
        rate: the step size of the online update.
    """

    horizon: int | Literal["girth"] | None = None
    local_ml: bool = False
    correlations: bool = False
    solver: Literal["gradient", "gauss-newton", "online"] = "gradient"
    rate: float = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("solver", self.solver, SOLVERS)
        real("rate", self.rate, strict=True)
        if self.horizon not in (None, "girth"):
            whole("horizon", self.horizon, 2)
        if self.optimizer is not None and self.solver != "gradient":
            raise InputError(f"the solver {self.solver!r} uses no optimizer; leave one of them out")

    @property
    def name(self) -> str:
        return "dmp" + "-star" * (self.horizon is not None) + "-ml" * self.local_ml

    @property
    def _default_stopping(self) -> Stopping:  # type: ignore[override]
        return Stopping(1e-12, 200_000) if self.solver == "online" else Stopping(1e-5, 10_000)

    def _steps(self, problem: Problem) -> Steps:
        model, statistics = problem.model, tally(problem.cascades, problem.sources)
        self._refuse(problem)
        horizon = self._horizon(problem, statistics)
        pairs = pair_statistics(model.graph, problem.cascades) if self.correlations else None
        recoveries = problem.cascades.recoveries
        recovered = None if recoveries is None else tally(recoveries, problem.sources, times=statistics.times.numpy())
        self._warn_of_loops(problem)
        if self.local_ml:
            self._freeze_visible(problem)

        def mismatch(horizon: int = horizon, alpha: Tensor | None = None) -> Tensor:
            """One row for each node and each pair, and one column for each bin."""
            beyond = 0 if statistics.noise is None else int(statistics.horizon)  # later times can be recorded early
            marginals = model._pooled(statistics, max(horizon, beyond), alpha)
            rows = residuals(marginals, statistics)
            if recovered is not None and isinstance(model, SIR):
                rows = torch.cat([rows, residuals(model._recovering(marginals), recovered)])
            rows = rows[:, : int((statistics.times < horizon).sum())]
            if pairs is None:
                return rows
            both = model.pairs(statistics.initial, horizon, alpha=alpha)[pairs.edges, :, 0, 0]
            return torch.cat([rows, residuals(differences(both), pairs.statistics) / math.sqrt(pairs.total)])

        # In these units a tolerance means the same on any graph.
        unit = math.sqrt(float(statistics.marginals[:, :-1].square().sum()) / int(statistics.observed.sum())) or 1.0
        if self.solver == "gradient":
            return self._descend(
                problem, lambda: [(mismatch() / unit).square().sum() / 2], problem.variables(1.0, summed=False)
            )
        assert isinstance(model.couplings, Bounded)
        free, stopping = problem.free(model.couplings), self._stopping
        if self.solver == "online":
            ends = (statistics.times[(statistics.times > 0) & (statistics.times < horizon)] + 1).tolist()
            return online(mismatch, model.couplings, free, ends, self.rate, stopping, problem.resumed)
        return gauss_newton(
            lambda alpha: mismatch(horizon, alpha).flatten() / unit, model.couplings, free, stopping, problem.resumed
        )

    def _refuse(self, problem: Problem) -> None:
        model, graph = problem.model, problem.model.graph
        plain = (
            isinstance(model.couplings, Bounded)
            and model.alpha.ndim == 1
            and len(list(model.parameters())) == 1
            and model._varies_in_time
        )
        if model.continuous and (self.correlations or self.horizon is not None or self.solver != "gradient"):
            raise Unsuited("horizon, correlations and the other solvers count steps; in continuous time use dt.DMP()")
        if self.solver != "gradient" and not plain:
            raise Unsuited(
                f"{self.solver} learns constant couplings of SI or IC and nothing else; use solver='gradient'"
            )
        size = graph.num_edges**2 * problem.cascades.horizon
        if self.solver == "gauss-newton" and size > _MAX_JACOBIAN:
            raise Unsuited(
                f"a Jacobian would take {size:.2g} operations, above {_MAX_JACOBIAN:.0g}; use solver='gradient'"
            )

    def _horizon(self, problem: Problem, statistics: Statistics) -> int:
        """How many steps to run. The first observation after time 0 is always among them."""
        times = statistics.times
        if not (times > 0).any():
            raise Unsuited("the nodes are seen only at time 0, which says nothing of the couplings; add a later time")
        chosen = problem.model.graph._girth if self.horizon == "girth" else self.horizon or math.inf
        horizon = int(min(max(chosen, int(times[times > 0][0]) + 1), int(times[-1]) + 1))
        if self.horizon is not None:
            problem.notes.append(f"{self.name} matched the first {horizon} steps")
        return horizon

    def _warn_of_loops(self, problem: Problem) -> None:
        cascades, graph = problem.cascades, problem.model.graph
        hidden, exact = len(cascades._hidden) > 0, self.local_ml and cascades._is_complete
        if not exact and graph._girth < (2 * max(cascades.horizon, 10) if hidden else 5):
            problem.cautions.append(
                f"the graph has {'loops and hidden nodes' if hidden else 'short loops'}, where {self.name} can err "
                "more than a constant guess" + ("" if cascades.continuous else "; prefer the method 'auto'")
            )

    def _freeze_visible(self, problem: Problem) -> None:
        problem.need_local_likelihood(self.name, unknown_times=False)
        model, graph, known = problem.model, problem.model.graph, problem.groups.known
        if not isinstance(model.couplings, Bounded):
            raise Unsuited("local_ml freezes single edges, which a coupling network cannot; use the method 'dmp'")
        local = torch.from_numpy(known[graph._source] & known[graph._target]) & (problem.exposure > 0)
        seen = problem.cascades._with(problem.cascades._events.where(known[problem.cascades._events.node]))
        outcome = train(problem.maximise(complete.count(model, seen, known, skip_uncaused=True), edges=local), [])
        if outcome.failure is not None:
            problem.cautions.append(f"the local likelihood did not converge: {outcome.failure}")
        problem.frozen = problem.frozen | local
        problem.notes.append(f"{self.name} froze {int(local.sum())} of {len(local)} edges at their local estimates")
