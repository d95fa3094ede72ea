"""Under reinfection, a slow process and a fast one can be separate optima, too far apart for scattered starts.

Between two visits a node may have stayed as it was, or have cleared and been infected again.
"""

from __future__ import annotations

import numpy as np

from dmptorch.fitting.blocks.joint import Parameters, Sample
from dmptorch.fitting.blocks.values import PARTS
from dmptorch.fitting.likelihood import Likelihood
from dmptorch.fitting.stages.chains import CHAINS, Chains
from dmptorch.fitting.stages.crossover import gains_along
from dmptorch.fitting.surface import Surface

_ENTRIES = ("couplings", "outside")  # the modules by which a node is infected
_EXITS = ("recoveries", "reaction")  # and those by which it moves on. Their mean chance is the pace
_FAST = 0.9  # the pace of a fast start
_COMPARED = 32  # draws, whose paces stand for all
_APART = 4.0  # standard deviations of the chains' pace, beyond which a scout has not joined them
_CLEAR = 2.0  # times the doubt, by which a place must be better for the other to be dropped
_EFFORTS = (1, 3)  # of comparing two places. The second is spent only if the first leaves that open


def has_other_pace(parameters: Parameters) -> bool:
    """Whether nodes are infected again, at a pace that is learned."""
    returns = parameters.values.structure.scheme.returns
    return bool(returns and _learned_exits(parameters)) and not len(parameters.others)


def at_other_pace(parameters: Parameters, place: np.ndarray) -> np.ndarray:
    """A place where all happens much faster, or if it is fast already much slower."""
    pace = _pace(parameters, place)
    wanted = _FAST if pace < 0.5 else 1 - _FAST
    values, weights = parameters.split(place.copy())
    paced = [number for name in _ENTRIES + _EXITS for number in parameters.values.members.get(name, ())]
    values[paced] = (values[paced] * wanted / pace).clip(max=_FAST)
    moved = weights + np.log(wanted / pace) * _raising(parameters, _ENTRIES)
    moved += np.log(np.log1p(-wanted) / np.log1p(-pace)) * _raising(parameters, _EXITS)
    return np.append(parameters.values.inside(values), moved if parameters.weights.is_feasible(moved) else weights)


def missed_starts(chains: Chains, likelihood: Likelihood) -> Sample | None:
    """Starts for new chains, if a scout from the other pace stays apart from these and explains the data as well.

    If it explains them clearly better, all start from its draws. Otherwise half do, so that R-hat sees both places.
    """
    parameters, ours = chains.parameters, chains.sample()
    if not has_other_pace(parameters):
        return None
    our_places = _places(parameters, ours)
    theirs = chains.scout(at_other_pace(parameters, our_places.mean(axis=0)))
    their_places = _places(parameters, theirs)
    our_paces, their_paces = (
        np.array([_pace(parameters, place) for place in _spaced(places, _COMPARED)])
        for places in (our_places, their_places)
    )
    if abs(their_paces.mean() - our_paces.mean()) < _APART * our_paces.std():
        return None
    lead = _lead(Surface(likelihood, parameters), our_places.mean(axis=0), their_places.mean(axis=0))
    if lead < -_CLEAR:
        return None
    moved = CHAINS if lead > _CLEAR else CHAINS // 2
    values = np.vstack([_spaced(theirs.values, moved), _spaced(ours.values, CHAINS - moved)])
    weights = np.vstack([_spaced(theirs.weights, moved), _spaced(ours.weights, CHAINS - moved)])
    return Sample(values, weights, np.zeros((CHAINS, 0)))


def _learned_exits(parameters: Parameters) -> list[str]:
    members = parameters.values.members
    return [name for name in _EXITS if len(members.get(name, ())) or _raising(parameters, (name,)).any()]


def _pace(parameters: Parameters, place: np.ndarray) -> float:
    """The model is left at that place."""
    parameters.write(place)
    chances, spans = parameters.pressures.chances(), parameters.pressures.spans
    mean = np.mean([chances[spans[PARTS[name]]].mean() for name in _learned_exits(parameters)])
    return float(np.clip(mean, np.finfo(float).tiny, np.nextafter(1, 0)))


def _raising(parameters: Parameters, modules: tuple[str, ...]) -> np.ndarray:
    """The step of the dense weights that raises some modules' regressions, and their chances with stated priors, by
    about the factor e."""
    weights = parameters.weights
    step = np.sum([weights.level_of(name) for name in modules], axis=0)
    for piece in weights.pieces:
        if piece.name in modules:
            step[piece.span] = np.sign(piece.jacobian(np.zeros(len(weights))).sum(axis=0))
    return step[: weights.dense]


def _lead(surface: Surface, ours: np.ndarray, theirs: np.ndarray) -> float:
    """How much better the place `theirs` explains the data, over the doubt about that."""
    parameters = surface.parameters
    before, after = (parameters.weights.log_prior(parameters.split(place)[1])[0] for place in (ours, theirs))
    for effort in _EFFORTS:
        gains = gains_along(surface, ours, theirs, np.zeros(len(ours), dtype=np.int64), effort)
        lead = (gains.mean.item() + after - before) / gains.doubt.item()
        if abs(lead) > _CLEAR:
            break
    return lead


def _places(parameters: Parameters, sample: Sample) -> np.ndarray:
    return np.hstack([sample.values, sample.weights[:, : parameters.weights.dense]])


def _spaced(draws: np.ndarray, count: int) -> np.ndarray:
    return draws[np.linspace(0, len(draws) - 1, count, dtype=np.int64)]
