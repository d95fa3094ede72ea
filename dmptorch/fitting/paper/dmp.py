"""The paper's estimator: match DMP marginals to pooled empirical ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from dmptorch.data.errors import InputError, Unsuited, choice, real, whole
from dmptorch.data.statistics import Statistics
from dmptorch.fitting.descent import Stopping, descend
from dmptorch.fitting.method import Method, iterate, stopping_of
from dmptorch.fitting.paper.gauss_newton import gauss_newton
from dmptorch.fitting.paper.objectives import residuals
from dmptorch.fitting.paper.online import online
from dmptorch.fitting.paper.pairs import pair_statistics
from dmptorch.fitting.parameters import exposure, free_entries, free_variables, maximise
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.inference.dmp.scatter import differences
from dmptorch.inference.engines.counts import Counts
from dmptorch.models.couplings import Bounded
from dmptorch.models.dynamics.rumour import Rumour
from dmptorch.models.dynamics.sir import recovery_marginals
from dmptorch.models.process import Process
from dmptorch.runtime.loop import Steps, train

SOLVERS = ("gradient", "gauss-newton", "online")
_MAX_JACOBIAN = 2e7  # edges x edges x steps: 160 MB for each tensor that forward mode holds
_SHORT_LOOP = 5  # steps; with nothing hidden, longer loops bias the paper's experiments little
_LONG_HORIZON = 10  # the paper's


@dataclass(frozen=True, kw_only=True)
class DMP(Method):
    """The paper's method: least squares between the marginals of DMP and those pooled over all cascades.

    On loops it can err more than a constant guess, and it warns of that. The objective has local minima even on a tree,
    so compare `result.history[-1, 0]` between solvers or starts.

    Args:
        optimizer: makes a torch optimizer from a list of parameters. The default is L-BFGS.
        tolerance: on the scaled gradient; 1e-5 by default. The online update stops when a sweep changes the objective
            by less than this, by default 1e-12.
        max_iterations: after which the fit stops unconverged; 10,000 by default, or 200,000 for the online update.
        horizon: match only the steps before this one, or for `"girth"` before the length of the shortest cycle (the
            paper's `DMP*`). By default, all steps.
        local_ml: whether first to fit the edges between visible nodes by maximum likelihood, as if the hidden ones did
            not exist, and then freeze them (the paper's `+ML`). It does not serve recovery, thresholds or rumours.
        correlations: whether also to match the chance that both ends of an edge are inactive (the paper's `J'`).
        solver: `"gradient"` runs `optimizer` on the whole objective, `"gauss-newton"` is Levenberg-Marquardt, and
            `"online"` is the paper's update after every time step.
        rate: the step size of the online update.

    Examples:
        >>> dt.fit(dt.SI(graph), cascades, dt.DMP(horizon="girth", local_ml=True)).method
        'dmp-star-ml'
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


@iterate.register
def _(method: DMP, problem: Problem, findings: Findings) -> Steps:
    model, data = problem.model, problem.data
    statistics = problem.statistics()
    _refuse(method, problem)
    if not statistics.observed.any():
        raise Unsuited(f"no node's state is known at the times that {method.name} matches; use the method 'em'")
    horizon = _horizon(method, problem, statistics)
    if method.horizon is not None:
        findings.notes.append(f"{method.name} matched the first {horizon} steps")
    pairs = pair_statistics(problem, statistics.times.numpy()) if method.correlations else None
    recovered = None
    if data.recoveries is not None and matches_recoveries(model):
        recovered = problem.statistics(data.with_events(data.recoveries), statistics.times.numpy())
    _warn_of_loops(method, problem, findings)
    if method.local_ml:
        problem = _freeze_visible(method, problem, findings)

    def mismatch(horizon: int = horizon, alpha: Tensor | None = None) -> Tensor:
        """One row for each node and each pair, and one column for each bin."""
        if model.continuous:
            marginals = model(statistics.initial, alpha=alpha, times=statistics.times)
        else:  # with noise, later times can be recorded early
            marginals = model(statistics.initial, horizon if data.noise is None else data.horizon, alpha=alpha)
        rows = residuals(marginals, statistics)
        if recovered is not None:
            rows = torch.cat([rows, residuals(_stops(model, marginals, statistics.initial), recovered)])
        rows = rows[:, : int((statistics.times < horizon).sum())]
        if pairs is None:
            return rows
        both = model.pairs(statistics.initial, horizon, alpha=alpha)[pairs.edges, :, 0, 0]
        return torch.cat([rows, residuals(differences(both), pairs.statistics) / math.sqrt(pairs.total)])

    # In these units a tolerance means the same on any graph.
    unit = math.sqrt(float(statistics.marginals[:, :-1].square().sum()) / int(statistics.observed.sum())) or 1.0
    stopping = stopping_of(method)
    if method.solver == "gradient":
        variables = free_variables(problem, 1.0, summed=False)
        return descend(
            lambda: [(mismatch() / unit).square().sum() / 2], variables, stopping, method.optimizer, problem.resumed
        )
    assert isinstance(model.couplings, Bounded)
    free = free_entries(problem, model.couplings)
    if method.solver == "online":
        ends = (statistics.times[(statistics.times > 0) & (statistics.times < horizon)] + 1).tolist()
        return online(mismatch, model.couplings, free, ends, method.rate, stopping, problem.resumed)
    return gauss_newton(
        lambda alpha: mismatch(horizon, alpha).flatten() / unit, model.couplings, free, stopping, problem.resumed
    )


def matches_recoveries(model: Process) -> bool:
    return isinstance(model, Rumour) or (model.recovery is not None and not model.continuous)


def _stops(model: Process, marginals: Tensor, initial: Tensor) -> Tensor:
    """The chances of each time of recovery, as `marginals` has those of activation."""
    if model.recovery is not None:
        return recovery_marginals(marginals, model.recovery)
    assert isinstance(model, Rumour)
    return differences(1 - model.states(initial, marginals.shape[-1] - 1)[..., -1])


def _refuse(method: DMP, problem: Problem) -> None:
    model = problem.model
    if model.continuous and (method.correlations or method.horizon is not None or method.solver != "gradient"):
        raise Unsuited("horizon, correlations and the other solvers count steps; in continuous time use dt.DMP()")
    plain = isinstance(model.couplings, Bounded) and model.alpha.ndim == 1 and len(list(model.parameters())) == 1
    if method.solver != "gradient" and not plain:
        raise Unsuited(f"{method.solver} learns constant couplings of SI or IC and nothing else; use solver='gradient'")
    size = model.graph.num_edges**2 * problem.data.horizon
    if method.solver == "gauss-newton" and size > _MAX_JACOBIAN:
        raise Unsuited(f"a Jacobian would take {size:.2g} operations, above {_MAX_JACOBIAN:.0g}; use solver='gradient'")


def _horizon(method: DMP, problem: Problem, statistics: Statistics) -> int:
    """How many steps to run. The first observation after time 0 is always among them."""
    times = statistics.times
    if not (times > 0).any():
        raise Unsuited("the nodes are seen only at time 0, which says nothing of the couplings; add a later time")
    chosen = problem.topology.girth if method.horizon == "girth" else method.horizon or math.inf
    return int(min(max(chosen, int(times[times > 0][0]) + 1), int(times[-1]) + 1))


def _warn_of_loops(method: DMP, problem: Problem, findings: Findings) -> None:
    """With hidden nodes, any loop matters that a spread can close within the horizon."""
    data = problem.data
    hidden = len(data.hidden) > 0
    exact = method.local_ml and problem.evidence.known.all()
    if not exact and problem.topology.girth < (2 * max(data.horizon, _LONG_HORIZON) if hidden else _SHORT_LOOP):
        findings.cautions.append(
            f"the graph has {'loops and hidden nodes' if hidden else 'short loops'}, where {method.name} can err "
            "more than a constant guess" + ("" if data.continuous else "; prefer the method 'auto'")
        )


def _freeze_visible(method: DMP, problem: Problem, findings: Findings) -> Problem:
    problem.require_times_alone(method.name, unknown_times=False)
    if not isinstance(problem.model.couplings, Bounded):
        raise Unsuited("local_ml freezes single edges, which a coupling network cannot; use the method 'dmp'")
    topology, data = problem.topology, problem.data
    known = problem.evidence.known
    local = torch.from_numpy(known[topology.source] & known[topology.target]) & (exposure(problem) > 0)
    seen = replace(problem, data=data.with_events(data.events.where(known[data.events.node])))
    outcome = train(maximise(problem, Counts(seen.setting, known, skip_uncaused=True), edges=local), [])
    if outcome.failure is not None:
        findings.cautions.append(f"the local likelihood did not converge: {outcome.failure}")
    findings.notes.append(f"{method.name} froze {int(local.sum())} of {len(local)} edges at their local estimates")
    return replace(problem, frozen=problem.frozen | local)
