"""Learn who transmits to whom, and how strongly, from partly observed cascades.

Names load on first use, so importing the package does not import torch.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from dmptorch.analysis.comparison import compare as compare
    from dmptorch.analysis.design import choose_edges as choose_edges
    from dmptorch.analysis.design import choose_seeds as choose_seeds
    from dmptorch.analysis.design import design_couplings as design_couplings
    from dmptorch.analysis.measurement import choose_nodes as choose_nodes
    from dmptorch.analysis.measurement import choose_snapshots as choose_snapshots
    from dmptorch.analysis.metrics import mean_error as mean_error
    from dmptorch.analysis.reconstruction import reconstruct as reconstruct
    from dmptorch.analysis.report import write_report as write_report
    from dmptorch.analysis.validation import evaluate as evaluate
    from dmptorch.data.cascades import Cascades as Cascades
    from dmptorch.data.errors import ConvergenceWarning as ConvergenceWarning
    from dmptorch.data.errors import FitWarning as FitWarning
    from dmptorch.data.errors import InputError as InputError
    from dmptorch.data.graph import Graph as Graph
    from dmptorch.data.noise import PoissonNoise as PoissonNoise
    from dmptorch.estimators.dmp import DMP as DMP
    from dmptorch.estimators.dmp_likelihood import DMPLikelihood as DMPLikelihood
    from dmptorch.estimators.em import EM as EM
    from dmptorch.estimators.fit import fit as fit
    from dmptorch.estimators.hts import HTS as HTS
    from dmptorch.estimators.mle import MLE as MLE
    from dmptorch.estimators.result import Interrupted as Interrupted
    from dmptorch.estimators.result import Result as Result
    from dmptorch.estimators.result import load as load
    from dmptorch.estimators.structure import learn_edges as learn_edges
    from dmptorch.inference.prior import Prior as Prior
    from dmptorch.io.cascades import read_cascades as read_cascades
    from dmptorch.io.cascades import read_chunks as read_chunks
    from dmptorch.io.graphs import read_graph as read_graph
    from dmptorch.models.continuous import ContinuousSI as ContinuousSI
    from dmptorch.models.couplings import Computed as Computed
    from dmptorch.models.delayed import DelayedSI as DelayedSI
    from dmptorch.models.ic import IC as IC
    from dmptorch.models.si import SI as SI
    from dmptorch.models.simulation import simulate as simulate
    from dmptorch.models.sir import SIR as SIR
    from dmptorch.training.objectives import squared_error as squared_error

_HOMES = {
    "Cascades": "data.cascades",
    "Computed": "models.couplings",
    "ContinuousSI": "models.continuous",
    "ConvergenceWarning": "data.errors",
    "DMP": "estimators.dmp",
    "DMPLikelihood": "estimators.dmp_likelihood",
    "DelayedSI": "models.delayed",
    "EM": "estimators.em",
    "FitWarning": "data.errors",
    "Graph": "data.graph",
    "HTS": "estimators.hts",
    "IC": "models.ic",
    "InputError": "data.errors",
    "Interrupted": "estimators.result",
    "MLE": "estimators.mle",
    "PoissonNoise": "data.noise",
    "Prior": "inference.prior",
    "Result": "estimators.result",
    "SI": "models.si",
    "SIR": "models.sir",
    "choose_edges": "analysis.design",
    "choose_nodes": "analysis.measurement",
    "choose_seeds": "analysis.design",
    "choose_snapshots": "analysis.measurement",
    "compare": "analysis.comparison",
    "design_couplings": "analysis.design",
    "evaluate": "analysis.validation",
    "fit": "estimators.fit",
    "learn_edges": "estimators.structure",
    "load": "estimators.result",
    "mean_error": "analysis.metrics",
    "read_cascades": "io.cascades",
    "read_chunks": "io.cascades",
    "read_graph": "io.graphs",
    "reconstruct": "analysis.reconstruction",
    "simulate": "models.simulation",
    "squared_error": "training.objectives",
    "write_report": "analysis.report",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dmptorch' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"dmptorch.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
