"""Error bars for any method, from refits on resampled cascades or separate groups of the graph."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import torch

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import Unsuited
from dmptorch.fitting.method import Method, iterate
from dmptorch.fitting.parameters import exposure, free_entries
from dmptorch.fitting.prior import to_angles
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.summaries import named_values
from dmptorch.fitting.uncertainty import Uncertainty, noncommittal
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import has_built_in_hazard, predictors
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process
from dmptorch.models.regression.predictor import Predictor
from dmptorch.models.replication import Replica, entries_of
from dmptorch.runtime.loop import train

_FEWEST_UNITS = 20
_REMEDY = "leave out bootstrap, and use the method 'em', which has error bars of its own"
_SHARED = {  # the modules with a value for each edge or node: their titles, and how to share those values
    "couplings": ("couplings", "tie them or give a dt.Regression"),
    "outside": ("background rates", "give background= one number"),
    "recoveries": ("recovery rates", "give recovery= one number"),
}


@dataclass(frozen=True)
class Groups:
    """Cascades that are too few to resample, split by the connected components of the graph.

    Attributes:
        data: the cascades of all ranks.
        is_stratified: whether each component draws among its own cascades. If not, components are drawn, and each
            brings all its cascades.
        is_informative: `[cascades, components]`, the pairs with an edge and an event.
    """

    data: Dataset
    is_stratified: bool
    is_informative: np.ndarray

    @property
    def units(self) -> np.ndarray:
        """`[components]`, how many informative units each holds."""
        counts = self.is_informative.sum(axis=0)
        return counts if self.is_stratified else counts.clip(max=1)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The components of one resample, and their cascades as `Replica.data` takes them."""
        cascades, components = map(int, self.is_informative.shape)
        if self.is_stratified:  # drawing n of n would shrink the variance in each stratum by (n - 1) / n
            return np.arange(components), rng.integers(cascades, size=(cascades - 1, components))
        return rng.integers(components, size=components), np.indices((cascades, components))[0]


def groups_to_resample(problem: Problem) -> Groups | None:
    """`None` if there are enough cascades to resample them whole. It refuses a problem with too few units."""
    count = problem.summary.num_cascades
    if count >= _FEWEST_UNITS:
        return None
    too_few = f"a bootstrap needs {_FEWEST_UNITS} independent units, and the cascades number only {count}"
    sizes = np.bincount(problem.topology.component)
    if (sizes > 1).sum() == 1:
        raise Unsuited(f"{too_few}; {_REMEDY}")
    if reason := _why_not_by_group(problem):
        raise Unsuited(f"{too_few}; it cannot resample the graph's separate groups, as {reason}; {_REMEDY}")
    data = problem.data.with_columns(problem.team.gather(problem.data.columns))
    activations = [data.take(np.array([number])).summary.activations for number in range(count)]
    events = np.stack([np.bincount(problem.topology.component, each) for each in activations])
    groups = Groups(data, False, (events > 0) & (sizes > 1))
    if _effective_count(groups.units, sizes) < _FEWEST_UNITS and count > 1 and _are_exchangeable(problem.model, data):
        groups = replace(groups, is_stratified=True)
    if (effective := _effective_count(groups.units, sizes)) < _FEWEST_UNITS:
        kind = "pairs of a cascade and a separate group" if groups.is_stratified else "separate groups"
        found = int(groups.units.sum())
        worth = f", so unequal in size that they count as {effective}" if effective < found else ""
        raise Unsuited(f"{too_few}, and the {kind} with an event {found}{worth}; {_REMEDY}")
    for name, (title, remedy) in _SHARED.items():
        if _totals_by_value(problem, name, np.ones(len(sizes))).max(initial=0) == 1:
            raise Unsuited(f"{too_few}; the graph's separate groups share no {title}, so {remedy}, or else {_REMEDY}")
    return groups


def _why_not_by_group(problem: Problem) -> str | None:
    model = problem.model
    if problem.law == "one" or (problem.sources.lead and problem.data.from_first):
        return "they share each cascade's unknown start"
    if any(each.varying for each in predictors(model).values()):
        return "the model has random effects"
    if has_built_in_hazard(model):
        return None
    for name, held in chain(model.named_parameters(), model.named_buffers(), vars(model).items()):
        is_known = name.partition(".")[0] in (*_SHARED, "contacts", "_source", "_target", "_reverse")
        if not is_known and {model.graph.num_edges, model.graph.num_nodes} & set(getattr(held, "shape", ())):
            return f"{type(model).__name__}.{name} has a value for each edge or node"
    return None


def _are_exchangeable(model: Process, data: Dataset) -> bool:
    """Whether a group's observations in one cascade could have come from any other."""
    is_simultaneous = data.starts is None or np.ptp(data.starts.times) == 0
    regressions = predictors(model).values()
    reads_calendar = model.calendar is not None or any(each.by_step for each in regressions)
    has_covariates = any(each.by_cascade for each in regressions)
    return bool(np.ptp(data.events.end) == 0 and (is_simultaneous or not reads_calendar) and not has_covariates)


def _effective_count(units: np.ndarray, sizes: np.ndarray) -> int:
    """Kish's effective sample size, under which a giant component among small ones counts as about one."""
    return round(float(units @ sizes) ** 2 / max(float(units @ sizes**2), 1.0))


def _totals_by_value(problem: Problem, name: str, weights: np.ndarray) -> np.ndarray:
    """For each plain value that the module learns, the sum of the `weights` of the components that use it."""
    module = getattr(problem.model, name, None)
    if not isinstance(module, Bounded):
        return np.zeros(0)
    topology = problem.topology
    component = topology.component[topology.source] if name == "couplings" else topology.component
    entries, components = np.unique(np.stack([entries_of(module).numpy(), component]), axis=1)
    is_free = free_entries(problem, module).reshape(len(module.raw), -1).any(dim=1).numpy()
    return np.bincount(entries, weights[components])[is_free]


def _describe(problem: Problem, groups: Groups, findings: Findings) -> None:
    count = groups.is_informative.shape[1]
    within = "the cascades within each of " if groups.is_stratified else ""
    findings.notes.append(f"the bootstrap resampled {within}the graph's {count:,} separate groups")
    for name, (title, _) in _SHARED.items():
        units = _totals_by_value(problem, name, groups.units)
        if rare := np.count_nonzero(units < _FEWEST_UNITS):
            findings.cautions.append(
                f"{rare:,} of the {title} rest on under {_FEWEST_UNITS} of the bootstrap's units, and one on only "
                f"{units.min():.0f}, so their error bars are unreliable; tie them to others, or {_REMEDY}"
            )


def _refit(method: Method, start: Problem, groups: Groups | None, rng: np.random.Generator) -> tuple[Process, bool]:
    """The model from one resample, on the original graph, and whether its fit converged."""
    if groups is None:
        count = len(start.data)
        problem = start.with_own_model().with_cascades(rng.integers(count, size=count))
        return problem.model, _converges(method, problem)
    components, cascades = groups.draw(rng)
    replica = Replica(start.topology, components)
    data = replica.data(groups.data, cascades)
    problem = replace(start, model=replica.model(start.model), data=data, frozen=start.frozen[replica.edges])
    problem = problem.with_cascades(np.arange(start.team.rank, len(data), start.team.size))
    converged = _converges(method, problem)
    return replica.original(problem.model, start.model), converged


def _converges(method: Method, problem: Problem) -> bool:
    return train(iterate(method, problem, Findings()), []).failure is None


def resample(
    method: Method, start: Problem, fitted: Process, identifiable: np.ndarray, resamples: int, findings: Findings
) -> Uncertainty:
    """Each refit begins where the fit did, so that it can also end in another optimum. Bias goes unseen."""
    groups = groups_to_resample(start)
    rank = start.team.rank if groups is None else 0  # all ranks must draw the same graph
    rng = np.random.default_rng(key(start.seed, Stream.BOOTSTRAP, rank))
    rates = fitted.continuous
    refits = []
    failures = 0
    for _ in range(resamples):
        model, converged = _refit(method, start, groups, rng)
        failures += not converged
        refits.append({"couplings": model.alpha.double().numpy(force=True)} | named_values(model))
    if groups is not None:
        _describe(start, groups, findings)
    if failures:
        findings.cautions.append(f"{failures} of {resamples} bootstrap fits did not converge; raise max_iterations")
    draws = {name: np.stack([refit[name] for refit in refits]) for name in refits[0]}
    spread = torch.from_numpy(to_angles(draws["couplings"], rates).var(axis=0, ddof=1))
    if isinstance(fitted.couplings, Predictor):  # whose coefficients are kept
        del draws["couplings"]
    values = fitted.alpha.double().numpy(force=True)
    # A coupling that sits on a bound in every refit is not known better than its trials could show.
    tries_each = np.minimum(start.data.horizon / 2, 1 / values.T.clip(min=np.finfo(float).tiny))
    tried = exposure(start)
    if isinstance(fitted.couplings, Bounded):
        spread = fitted.couplings.spread(spread)
        tried = fitted.couplings.spread(fitted.couplings.sum_over_groups(tried))
    else:  # a network learns each coupling from all edges
        tried = tried.sum().expand_as(tried)
    most = tried.numpy() * identifiable * tries_each
    trials = np.minimum(1 / spread.numpy().clip(min=1e-300), most.T)
    successes = values * trials
    frozen = start.frozen.numpy()
    successes[frozen] = values[frozen]
    trials[frozen] = np.inf
    return Uncertainty(
        successes,
        trials,
        noncommittal(values, rates),
        rates,
        draws={name: each.astype(np.float32) for name, each in draws.items()},
    )
