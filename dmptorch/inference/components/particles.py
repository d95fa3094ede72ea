"""Likelihoods and histories of components, from simulations that are weighted by the evidence."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dmptorch.inference.components.base import runs_of
from dmptorch.inference.components.layout import Components
from dmptorch.inference.dynamics import Dynamics
from dmptorch.kernels.automata import particles
from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.automata.particles import Effort, Swarm
from dmptorch.kernels.automata.tally import FINDINGS
from dmptorch.kernels.chains import SUREST
from dmptorch.kernels.jit import in_threads

_PARTICLES = (8, 2048)  # in a run, the fewest and the most
_RUNS = 16  # that the work is cut into, as far as those limits allow
_MOST_HELD = 5e7  # particles times items times steps, at 4 bytes each


class ParticleFilter:
    """For any of some components.

    Args:
        seeds: of each one's stream of random numbers.
    """

    def __init__(self, components: Components, seeds: np.ndarray) -> None:
        self.components, self.seeds = components, seeds

    @cached_property
    def costs(self) -> np.ndarray:
        """Of one particle in each component."""
        components = self.components
        per_port = 0.5 + 3 * len(components.automaton.scheme.thresholds)
        return components.total(components.items["end"] * (5 + per_port * components.degree))

    def estimate(
        self,
        dynamics: Dynamics,
        chosen: np.ndarray,
        work: np.ndarray,
        wanted: float,
        useful: float,
        key: np.uint64,
        histories: np.ndarray,
    ) -> np.ndarray:
        """Draw the chosen components' paths in each of the `histories`, and return their findings.

        Args:
            work: the operations that each may take.
            wanted, useful: as in `Effort`.
        """
        components, process = self.components, self.components.process(dynamics.chances, SUREST)
        affordable = work / self.costs[chosen]
        most = np.minimum(affordable / _RUNS, _MOST_HELD / (components.size * components.end)[chosen])
        count = (2 ** np.floor(np.log2(np.minimum(most, 2 * wanted).clip(*_PARTICLES)))).astype(np.int64)
        runs = np.maximum(affordable // count, 1).astype(np.int64)
        arcs = components.total(components.summaries["vertices"] + components.summaries["arcs"])
        findings, history = np.zeros((len(chosen), FINDINGS)), components.histories(1)[0]

        def run(places: np.ndarray) -> None:
            own, effort = chosen[places], Effort(int(count[places[0]]), wanted, useful, dynamics.sourceless == 0)
            end, items, most_arcs = (int(each[own].max()) for each in (components.end, components.size, arcs))
            swarm = Swarm.of(effort.particles, end, items, most_arcs, len(process.moves))
            scratch = Workspace.of(process, int(components.degree.max()), 1), swarm
            found = findings[places]
            particles.estimate(
                process,
                components.tables,
                *scratch,
                own,
                runs[places],
                self.seeds[own],
                effort,
                history,
                key,
                histories,
                found,
            )
            findings[places] = found

        alike = [np.flatnonzero(count == each) for each in np.unique(count)]
        list(in_threads(run, [places[share] for places in alike for share in runs_of(work[places])]))
        return findings
