"""Several methods, or several models, on the same data."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmptorch.analysis.metrics import mean_error
from dmptorch.analysis.selection import compare_models, named_models
from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import FitWarning, InputError, Unsuited
from dmptorch.data.waiting import waiting
from dmptorch.fitting import auto
from dmptorch.fitting.fit import fit
from dmptorch.fitting.method import Method
from dmptorch.io.atomic import PathLike
from dmptorch.models.base import aligned
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd


_METHODS = ("auto", "dmp-likelihood", "dmp")


@waiting("comparing")
def compare(
    model: Process | Mapping[Any, Process] | list[Process] | tuple[Process, ...],
    cascades: Cascades,
    methods: Iterable[str | Method] = _METHODS,
    *,
    truth: Any = None,
    log_dir: PathLike | None = None,
    folds: int = 5,
    **options: Any,
) -> pd.DataFrame:
    """Tabulate how several models, or several methods for one model, do on the same cascades.

    **Models** are each fitted to all folds but one, and scored on that one. The folds are of cascades if there are at
    least ten, or else of the graph's separate groups, such as households. The table has the held-out `log_likelihood`,
    and how far that is `behind_best`, with the paired `stderr`. For a single outbreak it has the fitted
    `log_likelihood`, the number of `parameters` and the `criterion`, of which lower is better. That is AIC, or DIC if
    edges or nodes have values of their own. Continuous time cannot be scored if times are unknown, or if people were
    followed for different times.

    **Methods** get a row each, with their `seconds`, their `notes` and, given the `truth`, their `error` by
    `mean_error`. A method that cannot serve the data gets a row that says why.

    Args:
        model: several models as a dictionary or a list, or one model for which to compare the `methods`.
        cascades: what was seen.
        methods: as in `fit`.
        truth: the true `[E]` couplings.
        log_dir: a folder for TensorBoard, under which each fit gets its own.
        folds: of the cross-validation.
        **options: for `fit`.

    Examples:
        >>> dt.compare(dt.SI(graph), cascades, ["em", "mle"], truth=0.4)["method"].tolist()
        ['em', 'mle', 'constant 0.5']
    """
    import pandas as pd

    if isinstance(model, Mapping | list | tuple):
        if truth is not None or not (methods is _METHODS or isinstance(methods, str | Method)):
            raise InputError("several models are compared under one method, and without truth; leave out the others")
        options = options if methods is _METHODS else options | {"method": methods}
        return compare_models(named_models(model), cascades, folds, log_dir, options)
    data = aligned(model, cascades)
    hidden = data.labels.take(data.hidden)
    rows: dict[str, dict[str, Any]] = {}

    def error(alpha: Any) -> dict[str, float]:
        return {} if truth is None else {"error": mean_error(model.graph, alpha, truth, hidden)}

    for method, chosen in [
        (method, auto.named(method)) for method in ([methods] if isinstance(methods, str) else methods)
    ]:
        name = "auto" if chosen is None else chosen.name
        name = f"{name}-{len(rows) + 1}" if name in rows else name
        begun = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):  # they are in the notes
                result = fit(model, cascades, method, truth=truth, log_dir=log_dir and Path(log_dir, name), **options)
        except Unsuited as refusal:
            rows[name] = {"converged": False, "notes": str(refusal)}
        else:
            seconds = time.perf_counter() - begun
            notes = ". ".join(result.notes)
            rows[name] = error(result.alpha) | {"seconds": seconds, "converged": result.converged, "notes": notes}
    if truth is not None:
        rows["constant 0.5"] = error(0.5) | {"converged": True, "notes": "a guess that ignores the data"}
    columns = ["error", "seconds", "converged", "notes"][truth is None :]
    return pd.DataFrame(list(rows.values()), index=pd.Index(rows, name="method"), columns=columns).reset_index()
