"""Learn who transmits to whom, and how strongly, from partly observed cascades.

Names load on first use, so importing the package does not import torch.

Examples:
    The examples of all the public names start from these objects.

    >>> import pandas as pd
    >>> import torch
    >>> import dmptorch as dt
    >>> graph = dt.Graph.from_edges([("a", "b"), ("b", "c")])
    >>> model = dt.SI(graph, 0.4)
    >>> cascades = dt.simulate(model, 200, horizon=5, sources="one")
    >>> result = dt.fit(dt.SI(graph), cascades)
    >>> from_a = torch.tensor([1.0, 0.0, 0.0])  # each node's chance of being a source
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from dmptorch import plot as plot
    from dmptorch.analysis.comparison import compare as compare
    from dmptorch.analysis.design import choose_edges as choose_edges
    from dmptorch.analysis.design import choose_seeds as choose_seeds
    from dmptorch.analysis.design import design_couplings as design_couplings
    from dmptorch.analysis.forecasting import forecast as forecast
    from dmptorch.analysis.measurement import choose_nodes as choose_nodes
    from dmptorch.analysis.measurement import choose_snapshots as choose_snapshots
    from dmptorch.analysis.metrics import mean_error as mean_error
    from dmptorch.analysis.reconstruction import reconstruct as reconstruct
    from dmptorch.analysis.report import write_report as write_report
    from dmptorch.analysis.reproduction import reproduction as reproduction
    from dmptorch.analysis.scenarios import scenario as scenario
    from dmptorch.analysis.validation import evaluate as evaluate
    from dmptorch.data.cascades import Cascades as Cascades
    from dmptorch.data.cascades import collate as collate
    from dmptorch.data.contacts import Contacts as Contacts
    from dmptorch.data.errors import ConvergenceWarning as ConvergenceWarning
    from dmptorch.data.errors import FitWarning as FitWarning
    from dmptorch.data.errors import InputError as InputError
    from dmptorch.data.graph import Graph as Graph
    from dmptorch.data.observations.noise import PoissonNoise as PoissonNoise
    from dmptorch.fitting.dmp_likelihood import DMPLikelihood as DMPLikelihood
    from dmptorch.fitting.em import EM as EM
    from dmptorch.fitting.fit import fit as fit
    from dmptorch.fitting.paper.dmp import DMP as DMP
    from dmptorch.fitting.paper.hts import HTS as HTS
    from dmptorch.fitting.paper.mle import MLE as MLE
    from dmptorch.fitting.paper.objectives import squared_error as squared_error
    from dmptorch.fitting.prior import Prior as Prior
    from dmptorch.fitting.result import Interrupted as Interrupted
    from dmptorch.fitting.result import Result as Result
    from dmptorch.fitting.result import load as load
    from dmptorch.fitting.structure.search import learn_edges as learn_edges
    from dmptorch.io.cascades import read_cascades as read_cascades
    from dmptorch.io.cascades import read_chunks as read_chunks
    from dmptorch.io.contacts import read_contacts as read_contacts
    from dmptorch.io.graphs import read_graph as read_graph
    from dmptorch.io.households import read_households as read_households
    from dmptorch.models.couplings import Computed as Computed
    from dmptorch.models.dynamics.compartments import Compartments as Compartments
    from dmptorch.models.dynamics.continuous import ContinuousSI as ContinuousSI
    from dmptorch.models.dynamics.continuous_sir import ContinuousSIR as ContinuousSIR
    from dmptorch.models.dynamics.delayed import DelayedSI as DelayedSI
    from dmptorch.models.dynamics.ic import IC as IC
    from dmptorch.models.dynamics.rumour import Rumour as Rumour
    from dmptorch.models.dynamics.seir import SEIR as SEIR
    from dmptorch.models.dynamics.si import SI as SI
    from dmptorch.models.dynamics.sir import SIR as SIR
    from dmptorch.models.dynamics.sis import SIRS as SIRS
    from dmptorch.models.dynamics.sis import SIS as SIS
    from dmptorch.models.dynamics.threshold import Threshold as Threshold
    from dmptorch.models.process import Process as Process
    from dmptorch.models.regression.specification import Regression as Regression
    from dmptorch.models.simulation import simulate as simulate
    from dmptorch.models.transitions import Infection as Infection
    from dmptorch.models.transitions import Progression as Progression

_HOMES = {
    "Cascades": "data.cascades",
    "Compartments": "models.dynamics.compartments",
    "Computed": "models.couplings",
    "Contacts": "data.contacts",
    "ContinuousSI": "models.dynamics.continuous",
    "ContinuousSIR": "models.dynamics.continuous_sir",
    "ConvergenceWarning": "data.errors",
    "DMP": "fitting.paper.dmp",
    "DMPLikelihood": "fitting.dmp_likelihood",
    "DelayedSI": "models.dynamics.delayed",
    "EM": "fitting.em",
    "FitWarning": "data.errors",
    "Graph": "data.graph",
    "HTS": "fitting.paper.hts",
    "IC": "models.dynamics.ic",
    "Infection": "models.transitions",
    "InputError": "data.errors",
    "Interrupted": "fitting.result",
    "MLE": "fitting.paper.mle",
    "PoissonNoise": "data.observations.noise",
    "Prior": "fitting.prior",
    "Process": "models.process",
    "Progression": "models.transitions",
    "Regression": "models.regression.specification",
    "Result": "fitting.result",
    "Rumour": "models.dynamics.rumour",
    "SEIR": "models.dynamics.seir",
    "SI": "models.dynamics.si",
    "SIR": "models.dynamics.sir",
    "SIRS": "models.dynamics.sis",
    "SIS": "models.dynamics.sis",
    "Threshold": "models.dynamics.threshold",
    "choose_edges": "analysis.design",
    "choose_nodes": "analysis.measurement",
    "choose_seeds": "analysis.design",
    "choose_snapshots": "analysis.measurement",
    "collate": "data.cascades",
    "compare": "analysis.comparison",
    "design_couplings": "analysis.design",
    "evaluate": "analysis.validation",
    "fit": "fitting.fit",
    "forecast": "analysis.forecasting",
    "learn_edges": "fitting.structure.search",
    "load": "fitting.result",
    "mean_error": "analysis.metrics",
    "read_cascades": "io.cascades",
    "read_chunks": "io.cascades",
    "read_contacts": "io.contacts",
    "read_graph": "io.graphs",
    "read_households": "io.households",
    "reconstruct": "analysis.reconstruction",
    "reproduction": "analysis.reproduction",
    "scenario": "analysis.scenarios",
    "simulate": "models.simulation",
    "squared_error": "fitting.paper.objectives",
    "write_report": "analysis.report",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plot":  # left out of `__all__`, so that `import *` does not replace a caller's own `plot`
        return import_module("dmptorch.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'dmptorch' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"dmptorch.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", "plot"])
