"""A problem as the kernel of data augmentation takes it: one vector of values, their cells, and their priors."""

from __future__ import annotations

import copy

import numpy as np
import torch

from dmptorch.data.wiring import pointers
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.parameters import free_entries, unit_rate
from dmptorch.fitting.prior import Prior, broad_component, components, tail_share
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.uncertainty import Draws, noncommittal
from dmptorch.fitting.unknowns import Unknowns, earlier_counts
from dmptorch.inference.continuous import MOST_HELD
from dmptorch.inference.engines.base import pressure
from dmptorch.kernels.augmentation import Links
from dmptorch.kernels.mixtures import Mixture
from dmptorch.models.base import dynamics_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process

KINDS = ("couplings", "outside", "recoveries", "reaction", "sources")
"""In the order of their cells."""

_PROBES = (1e-3, 0.05)  # couplings at which the form of a hazard is read and then checked
_MORE_COMPONENTS_FROM = (20, 200)  # values, from which a prior has a second and a third learned component
_FIRST_SHAPE = 2.0  # of each of those


def refusal(problem: Problem) -> str | None:
    """Why the parameters of this model cannot be sampled, if they cannot."""
    model = problem.model
    learned = {name for name, parameter in model.named_parameters() if parameter.requires_grad}
    if not isinstance(model.couplings, Bounded) or learned - {
        "couplings.raw",
        "outside.raw",
        "recoveries.raw",
        "delays.raw",
        "reaction.raw",
    }:
        return "chains sample only plain couplings, a background, a recovery, a profile and shared chances"
    if (
        model.continuous
        and model.recovery is not None
        and problem.summary.num_cascades * model.graph.num_nodes > MOST_HELD
    ):
        return f"chains over recoveries in continuous time hold at most {MOST_HELD:,} cascades times nodes"
    first, second = (_exponents(model, probe) for probe in _PROBES)
    if not np.allclose(first, second, rtol=1e-4, atol=0):
        return "chains need a hazard that is a number of independent tries of the coupling"
    return None


@torch.no_grad()
def _exponents(model: Process, coupling: float) -> np.ndarray:
    """`[E, R, K]`, each hazard's pressure over that of its coupling, under a flat profile if that is learned."""
    if _learns_profile(model):
        model = copy.deepcopy(model)
        model.delays.raw.fill_(1)  # type: ignore[union-attr,operator]
    tries = 1.0 if model.contacts is None else max(float(model.contacts.max()), 1.0)
    alpha = torch.full_like(model.alpha, coupling / tries, dtype=torch.float64)
    hazard = dynamics_of(model, alpha).hazard
    return (pressure(hazard, model.continuous) / pressure(alpha.flatten()[0], model.continuous)).cpu().numpy()


def _learns_profile(model: Process) -> bool:
    delays = getattr(model, "delays", None)
    return isinstance(delays, Bounded) and delays.raw.requires_grad and len(delays.raw) > 1


class Linked:
    """The values are the entries of each of `KINDS` in turn. A kind that is absent or given has fixed ones.

    The priors are centred on the values that the model holds when this is made.
    """

    def __init__(self, unknowns: Unknowns, prior: PriorOption) -> None:
        self.problem = problem = unknowns.problem
        self.prior = prior
        self.modules = dict(zip(unknowns.names, unknowns.modules, strict=True))
        nodes = problem.topology.num_nodes
        fixed = {
            "outside": np.zeros(nodes),
            "recoveries": np.zeros(0),
            "reaction": np.zeros(0),
            "sources": problem.evidence.source_chance,
        }
        self.centre = {name: _values(self.modules[name]) if name in self.modules else fixed[name] for name in KINDS}
        self.first = dict(
            zip((*KINDS, "delays"), pointers(np.array([v.size for v in self.centre.values()])), strict=True)
        )
        self.ages = unknowns.structure.possible.shape[2]
        self.links = self._links(unknowns.structure.possible.shape)

    def values(self, start: Draws, number: int) -> np.ndarray:
        """Of one of some draws."""
        return np.concatenate([(start[name][number] if name in start else self.centre[name]).ravel() for name in KINDS])

    def profile(self, start: Draws, number: int) -> np.ndarray:
        if not self.links.learns_profile:
            return np.ones(self.ages)
        weights = start["delays"][number].clip(min=1e-3)  # a step in the logarithm cannot leave 0
        return weights / weights.mean()

    def mixtures(self) -> tuple[Mixture, ...]:
        return tuple(map(self._mixture, KINDS))

    def by_module(self, rows: np.ndarray) -> Draws:
        """From rows that the kernel wrote to the draws of what is learned."""
        found = {}
        for kind in self.problem.learned_modules:
            shape = (self.ages,) if kind == "delays" else self.centre[kind].shape
            found[kind] = rows[:, self.first[kind] : self.first[kind] + np.prod(shape)].reshape(-1, *shape)
        return found

    def _links(self, shape: tuple[int, ...]) -> Links:
        problem, evidence = self.problem, self.problem.evidence
        model, nodes = problem.model, problem.topology.num_nodes
        entries = []
        for name in KINDS:
            own = torch.arange(self.centre[name].size).view(self.centre[name].shape) + self.first[name]
            entries.append((self.modules[name].spread(own) if name in self.modules else own).numpy())
        by_step = entries[0].reshape(shape[0], -1, 1)
        entries[0] = np.broadcast_to(by_step[:, np.arange(shape[1]).clip(max=by_step.shape[1] - 1)], shape).ravel()
        owner = np.concatenate(entries)
        exponent = _exponents(model, _PROBES[0]).ravel()
        exponent = np.where(np.isclose(exponent, 1, rtol=1e-9, atol=0), 1.0, exponent)
        learns_profile = _learns_profile(model)
        watched = float((evidence.ends - evidence.lead - (not model.continuous)).sum())
        return Links(
            hazards=len(exponent),
            nodes=nodes,
            owner=owner,
            exponent=np.append(exponent, np.ones(len(owner) - len(exponent))),
            ptr=pointers(np.bincount(owner, minlength=self.first["delays"])),
            cell=np.argsort(owner, kind="stable"),
            is_plain=bool(model.continuous or (not learns_profile and np.isin(exponent, (0, 1)).all())),
            learns_profile=learns_profile,
            learns_sources="sources" in self.modules,
            one_source=problem.law == "one",
            first_source=int(self.first["sources"]),
            failures=np.repeat([0.0, watched, 0.0, 0.0, len(evidence)], [len(each) for each in entries]),
            earlier=self._earlier(),
        )

    def _earlier(self) -> np.ndarray:
        counts = np.zeros((self.first["delays"], 2))
        for name, module in self.modules.items() if self.problem.earlier is not None else ():
            assert self.problem.earlier is not None
            successes, trials = earlier_counts(self.problem.earlier, name, module).flatten(1).numpy()
            failures = trials if module.rates else trials - successes
            own = np.stack([successes, failures], axis=1)
            counts[self.first[name] : self.first[name] + len(own)] = np.where(np.isfinite(trials)[:, None], own, 0)
        return counts

    def _mixture(self, name: str) -> Mixture:
        module = self.modules.get(name)
        rates = module is not None and module.rates
        free = np.zeros(0, dtype=np.int64) if module is None else np.flatnonzero(free_entries(self.problem, module))
        values = self.centre[name].ravel()[free]
        typical = float(values.mean()) if len(free) else 0.5
        prior = self.prior if name == "couplings" else self.prior and "learned"
        prior = None if name == "reaction" else prior
        learned = 0
        if prior == "learned" and len(free) > 1:
            learned = 1 + int(np.searchsorted(_MORE_COMPONENTS_FROM, len(free), side="right"))
            means = (np.quantile(values, (np.arange(learned) + 0.5) / learned) + typical) / 2
            tail = broad_component(typical, float(values.max()), rates)
            trials = _FIRST_SHAPE / (means if rates else means * (1 - means))
            share = tail_share(len(free))
            prior = Prior([*means, tail[0] / tail[1]], [*trials, tail[1]], [*[(1 - share) / learned] * learned, share])
        elif not isinstance(prior, Prior):
            prior = noncommittal(values, rates, unit_rate(self.problem))
        a, m, weight = (np.array(part, dtype=np.float64) for part in components(prior))
        return Mixture(
            members=free + self.first[name],
            component=np.zeros(len(free), dtype=np.int64),
            a=a,
            b=m if rates else m - a,
            weight=weight,
            learned=learned,
            centre=float(np.log(typical if rates else typical / (1 - typical))),
            rates=bool(rates),
        )


def _values(module: Bounded) -> np.ndarray:
    return module.values().double().numpy(force=True)
