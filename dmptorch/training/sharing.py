"""Dividing cascades among ranks."""

from __future__ import annotations

from dataclasses import replace

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import InputError
from dmptorch.data.graph import Graph
from dmptorch.data.team import Team
from dmptorch.io.archive import digest


def own_share(graph: Graph, cascades: Cascades, team: Team) -> Cascades:
    """If every rank was given the same cascades they are divided, and otherwise each keeps its own."""
    if team.size == 1 or cascades._team.size > 1:  # alone, or shared already
        return cascades
    setting = {
        "graph": digest(graph.edge_index, graph.labels),
        "hidden nodes": digest(cascades._hidden),
        "horizon": cascades.horizon,
        "step": cascades._step and cascades._step.length,
        "noise": cascades.noise,
        "start": "first" if cascades._from_first else "a fixed time",
        "recoveries": "none" if cascades.recoveries is None else "seen",
    }
    settings, contents = zip(*team.gather((setting, digest(*cascades._events))), strict=True)
    for rank, other in enumerate(settings):
        for name, value in settings[0].items():
            if other[name] != value:
                values = "" if name in ("graph", "hidden nodes") else f" ({value} and {other[name]})"
                raise InputError(f"ranks 0 and {rank} differ in their {name}{values}; give all ranks the same")
    if len(set(contents)) == 1:
        cascades = cascades[team.rank :: team.size]
    return replace(cascades, _team=team, recoveries=cascades.recoveries and replace(cascades.recoveries, _team=team))
