"""Models as tensors and built-in values."""

from __future__ import annotations

from typing import Any

import torch

from dmptorch.io.archive import pack_graph, unpack_graph
from dmptorch.models.continuous import ContinuousSI
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process
from dmptorch.models.si import SI

PROCESSES: dict[str, type[Process]] = {"si": SI, "continuous-si": ContinuousSI}


def process_name(model: Process) -> str:
    return next(name for kind in type(model).__mro__ for name, known in PROCESSES.items() if kind is known)


def pack_model(model: Process) -> dict[str, Any]:
    parts = {
        name: {
            "raw": part.raw.detach().cpu(),
            "group": None if part.group is None else part.group.cpu(),
            "rates": part.rates,
        }
        for name, part in model.named_children()
        if isinstance(part, Bounded)
    }
    return {"process": process_name(model), "graph": pack_graph(model.graph), "backend": model.backend, "parts": parts}


def unpack_model(packed: dict[str, Any]) -> Process:
    model = PROCESSES[packed["process"]](unpack_graph(packed["graph"]), backend=packed["backend"])
    for name, held in packed["parts"].items():
        part = Bounded(torch.zeros(0), rates=held["rates"])
        part.raw, part.group = torch.nn.Parameter(held["raw"]), held["group"]
        setattr(model, name, part)
    return model
