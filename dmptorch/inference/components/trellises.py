"""The paths that each item's own evidence allows. Items with the same evidence share a trellis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.wiring import pointers
from dmptorch.inference.automaton import Automaton
from dmptorch.inference.components.observations import Observations, last_informative
from dmptorch.kernels.automata import tables, trellis

_CELLS_AT_ONCE = 4_000_000  # of evidence by item, step and compartment: 32 MB


class Trellises(NamedTuple):
    """All but `number` have a row for each trellis."""

    number: np.ndarray  # [items]
    summaries: np.ndarray  # of the type `trellis.SUMMARY`
    informative: np.ndarray  # as `last_informative` gives it
    first_layer: np.ndarray
    path: np.ndarray  # [trellises, steps], the moves of one path
    layers: np.ndarray  # these three are as in `tables.Layout`
    vertices: np.ndarray
    arcs: np.ndarray


def trellises_of(observations: Observations, automaton: Automaton) -> Trellises:
    _, examples, number = np.unique(observations.hashes, return_index=True, return_inverse=True)
    steps = int(observations.evidence.ends.max(initial=1))
    size = max(_CELLS_AT_ONCE // (steps * (len(automaton.scheme.compartments) + 4)), 1)
    summaries, path = np.zeros(len(examples), dtype=trellis.SUMMARY), np.zeros((len(examples), steps), dtype=np.int16)
    informative = np.zeros(len(examples), dtype=np.int64)
    blank = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=tables.VERTEX), np.zeros(0, dtype=tables.ARC)
    parts, num_vertices, num_arcs = [blank], 0, 0
    for low in range(0, len(examples), size):
        own = slice(low, low + size)
        seen = observations.of(examples[own])
        informative[own] = last_informative(seen)
        trellis.unroll(automaton.states, automaton.moves, seen, summaries[own], *blank, path[own])
        layers = np.zeros(((seen.end + 1) * (summaries["dead_end"][own] < 0)).sum(), dtype=np.int64)
        vertices = np.zeros(summaries["vertices"][own].sum(), dtype=tables.VERTEX)
        arcs = np.zeros(summaries["arcs"][own].sum(), dtype=tables.ARC)
        trellis.unroll(automaton.states, automaton.moves, seen, summaries[own], layers, vertices, arcs, path[own])
        arcs["after"] += num_vertices
        vertices["first_arc"] += num_arcs
        vertices["last_arc"] += num_arcs
        parts.append((layers + num_vertices, vertices, arcs))
        num_vertices, num_arcs = num_vertices + len(vertices), num_arcs + len(arcs)
    layers, vertices, arcs = (np.concatenate(column, dtype=column[0].dtype) for column in zip(*parts, strict=True))
    first_layer = pointers((observations.end[examples] + 1) * (summaries["dead_end"] < 0))[:-1]
    return Trellises(number, summaries, informative, first_layer, path, np.append(layers, num_vertices), vertices, arcs)
