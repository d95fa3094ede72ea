"""Dividing cascades among ranks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import InputError
from dmptorch.data.graph import Graph
from dmptorch.data.team import Team
from dmptorch.inference.classes import starting_places
from dmptorch.io.archive import digest

_RUNS = 8  # of neighbouring cascades for each rank: enough to even out their cost


def own_share(graph: Graph, cascades: Cascades, team: Team) -> Cascades:
    """This rank's cascades. If every rank was given the same ones they are divided, and otherwise each keeps its own.

    Cascades that begin together stay together, so that the classes of sources are divided too.
    """
    if team.size == 1:
        return cascades
    setting = digest(graph.edge_index, cascades._hidden, cascades.horizon, cascades.noise, cascades._from_first)
    settings, contents = zip(*team.gather((setting, digest(*cascades._events))), strict=True)
    if len(set(settings)) > 1:
        raise InputError("the ranks differ in their graph, horizon, hidden nodes, noise or start; give all the same")
    if len(set(contents)) == 1 and cascades._team.size == 1:
        if len(cascades) < team.size:
            raise InputError(f"there are {len(cascades)} cascades for {team.size} ranks; start fewer ranks")
        order = np.argsort(starting_places(graph, cascades._events), kind="stable")
        runs = np.array_split(order, _RUNS * team.size) if len(order) >= _RUNS * team.size else order[:, None]
        cascades = cascades[np.sort(np.concatenate(runs[team.rank :: team.size]))]
    return replace(cascades, _team=team, recoveries=cascades.recoveries and replace(cascades.recoveries, _team=team))
