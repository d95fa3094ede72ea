"""The one entry point to every method."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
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
    priors: Mapping[str, Any] | None = None,
    hidden_sources: HiddenSources = None,
    bootstrap: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    resume: bool = False,
    distributed: bool = True,
    validation: Cascades | None = None,
) -> Result:
    """Learn a model's couplings, and its other parameters, from cascades.

    The model gives the starting values, and is left untouched. Couplings at their default of 0.5 start at the scale
    that the data show. Any other start is rescaled, with a note, if it is off by a factor of over 100.

    If an activation has no possible cause, `"auto"` adds a background for each node, or one for all in a regression or
    a household study. A named method stops at the first such activation.

    A node that the cascades name and the graph lacks is kept without edges, with a note. It is an error if it looks
    like a misspelling or a shifted number, if half the nodes are unknown, or if the model is fitted already.
    `Graph.with_nodes` and `Cascades.align` settle such cases.

    Args:
        model: a process. Or a process's class, such as `dt.SI`, to learn the edges too, as `learn_edges` does. Or an
            earlier `Result`, which the new cascades then update.
        cascades: what was seen. Or several parts, such as those of `read_chunks`, each of which updates the fit in
            turn.
        method: `"auto"`, `"em"`, `"mle"`, `"dmp-likelihood"`, `"hts"`, `"dmp"`, `"dmp-star"`, `"dmp-ml"` or
            `"dmp-star-ml"`. Or a method with its options, such as `dt.DMP(horizon=4)`.
        seed: for the methods that sample. It gives the same fit on any number of threads, up to rounding.
        log_dir: a folder for TensorBoard. If it holds a log already, the fit takes a new one inside it.
        truth: the true `[E]` couplings, against which TensorBoard then shows the error.
        freeze: edges that keep their starting value: an `[E]` mask, edge numbers, or `(source, target)` pairs.
        priors: by the rows of `Result.coefficients`: a `torch.distributions.Distribution` in place of the default
            prior, or a number that fixes the row. A prior is cut to the range that the row allows.
        hidden_sources: whether a node whose state at time 0 was not seen can be a source. `False` says no, though if
            times are noisy or some cascade has no seen source, visible nodes still can. `True` makes it a source as
            often as the nodes that were seen, and a number gives its chance. `"one"` allows exactly one source in each
            cascade. `"learned"` learns the chances and the number of sources in a cascade. The default is `False` if
            every cascade has exactly one seen source, and otherwise `"learned"`. Only `em` can learn them, or place an
            unseen single source; elsewhere `"learned"` acts as `True`.
        bootstrap: take standard errors from this many refits, at least 5. They resample the cascades, or if those are
            under 20, the graph's separate groups. `em` and `mle` have their own.
        progress: whether to show a progress bar; by default, on a terminal.
        checkpoint: a file for the fit's progress. It is replaced only by a whole one, and if it cannot be written the
            fit warns and goes on.
        checkpoint_every: the seconds between checkpoints.
        resume: whether to go on from that file, if it exists. The answer is that of an unbroken fit. A checkpoint of
            other data, options or number of ranks is refused.
        distributed: whether to share the work among the ranks of `torch.distributed`, if that is initialised. All ranks
            must then call `fit`, each with its own cascades or all with the same. All start from the model of rank 0,
            and only that rank logs.
        validation: held-out cascades, which do not affect the fit. Their loss, minus the mean of `log_prob`, goes into
            the notes, and into TensorBoard as the fit runs.

    Warns:
        ConvergenceWarning: if the method stops short of its convergence test.

    Raises:
        Interrupted: on Ctrl-C. It is a `KeyboardInterrupt` whose `result` is the best so far.

    Examples:
        >>> fitted = dt.fit(dt.SI(graph, 0.3), cascades.hide(["c"]), freeze=[("b", "c")], hidden_sources=True)
        >>> fitted.method, fitted.converged
        ('em', True)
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
        return fit_couplings(model, cascades, method, Options(truth, freeze, distributed, priors=priors, **options))
    if truth is not None or freeze is not None or priors is not None or not isinstance(cascades, Cascades):
        raise InputError("truth, freeze, priors and cascades in parts all need a graph; give one, or leave them out")
    return learn_edges(cascades, model, method=method, **options)
