"""The paper's heuristic two-stage algorithm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

from dmptorch.data.errors import Unsuited, whole
from dmptorch.estimators.method import Method
from dmptorch.estimators.problem import Problem
from dmptorch.inference import complete
from dmptorch.inference.completion import Completer
from dmptorch.training.descent import Stopping
from dmptorch.training.loop import State, Step, Steps, train

_MAX_CELLS = 100_000_000


@dataclass(frozen=True, kw_only=True)
class HTS(Method):
    """Completes each cascade with its likeliest simulated times, fits the complete likelihood, and repeats.

    It stops when no coupling moves by more than `tolerance` in a round.

    Args:
        samples: simulations for each cascade in each round. The default is the paper's: 100 for up to 3 hidden
            nodes, 1,000 for up to 6 or for snapshots 2 steps apart, and otherwise 10,000.
    """

    samples: int | None = None

    _name = "hts"
    _default_stopping = Stopping(1e-2, 100)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.samples is not None:
            whole("samples", self.samples, 1, 10**7)

    def _steps(self, problem: Problem) -> Steps:
        problem.need_local_likelihood(self.name)
        cascades, samples = problem.cascades, int(self.samples or self._papers_samples(problem))
        if cascades.noise is not None:
            raise Unsuited("hts cannot allow for noise; use the method 'em'")
        size = max(len(cascades), samples) * max(cascades.num_nodes, problem.model.graph.num_edges)
        if problem.groups.size and size > _MAX_CELLS:
            raise Unsuited(f"hts would hold {size:,} times, above its limit of {_MAX_CELLS:,}; use the method 'em'")
        return self._rounds(problem, samples)

    @staticmethod
    def _papers_samples(problem: Problem) -> int:
        hidden, events = len(problem.cascades._hidden), problem.cascades._events
        spacing = max(problem.team.gather(int((events.last - events.first).max(initial=0)))) + 1
        return 10_000 if hidden > 6 or spacing > 2 else 1000 if hidden > 3 or spacing > 1 else 100

    def _rounds(self, problem: Problem, samples: int) -> Steps:
        model, cascades, stopping = problem.model, problem.cascades, self._stopping
        completer = Completer(model, cascades, problem.sources, problem.groups) if problem.groups.size else None
        change, impossible, done = float("inf"), 0, 0
        if problem.resumed is not None and completer is not None:
            done, completer.times = problem.resumed["rounds"], problem.resumed["times"][problem.team.rank].numpy()
            model.load_state_dict(problem.resumed["model"])
        for number in range(done, max(stopping.max_iterations, done + 1)):
            before = model.alpha.detach()
            if completer is not None:
                impossible = problem.team.sum(completer.improve(samples, problem.seed * 1_000_003 + number))
                cascades = completer.completed()
            trials = complete.count(model, cascades, cascades._visible, skip_uncaused=True)
            problem.leave_bounds()
            outcome = train(problem.maximise(trials, self.optimizer), [])
            change = float((model.alpha.detach() - before).abs().max())
            state: Callable[[], State] | None = None
            if completer is not None and change >= stopping.tolerance and number + 1 < stopping.max_iterations:
                times = problem.team.gather(torch.from_numpy(completer.times))
                state = partial(dict, rounds=number + 1, times=times, model=model.state_dict())
            yield Step(*outcome.history[-1], state)
            if outcome.failure is not None:
                return f"in its second stage, {outcome.failure}"
            if change < stopping.tolerance or completer is None:
                if impossible:
                    problem.notes.append(
                        f"hts found no possible completion of {impossible} cascades, and left their uncaused events out"
                    )
                return None
        return stopping.exhausted(change, "the largest change of a coupling")
