"""The plain values as the kernel of data augmentation takes them: their cells, and their priors."""

from __future__ import annotations

import numpy as np
import torch

from dmptorch.data.wiring import pointers
from dmptorch.fitting.blocks.joint import Parameters
from dmptorch.fitting.blocks.values import PARTS, Values
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.prior import Prior, broad_component, components, tail_share
from dmptorch.fitting.summaries import FEW
from dmptorch.fitting.uncertainty import prior_of_row
from dmptorch.inference import support
from dmptorch.inference.continuous import MOST_HELD
from dmptorch.inference.engines.base import pressure
from dmptorch.kernels.augmentation import Links
from dmptorch.kernels.automata.ridges import Ridge
from dmptorch.kernels.mixtures import Mixture
from dmptorch.models.base import hazard_of
from dmptorch.models.process import Process

_PROBES = (1e-3, 0.05)  # couplings at which the form of a hazard is read and then checked
_MORE_COMPONENTS_FROM = (20, 200)  # values, from which a prior has a second and a third learned component
_FIRST_SHAPE = 2.0  # of each of those
_FEWEST_CASCADES = 5  # that tell how many sources a cascade has


def refusal(parameters: Parameters) -> str | None:
    """Why these parameters cannot be sampled, if they cannot."""
    problem, model = parameters.problem, parameters.problem.model
    if len(parameters.others):
        return f"chains cannot sample the {len(parameters.others):,} weights of so large a module"
    if not len(parameters) + len(parameters.weights):
        return "nothing is learned"
    if problem.data.is_selected and len(parameters.values) > len(parameters.values.rows):
        return "chains allow for the enrolment of groups only if those share all their parameters"
    held = problem.summary.num_cascades * model.graph.num_nodes
    if model.continuous and model.recovery is not None and held > MOST_HELD:
        return f"chains over recoveries in continuous time hold at most {MOST_HELD:,} cascades times nodes"
    if len(parameters.values.couplings):
        first, second = (_tries(model, each) for each in _PROBES)
        if not np.allclose(first, second, rtol=1e-4, atol=0):
            return "chains need a hazard that is a number of independent tries of the coupling"
    return None


@torch.no_grad()
def _tries(model: Process, coupling: float) -> np.ndarray:
    """Each hazard's pressure over that of its coupling."""
    contacts = 1.0 if model.contacts is None else max(float(model.contacts.max()), 1.0)
    alpha = torch.full_like(model.alpha, coupling / contacts, dtype=torch.float64)
    hazard = hazard_of(model, alpha if alpha.ndim == 2 else alpha.unsqueeze(-1))
    return (pressure(hazard, model.continuous) / pressure(alpha.flatten()[0], model.continuous)).cpu().numpy().ravel()


def exponents(values: Values) -> np.ndarray:
    """`State.exponent`, at the weights that the model holds."""
    exponent = np.ones(len(values.owner))
    if len(values.couplings):
        tries = _tries(values.model, _PROBES[0])
        exponent[values.spans["hazard"]] = np.where(np.isclose(tries, 1, rtol=1e-9, atol=0), 1.0, tries)
    if (susceptibility := values.model.susceptibility) is not None and "outside" in values.modules:
        own = exponent[values.spans["background"]]
        own[:] = np.repeat(susceptibility().double().numpy(force=True), len(own) // values.model.graph.num_nodes)
    return exponent


def cut_dead_ends(parameters: Parameters, exponent: np.ndarray) -> None:
    """Give the edges that lead to nothing visible no tries. Histories would only hold their couplings in place."""
    problem, values = parameters.problem, parameters.values
    if len(values.couplings) and not parameters.weights.shapes_hazard and not values.structure.scheme.reacts:
        by_edge = exponent[values.spans["hazard"]].reshape(problem.topology.num_edges, -1)
        by_edge[support.dead_ends(problem.topology, problem.observed)] = 0


def links_of(parameters: Parameters, owner: np.ndarray) -> Links:
    """`owner` is that of the values, in the order in which a sampler holds the cells."""
    problem, values = parameters.problem, parameters.values
    earlier = np.zeros((len(values), 2))
    if problem.earlier is not None:
        successes, trials = values.counts_in(problem.earlier)
        earlier = np.stack([successes, trials if values.rates else trials - successes], axis=1)
    # Stays show no law of sources, since their entries are independent.
    data_show_law = problem.summary.num_cascades >= _FEWEST_CASCADES and problem.data.stays is None
    has_law = problem.law == "one" or data_show_law
    tries_once = not parameters.weights.shapes_hazard and np.isin(exponents(values), (0, 1)).all()
    owned = np.flatnonzero(owner >= 0)
    return Links(
        owner=owner,
        ptr=pointers(np.bincount(owner[owned], minlength=len(values))),
        cell=owned[np.argsort(owner[owned], kind="stable")],
        is_conjugate=bool(values.rates or tries_once),
        sources=problem.topology.num_nodes * (problem.source_chances is not None and has_law),
        one_source=problem.law == "one",
        earlier=earlier,
    )


def ridge_of(values: Values, draws: np.ndarray) -> Ridge:
    """From some `[draws, values]` of several chains. Only thresholds have one, and only beside a few couplings."""
    is_moved = np.zeros(len(values), dtype=bool)
    if not (values.structure.scheme.thresholds and "reaction" in values.members and len(values.couplings) <= FEW):
        return Ridge(is_moved, np.zeros((0, len(values))))
    is_moved[values.couplings] = is_moved[values.members["reaction"]] = True
    logs = np.log(draws)
    return Ridge(is_moved, logs - np.random.default_rng(0).permutation(logs))


def mixtures_of(values: Values, centre: np.ndarray, prior: PriorOption) -> tuple[Mixture, ...]:
    """One for each of `PARTS`. A learned one is centred on the values `centre`."""
    return tuple(
        _mixture(values, name, centre, prior if name == "couplings" else prior and "learned") for name in PARTS
    )


def _mixture(values: Values, name: str, centre: np.ndarray, prior: PriorOption) -> Mixture:
    members = values.members.get(name, np.zeros(0, dtype=np.int64))
    rates = name in values.modules and values.modules[name].rates
    own = centre[members]
    typical = float(own.mean()) if len(own) else 0.5
    learned = 0
    if prior == "learned" and len(own) and values.share_a_prior(name):
        learned = 1 + int(np.searchsorted(_MORE_COMPONENTS_FROM, len(own), side="right"))
        means = (np.quantile(own, (np.arange(learned) + 0.5) / learned) + typical) / 2
        tail = broad_component(typical, float(own.max()), rates)
        trials = _FIRST_SHAPE / (means if rates else means * (1 - means))
        share = tail_share(len(own))
        prior = Prior([*means, tail[0] / tail[1]], [*trials, tail[1]], [*[(1 - share) / learned] * learned, share])
    elif not isinstance(prior, Prior):
        prior = prior_of_row(name, own, rates, values.unit_rate)
    a, m, weight = (np.array(part, dtype=np.float64) for part in components(prior))
    return Mixture(
        members=members,
        component=np.zeros(len(members), dtype=np.int64),
        a=a,
        b=m if rates else m - a,
        weight=weight,
        learned=learned,
        centre=float(np.log(typical if rates else typical / (1 - typical))),
        rates=bool(rates),
    )
