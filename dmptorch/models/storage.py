"""Models as tensors and built-in values."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from torch import nn

from dmptorch.data.contacts import Contacts, calendar_of
from dmptorch.data.errors import InputError, numeric
from dmptorch.data.graph import Graph
from dmptorch.io.archive import pack_graph, unpack_graph
from dmptorch.models.base import duration_laws, predictors
from dmptorch.models.couplings import Bounded
from dmptorch.models.durations import Duration
from dmptorch.models.dynamics.compartments import Compartments
from dmptorch.models.dynamics.continuous import ContinuousSI
from dmptorch.models.dynamics.continuous_sir import ContinuousSIR
from dmptorch.models.dynamics.delayed import DelayedSI
from dmptorch.models.dynamics.ic import IC
from dmptorch.models.dynamics.rumour import Rumour
from dmptorch.models.dynamics.seir import SEIR
from dmptorch.models.dynamics.si import SI
from dmptorch.models.dynamics.sir import SIR
from dmptorch.models.dynamics.sis import SIRS, SIS
from dmptorch.models.dynamics.threshold import Threshold
from dmptorch.models.process import Process
from dmptorch.models.regression.predictor import Predictor
from dmptorch.models.regression.specification import Regression
from dmptorch.models.transitions import Infection, Progression, Transition, states_of

PROCESSES: dict[str, type[Process]] = {
    "si": SI,
    "ic": IC,
    "sir": SIR,
    "delayed-si": DelayedSI,
    "continuous-si": ContinuousSI,
    "seir": SEIR,
    "continuous-sir": ContinuousSIR,
    "threshold": Threshold,
    "rumour": Rumour,
    "sis": SIS,
    "sirs": SIRS,
    "compartments": Compartments,
}


def process_name(model: Process) -> str:
    for name, kind in PROCESSES.items():
        if type(model) is kind:
            return name
    raise InputError(f"{type(model).__name__} is not a built-in process, so it cannot be saved; save its state_dict")


def pack_model(model: Process) -> dict[str, Any]:
    """A coupling network is code, so it is kept as its weights and the couplings that they give."""
    modules, network = dict(model.named_children()), None
    if not isinstance(model.couplings, Bounded | Predictor):
        network = {name: tensor.cpu() for name, tensor in model.couplings.state_dict().items()}
        modules["couplings"] = Bounded(model.alpha.detach(), rates=model.continuous)
    parts = {
        name: {
            "raw": part.raw.detach().cpu(),
            "group": None if part.group is None else part.group.cpu(),
            "types": part.types,
            "rates": part.rates,
            "learned": part.raw.requires_grad,
        }
        for name, part in modules.items()
        if isinstance(part, Bounded)
    }
    return {
        "process": process_name(model),
        "declaration": pack_declaration(model),
        "graph": pack_graph(model.graph),
        "backend": model.backend,
        "parts": parts,
        "contacts": None if model.contacts is None else model.contacts.cpu(),
        "regressions": {name: predictor.packed() for name, predictor in predictors(model).items()},
        "network": network,
        "step": model.step_length,
        "durations": {name: law.packed() for name, law in duration_laws(model).items()},
        "calendar": None if model.calendar is None else _pack_contacts(model.calendar),
    }


def pack_declaration(model: Process) -> dict[str, Any] | None:
    """The transitions and the sources of a declared process. A checkpoint's identity depends on their spelling here."""
    if not isinstance(model, Compartments):
        return None
    return {"transitions": [_pack_transition(each) for each in model.transitions], "sources": _plain(model.sources)}


def _pack_transition(transition: Transition) -> dict[str, Any]:
    before = str(transition.before)
    if isinstance(transition, Infection):
        return {"before": before, "after": str(transition.after), "by": _plain(transition.weights)}
    if isinstance(transition.chance, Regression):  # which is stored among the others
        return {"before": before, "after": _plain(transition.shares), "chance": None}
    pace = "duration" if transition.chance is None else "chance"
    values = numeric(pace, getattr(transition, pace)).astype(float).tolist()
    return {"before": before, "after": _plain(transition.shares), pace: values}


def _unpack_transition(held: dict[str, Any]) -> Transition:
    if "by" in held:
        return Infection(**held)
    if "chance" in held and held["chance"] is None:  # the stored regression replaces this one
        return Progression(held["before"], held["after"], chance=Regression())
    return Progression(**held)


def _plain(by_state: dict[str, float]) -> dict[str, float]:
    """Without NumPy's types, which a file cannot hold."""
    return {str(name): float(value) for name, value in by_state.items()}


def _declared(declaration: dict[str, Any], graph: Graph, **options: Any) -> Compartments:
    transitions = list(map(_unpack_transition, declaration["transitions"]))
    named = dict.fromkeys(states_of(transitions)[1:], 0.0)  # only a source with a share of 0 may lead to some state
    model = Compartments(graph, transitions=transitions, sources=named | declaration["sources"], **options)
    model.sources = declaration["sources"]  # in their order, and not normalised twice
    return model


def _pack_contacts(contacts: Contacts) -> dict[str, Any]:
    calendar = calendar_of(contacts)
    table = torch.from_numpy(np.stack([calendar.edge, calendar.step, calendar.tries]))
    return {"table": table, "num_steps": contacts.num_steps, "clock": contacts.clock}


def unpack_model(packed: dict[str, Any], couplings: nn.Module | None = None) -> Process:
    graph = unpack_graph(packed["graph"])
    options = {"backend": packed["backend"], "contacts": packed["contacts"]}
    if packed["declaration"] is None:
        model = PROCESSES[packed["process"]](graph, **options)
    else:
        model = _declared(packed["declaration"], graph, **options)
    model.step_length = packed["step"]
    for name, held in packed["durations"].items():
        setattr(model, name, Duration.unpacked(held))
    if (held := packed["calendar"]) is not None:
        model.calendar = Contacts(graph, *held["table"], num_steps=held["num_steps"])
        model.calendar.clock = held["clock"]
    for name, held in packed["parts"].items():
        part = Bounded(torch.zeros(0), rates=held["rates"])
        part.raw, part.group = nn.Parameter(held["raw"], held["learned"]), held["group"]
        part.types = held["types"]
        setattr(model, name, part)
    for name, held in packed["regressions"].items():
        setattr(model, name, Predictor.unpacked(held))
    if couplings is not None:
        if packed["network"] is None:
            raise InputError("this fit has no coupling network; leave out couplings=")
        model.couplings = copy.deepcopy(couplings).eval()
        model.couplings.load_state_dict(packed["network"])
    return model
