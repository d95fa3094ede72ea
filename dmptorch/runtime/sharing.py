"""Dividing cascades among ranks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmptorch.data.dataset import Dataset, difference
from dmptorch.data.errors import InputError
from dmptorch.data.summary import Summary
from dmptorch.data.topology import Topology
from dmptorch.inference.packing import starting_places
from dmptorch.io.archive import digest
from dmptorch.runtime.ranks import Team

_RUNS_PER_RANK = 16  # more would even out the work further, and split more groups of neighbours


def own_share(topology: Topology, data: Dataset, team: Team) -> Dataset:
    """If every rank was given the same cascades they are divided, and otherwise each keeps its own."""
    if team.size == 1 or data.is_share:
        return data
    conditions = {"graph": digest(topology.source, topology.target, topology.labels.names)} | data.conditions
    del conditions["nodes"]  # they are the graph's
    theirs, contents = zip(*team.gather((conditions, digest(*data.content))), strict=True)
    for rank, other in enumerate(theirs):
        if found := difference(theirs[0], other):
            raise InputError(f"ranks 0 and {rank} differ in their {found}; give all ranks the same")
    if len(set(contents)) == 1:
        data = data.take(np.arange(team.rank, len(data), team.size))
    return replace(data, is_share=True)


def summarise(data: Dataset, team: Team) -> Summary:
    """Of the cascades of all ranks together."""
    first, *others = team.gather(data.summary)
    return sum(others, first)


def whole_of(data: Dataset, summary: Summary, team: Team) -> Summary:
    """The data set that decides the defaults: the one that all ranks' cascades were taken from, or else `summary`."""
    is_slice = data.whole is not data.summary
    origins = set(team.gather(digest(*vars(data.whole).values()) if is_slice else None))
    return data.whole if is_slice and len(origins) == 1 else summary


def regroup(topology: Topology, data: Dataset, team: Team) -> Dataset:
    """Exchange cascades, so that equal ones and those that begin close together meet on a rank, in equal amounts.

    Engines share work among such cascades. The outcome does not depend on how the ranks held them before.
    """
    if team.size == 1:
        return data
    examples, kind = data.events.kinds()
    distinct = data.events.take(examples)
    own = distinct.hashes()
    gathered = team.gather((own, distinct.end, starting_places(topology, distinct)))
    hashes, end, place = map(np.concatenate, zip(*gathered, strict=True))
    hashes, first = np.unique(hashes, return_index=True)
    position = np.argsort(np.lexsort((place[first], end[first])))
    run = position * (_RUNS_PER_RANK * team.size) // len(hashes)
    owner = run[np.searchsorted(hashes, own)][kind] % team.size
    parcels = (data.take(np.flatnonzero(owner == rank)) for rank in range(team.size))
    return data.with_columns(team.exchange([parcel.columns for parcel in parcels]))
