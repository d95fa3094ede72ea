"""The one entry point to every method."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import InputError
from dmptorch.data.sources import HiddenSources
from dmptorch.fitting.method import Method
from dmptorch.fitting.result import Result
from dmptorch.fitting.run import Options, fit_couplings
from dmptorch.fitting.structure.search import learn_edges
from dmptorch.io.atomic import PathLike
from dmptorch.models.process import Process


def fit(
    model: Process | type[Process] | Result,
    cascades: Cascades | Iterable[Cascades],
    method: str | Method = "auto",
    *,
    seed: int = 0,
    log_dir: PathLike | None = None,
    truth: Any = None,
    freeze: Any = None,
    hidden_sources: HiddenSources = None,
    bootstrap: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    resume: bool = False,
    distributed: bool = True,
    validation: Cascades | None = None,
) -> Result:
    """Learn a model's couplings from cascades. The model passed in gives the start, and is left untouched.

    Couplings at their default of 0.5 start at the scale that the data show.

    Args:
        model: or a process's class, such as `dt.SI`, to learn the edges too, as `learn_edges` does. Or an earlier
            `Result`, which the new cascades then update.
        cascades: or several parts, such as those of `read_chunks`, each of which updates the fit in turn.
        method: a name, or options such as `dt.DMP(horizon=4)`.
        seed: for the methods that sample.
        log_dir: a folder for TensorBoard.
        truth: the true `[E]` couplings, against which TensorBoard then shows the error.
        freeze: edges that keep their starting value: an `[E]` mask, edge numbers, or `(source, target)` pairs.
        hidden_sources: whether nodes whose state at time 0 was not seen can be sources, or each one's chance of it.
            Or `"one"` for exactly one source in each cascade, or `"learned"`. By default they cannot if every cascade
            has exactly one seen source, and otherwise the law is learned. Only `em` can learn it; other methods take
            such nodes to be sources as often as those that were seen. If they cannot be sources and some cascade has
            no seen source, visible nodes still can.
        bootstrap: take error bars from this many refits on resampled cascades. `em` and `mle` have their own.
        progress: whether to show a progress bar; by default, on a terminal.
        checkpoint: a file for the fit's progress, replaced every `checkpoint_every` seconds.
        resume: whether to go on from that file, if it exists. The answer is that of an unbroken fit.
        distributed: whether to share the work among the ranks of torch.distributed, if that is initialised. All
            ranks must then call `fit`, each with its own cascades or all with the same.
        validation: held-out cascades, which do not affect the fit. Their loss, minus the mean of `log_prob`, goes into
            the notes, and into TensorBoard as the fit runs.

    Warns:
        ConvergenceWarning: if the method stops short of its convergence test.

    Raises:
        Interrupted: on Ctrl-C. It is a `KeyboardInterrupt` whose `result` is the best so far.
    """
    options: dict[str, Any] = {
        "seed": seed,
        "log_dir": log_dir,
        "hidden_sources": hidden_sources,
        "bootstrap": bootstrap,
        "progress": progress,
        "checkpoint": checkpoint,
        "checkpoint_every": checkpoint_every,
        "resume": resume,
        "validation": validation,
    }
    if not isinstance(model, type):
        return fit_couplings(model, cascades, method, Options(truth, freeze, distributed, **options))
    if truth is not None or freeze is not None or not isinstance(cascades, Cascades):
        raise InputError("truth, freeze and cascades in parts all need a graph; give one, or leave them out")
    return learn_edges(cascades, model, method=method, **options)
