"""Several methods on the same data."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmptorch.analysis.metrics import mean_error
from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import FitWarning, Unsuited
from dmptorch.fitting import auto
from dmptorch.fitting.fit import fit
from dmptorch.fitting.method import Method
from dmptorch.io.atomic import PathLike
from dmptorch.models.base import aligned
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd


def compare(
    model: Process,
    cascades: Cascades,
    methods: Iterable[str | Method] = ("auto", "dmp-likelihood", "dmp"),
    *,
    truth: Any = None,
    log_dir: PathLike | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit with each method, and tabulate its time, its notes and, given the `truth`, its `mean_error`.

    A method that cannot serve the data gets a row that says why. Each logs to its own folder under `log_dir`.
    Other options go to `fit`.
    """
    import pandas as pd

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
