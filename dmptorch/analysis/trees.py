"""The cases of a history or a reconstruction, each with its infector, as `draw_tree` takes them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dmptorch.analysis.histories import History
from dmptorch.analysis.reconstruction import Reconstruction
from dmptorch.data.graph import topology_of

_TAIL = 0.025  # on each side of a time's interval
_NEGLIGIBLE = 1e-12  # a chance that is only rounding


def of_history(history: History) -> pd.DataFrame:
    nodes = pd.Series(list(history.graph.labels), dtype=object)
    cases = pd.DataFrame({"node": nodes, "time": history.times.numpy(), "parent": history.infectors.numpy()})
    return cases[cases["time"] < history.end]


def likeliest(found: Reconstruction, min_chance: float) -> tuple[pd.DataFrame, list[str]]:
    """Each likely case's likeliest time and cause, and remarks on what that leaves out.

    A case has no infector if it is likelier to be a source, or to have come from outside.
    """
    topology = topology_of(found.graph)
    times, transmitted = found.times[:, :-1].numpy(), found.transmitted.numpy()
    active, time = times.sum(axis=1), times.argmax(axis=1)
    is_case = active >= max(min_chance - _NEGLIGIBLE, _NEGLIGIBLE)
    best = pd.Series(transmitted).groupby(topology.target).idxmax()
    parent, chance = np.full(len(active), -1), np.zeros(len(active))
    parent[best.index], chance[best.index] = topology.source[best.to_numpy()], transmitted[best.to_numpy()]
    no_infector = np.maximum(times[:, 0], active - np.bincount(topology.target, transmitted, len(active)))
    has_infector = is_case & (chance > no_infector.clip(min=_NEGLIGIBLE))
    is_linked = has_infector & is_case[parent] & (time[parent] < time)
    by_then = times.cumsum(axis=1)
    earliest, latest = ((by_then >= level * active[:, None]).argmax(axis=1) for level in (_TAIL, 1 - _TAIL))
    columns = {"time": time, "parent": np.where(is_linked, parent, -1), "chance": chance}
    nodes = pd.Series(list(found.graph.labels), dtype=object)
    cases = pd.DataFrame({"node": nodes, **columns, "earliest": earliest, "latest": latest})
    cases["is_unlinked"] = has_infector & ~is_linked
    remarks = []
    if (unlikely := active[~is_case].sum()) >= 0.05:
        remarks.append(
            f"Nodes with a chance under {min_chance:g} of having activated are left out; "
            f"{unlikely:,.1f} cases are expected among them."
        )
    if unlinked := np.count_nonzero(cases["is_unlinked"]):
        remarks.append(f"{unlinked:,} cases lack a link, as their likeliest infector is not drawn at an earlier time.")
    return cases[is_case], remarks
