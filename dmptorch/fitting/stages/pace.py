"""Under reinfection, a slow process and a fast one can be separate optima, too far apart for scattered starts.

Between two visits a node may have stayed as it was, or have cleared and been infected again. The pace is
the mean chance of leaving a state without being infected. A scout is one short chain that starts at another pace.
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
_SPLITS = ((0.5, 0.5), (0.5, 0.05))  # the chances of the `_ENTRIES` at further fast starts
_COMPARED = 32  # draws, whose chances stand for all
_APART = 4.0  # standard deviations of the chains' draws, beyond which a scout has not joined them
_CLEAR = 2.0  # times the doubt, by which a place must be better for the other to be dropped
_EFFORTS = (1, 3)  # of comparing two places. The second is spent only if the first leaves that open


def starts_at_other_pace(parameters: Parameters, place: np.ndarray) -> list[np.ndarray]:
    """Where all happens much faster than at `place`, or if that is fast already much slower.

    A fast process has several optima of its own if a background competes with the couplings, so it then gets further
    starts. There are none without reinfection, or if no exit is learned. The model is left at `place`.
    """
    entries, exits = _learned(parameters, _ENTRIES), _learned(parameters, _EXITS)
    if not (parameters.values.structure.scheme.returns and exits) or len(parameters.others):
        return []
    chances, pace = _mean_chances(parameters, place, entries + exits), _pace(parameters, place)
    other = _FAST if pace < 0.5 else 1 - _FAST
    targets = [{name: min(chances[name] * other / pace, _FAST) for name in entries} | dict.fromkeys(exits, other)]
    if entries == _ENTRIES:
        targets += [dict(zip(entries, split, strict=True)) | dict.fromkeys(exits, _FAST) for split in _SPLITS]
    return [_moved(parameters, place, chances, wanted) for wanted in targets]


def missed_starts(chains: Chains, likelihood: Likelihood) -> Sample | None:
    """Starts for new chains, if a scout from another pace stays apart from these and explains the data as well.

    If it explains them clearly better, all start from its draws. Otherwise half do, so that R-hat sees both places.
    The model is then left at the mean of the starts.
    """
    parameters, ours = chains.parameters, chains.sample()
    surface, place = Surface(likelihood, parameters), _places(parameters, ours).mean(axis=0)
    scouts = [chains.scout(start) for start in starts_at_other_pace(parameters, place)]
    scouts = [scout for scout in scouts if _is_apart(parameters, scout, ours)]
    leads = [_lead(surface, place, _places(parameters, scout).mean(axis=0)) for scout in scouts]
    if not leads or max(leads) < -_CLEAR:
        return None
    theirs, moved = scouts[int(np.argmax(leads))], CHAINS if max(leads) > _CLEAR else CHAINS // 2
    values = np.vstack([_spaced(theirs.values, moved), _spaced(ours.values, CHAINS - moved)])
    weights = np.vstack([_spaced(theirs.weights, moved), _spaced(ours.weights, CHAINS - moved)])
    parameters.values.write(values.mean(axis=0))
    return Sample(values, weights, np.zeros((CHAINS, 0)))


def _learned(parameters: Parameters, modules: tuple[str, ...]) -> tuple[str, ...]:
    members = parameters.values.members
    return tuple(name for name in modules if len(members.get(name, ())) or _raising(parameters, name).any())


def _mean_chances(parameters: Parameters, place: np.ndarray, modules: tuple[str, ...]) -> dict[str, float]:
    """Strictly between 0 and 1. The model is left at that place."""
    parameters.write(place)
    chances, spans = parameters.pressures.chances(), parameters.pressures.spans
    bounds = np.finfo(float).tiny, np.nextafter(1, 0)
    return {name: float(np.clip(chances[spans[PARTS[name]]].mean(), *bounds)) for name in modules}


def _pace(parameters: Parameters, place: np.ndarray) -> float:
    return float(np.mean(list(_mean_chances(parameters, place, _learned(parameters, _EXITS)).values())))


def _moved(
    parameters: Parameters, place: np.ndarray, chances: dict[str, float], wanted: dict[str, float]
) -> np.ndarray:
    """The place, with some modules' mean chances taken from `chances` to about those `wanted`."""
    values, weights = parameters.split(place.copy())
    step = np.zeros(len(weights))
    for name, chance in wanted.items():
        if len(own := parameters.values.members.get(name, ())):
            values[own] = (values[own] * chance / chances[name]).clip(max=_FAST)
        step += np.log(np.log1p(-chance) / np.log1p(-chances[name])) * _raising(parameters, name)
    if not parameters.weights.is_feasible(weights + step):
        step *= parameters.weights.trusted_share(weights, step)
    return np.append(parameters.values.inside(values), weights + step)


def _raising(parameters: Parameters, module: str) -> np.ndarray:
    """The step of the dense weights that raises a module's chances by about the factor e.

    A regression has a level for that. A plain chance with a stated prior has one coordinate, which is about its logit.
    """
    weights = parameters.weights
    step = weights.level_of(module)
    for piece in weights.pieces:
        if module in weights.taken and piece.module == module:
            step[piece.span] = np.sign(piece.jacobian(np.zeros(len(weights))).sum(axis=0))
    return step[: weights.dense]


def _is_apart(parameters: Parameters, scout: Sample, ours: Sample) -> bool:
    """In the mean chance of any module that is paced."""
    modules = _learned(parameters, _ENTRIES + _EXITS)

    def chances(sample: Sample) -> np.ndarray:
        places = _spaced(_places(parameters, sample), _COMPARED)
        return np.array([list(_mean_chances(parameters, place, modules).values()) for place in places])

    of_ours = chances(ours)
    return bool((np.abs(chances(scout).mean(axis=0) - of_ours.mean(axis=0)) > _APART * of_ours.std(axis=0)).any())


def _lead(surface: Surface, ours: np.ndarray, theirs: np.ndarray) -> float:
    """The rise from `ours` to `theirs` in the log-likelihood and the weights' log prior, over `Gains.doubt`."""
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
