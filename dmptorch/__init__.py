"""Learn who transmits to whom, and how strongly, from partly observed cascades.

Names load on first use, so importing the package does not import torch.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "DMP": "estimators.dmp",
    "MLE": "estimators.mle",
    "SI": "models.si",
    "Cascades": "data.cascades",
    "ConvergenceWarning": "data.errors",
    "DMPLikelihood": "estimators.dmp_likelihood",
    "FitWarning": "data.errors",
    "Graph": "data.graph",
    "InputError": "data.errors",
    "PoissonNoise": "data.noise",
    "Result": "estimators.result",
    "fit": "estimators.fit",
    "simulate": "models.simulation",
    "squared_error": "training.objectives",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dmptorch' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"dmptorch.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
