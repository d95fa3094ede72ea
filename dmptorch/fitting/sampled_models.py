"""The models that a fit's draws stand for."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator

import numpy as np
import torch

from dmptorch.data.errors import FitWarning
from dmptorch.fitting.summaries import named_values, of_background, row_draws
from dmptorch.fitting.uncertainty import Draws, Uncertainty
from dmptorch.kernels.random import Stream, key
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process

_CALLER = 3  # the stack level of the code that called a method of the result


def chains(model: Process, uncertainty: Uncertainty) -> dict[str, np.ndarray]:
    """`Result.chains`."""
    draws, other = _applicable(model, uncertainty.draws), copy.deepcopy(model)
    alpha = []
    for number in range(len(next(iter(uncertainty.draws.values())))):
        _assign(other, {name: each[number] for name, each in draws.items() if name.startswith("couplings")})
        alpha.append(other.alpha.numpy(force=True))
    found: dict[str, np.ndarray] = {}
    for names, columns in row_draws(model, uncertainty.draws).values():
        found |= dict(zip(names, columns.T, strict=True))
    found["alpha"] = np.stack(alpha)
    return {name: each.reshape(uncertainty.chains, -1, *each.shape[1:]) for name, each in found.items()}


def _applicable(model: Process, draws: Draws) -> Draws:
    """Those that the model can take. A module's weights serve if it is there, and its couplings if it is not."""
    held = dict(model.named_parameters()) | dict(model.named_buffers())
    found = {name: each for name, each in draws.items() if name in held}
    has_module = any(name.startswith("couplings.") for name in found)
    plain = {name for name, module in model.named_children() if isinstance(module, Bounded)}
    return found | {name: draws[name] for name in draws.keys() & (plain if has_module else plain | {"couplings"})}


def sample(model: Process, uncertainty: Uncertainty, count: int, seed: int) -> list[Process]:
    rng = np.random.default_rng(key(seed, Stream.DRAWS))
    draws = _applicable(model, uncertainty.draws)
    if draws and (any(name.startswith("couplings") for name in draws) or not uncertainty.free.any()):
        kept = len(next(iter(draws.values())))
        numbers = np.resize(rng.permutation(kept), count)
        drawn: Iterator[dict[str, np.ndarray]] = ({name: each[n] for name, each in draws.items()} for n in numbers)
        if count > kept:
            message = f"this fit kept {kept:,} draws, so some of the {count:,} models are the same; ask for fewer"
            warnings.warn(message, FitWarning, stacklevel=_CALLER)
    else:
        drawn = (_independent_draw(model, uncertainty, rng) for _ in range(count))
        message = (
            "this fit kept no joint draws, as it is too large or from an earlier release, so each coupling is drawn "
            "by itself; where couplings trade off, what is derived from them will vary too much"
        )
        warnings.warn(message, FitWarning, stacklevel=_CALLER)
    return [_assign(copy.deepcopy(model), values) for values in drawn]


def drop_doubtful_edges(models: list[Process], confidence: torch.Tensor, seed: int) -> None:
    rng = np.random.default_rng(key(seed, Stream.DRAWS, 1))
    for model in models:
        assert isinstance(model.couplings, Bounded)
        kept = model.couplings.first_of_groups(confidence)
        model.couplings.assign(torch.zeros_like(kept), torch.from_numpy(rng.random(len(kept))) >= kept)


def _independent_draw(model: Process, uncertainty: Uncertainty, rng: np.random.Generator) -> dict[str, np.ndarray]:
    on_edges = uncertainty.successes.copy()
    on_edges[uncertainty.free] = uncertainty.posterior.draw(rng)
    couplings = model.couplings
    drawn = {"couplings": on_edges}
    if isinstance(couplings, Bounded):
        drawn["couplings"] = couplings.first_of_groups(torch.from_numpy(on_edges)).numpy()
    if uncertainty.outside is not None and (values := named_values(model).get("outside")) is not None:
        drawn["outside"] = of_background(uncertainty, values).draw(rng)
    return drawn | {name: rng.choice(draws) for name, draws in _applicable(model, uncertainty.draws).items()}


def _assign(model: Process, values: dict[str, np.ndarray]) -> Process:
    if "couplings" in values and not isinstance(model.couplings, Bounded):
        model.couplings = Bounded(model.alpha.detach(), rates=model.continuous)
    held = dict(model.named_parameters()) | dict(model.named_buffers())
    for name, drawn in values.items():
        if isinstance(module := getattr(model, name, None), Bounded):
            module.assign(torch.as_tensor(drawn))
        elif name in held:
            held[name].data.copy_(torch.as_tensor(drawn))
    return model
