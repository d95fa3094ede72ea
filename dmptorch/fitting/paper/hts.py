"""The paper's heuristic two-stage algorithm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch

from dmptorch.data.errors import Unsuited, whole
from dmptorch.fitting.descent import Stopping
from dmptorch.fitting.method import Method, iterate, stopping_of
from dmptorch.fitting.paper.completion import Completer
from dmptorch.fitting.parameters import leave_bounds, maximise
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.inference.engines.counts import Counts
from dmptorch.runtime.loop import State, Step, Steps, train

_MAX_CELLS = 100_000_000  # times that are held at once: 400 MB for each of several matrices
_SEED_STRIDE = 1_000_003  # a prime above any number of rounds, so that no two seeds share a round's


@dataclass(frozen=True, kw_only=True)
class HTS(Method):
    """The paper's two-stage heuristic: fill in the likeliest simulated times, fit the complete data, and repeat.

    It does not serve recovery, thresholds or rumours, nor unknown times in continuous time.

    Args:
        optimizer: makes a torch optimizer from a list of parameters, for the fit in each round.
        tolerance: it stops when no coupling moves by more than this in a round; 0.01 by default.
        max_iterations: the rounds after which it stops unconverged; 100 by default.
        samples: simulations for each cascade in each round. The default is the paper's: 100 for up to 3 hidden nodes,
            1,000 for up to 6 or for snapshots 2 steps apart, and otherwise 10,000.

    Examples:
        >>> dt.fit(dt.SI(graph), cascades, dt.HTS(samples=50)).method
        'hts'
    """

    samples: int | None = None

    _name = "hts"
    _default_stopping = Stopping(1e-2, 100)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.samples is not None:
            whole("samples", self.samples, 1, 10**7)


@iterate.register
def _(method: HTS, problem: Problem, findings: Findings) -> Steps:
    problem.require_times_alone(method.name)
    data = problem.data
    samples = int(method.samples or _papers_samples(problem))
    if data.noise is not None:
        raise Unsuited("hts cannot allow for noise; use the method 'em'")
    size = max(len(data), samples) * max(data.num_nodes, problem.topology.num_edges)
    if not problem.evidence.known.all() and size > _MAX_CELLS:
        raise Unsuited(f"hts would hold {size:,} times, above its limit of {_MAX_CELLS:,}; use the method 'em'")
    return _rounds(method, problem, findings, samples)


def _papers_samples(problem: Problem) -> int:
    hidden = len(problem.data.hidden)
    spacing = int(problem.summary.widest.max()) + 1
    return 10_000 if hidden > 6 or spacing > 2 else 1000 if hidden > 3 or spacing > 1 else 100


def _rounds(method: HTS, problem: Problem, findings: Findings, samples: int) -> Steps:
    model, team = problem.model, problem.team
    stopping = stopping_of(method)
    completer = None if problem.evidence.known.all() else Completer(model, problem.evidence)
    completed = problem
    change = float("inf")
    impossible = done = 0
    if problem.resumed is not None and completer is not None:
        done = problem.resumed["rounds"]
        completer.times = problem.resumed["times"][team.rank].numpy()
        model.load_state_dict(problem.resumed["model"])
    for number in range(done, max(stopping.max_iterations, done + 1)):
        before = model.alpha.detach()
        if completer is not None:
            impossible = team.sum(completer.improve(samples, problem.seed * _SEED_STRIDE + number))
            completed = replace(problem, data=completer.completed())
        leave_bounds(problem)
        counts = Counts(completed.setting, completed.data.visible, skip_uncaused=True)
        outcome = train(maximise(problem, counts, method.optimizer), [])
        change = float((model.alpha.detach() - before).abs().max())
        state: Callable[[], State] | None = None
        if completer is not None and change >= stopping.tolerance and number + 1 < stopping.max_iterations:
            times = team.gather(torch.from_numpy(completer.times))
            state = partial(dict, rounds=number + 1, times=times, model=model.state_dict())
        yield Step(*outcome.history[-1], state)
        if outcome.failure is not None:
            return f"in its second stage, {outcome.failure}"
        if change < stopping.tolerance or completer is None:
            if impossible:
                findings.notes.append(
                    f"hts found no possible completion of {impossible} cascades, and left their uncaused events out"
                )
            return None
    return stopping.exhausted(change, "the largest change of a coupling")
