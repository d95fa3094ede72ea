"""What the library raises and warns, and the checks of plain arguments that every part shares."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

MAX_HORIZON = 10_000
_ROUNDED_SUM = 1e-5  # by which chances in single precision, or printed to six digits, may miss 1


class InputError(ValueError):
    """Input that cannot be used. The message names the value, its place and the remedy.

    Examples:
        >>> try:
        ...     cascades.hide(["nobody"])
        ... except dt.InputError as error:
        ...     print("nobody" in str(error))
        True
    """


class Unsuited(InputError):
    """A method cannot serve this model or these data, though another may."""


class FitWarning(UserWarning):
    """A fit or an analysis ran, but its result should be read with care.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=dt.FitWarning):  # stop at any doubt
        ...     checked = dt.fit(dt.SI(graph), cascades)
    """


class ConvergenceWarning(FitWarning):
    """A fit stopped before it met its convergence test, or belief propagation did not settle.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=dt.ConvergenceWarning):
        ...     dt.fit(dt.SI(graph), cascades, dt.MLE(max_iterations=1)).converged
        False
    """


def plain(value: Any) -> Any:
    """A NumPy or torch scalar as its Python equal; anything else unchanged."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def some(values: Iterable[Any], limit: int = 5) -> str:
    """The first few values, for a message."""
    head = [repr(plain(value)) for value in islice(values, limit + 1)]
    return ", ".join(head[:limit]) + (", ..." if len(head) > limit else "")


def whole(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """`value` as an int in `least..most`."""
    value = plain(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and math.isfinite(value) and value == int(value)):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} is {value!r}; give a whole number {span}")
    return int(value)


def real(name: str, value: Any, least: float = 0.0, most: float = math.inf, *, strict: bool = False) -> float:
    """`value` as a finite float between `least` and `most`, which `strict` excludes."""
    value = plain(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and (least < value < most if strict else least <= value <= most)):
        left, right = "()" if strict else "[]"
        raise InputError(f"{name} is {value!r}; give a finite number in {left}{least:g}, {most:g}{right}")
    return float(value)


def choice(name: str, value: Any, options: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(options)}")


def steps(horizon: Any) -> int:
    """A discrete horizon."""
    return horizon if type(horizon) is int and 0 < horizon <= MAX_HORIZON else whole("horizon", horizon, 1, MAX_HORIZON)


def index_of(values: Any) -> Any:
    """That of a Series or a DataFrame, and `None` of anything else."""
    return values.index if hasattr(values, "iloc") else None


def numeric(name: str, values: Any) -> np.ndarray:
    """A tensor, array or nested list of numbers as an array, which may share its memory."""
    if (index := index_of(values)) is not None and len(index) and index.inferred_type in ("string", "mixed"):
        raise InputError(
            f"{name} has the labels {some(index)}, but is taken in order; give its .to_numpy() if that is meant"
        )
    if hasattr(values, "detach"):
        is_narrow = values.is_floating_point() and values.element_size() < 4  # NumPy has no bfloat16
        values = (values.float() if is_narrow else values).numpy(force=True)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths; give a rectangular array") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {array.dtype}; give numbers")
    return array


def distribution(name: str, chances: Any, first: int, unit: str = "steps") -> np.ndarray:
    """The chances of `first`, `first + 1`, ... steps, without the zeros at their end."""
    array = numeric(name, chances).astype(np.float64)
    wanted = f"give the chances of {first}, {first + 1}, ... {unit}"
    if array.ndim != 1 or not len(array):
        raise InputError(f"{name} is {array.tolist()!r:.60}; {wanted}, as a list")
    require(name, array, (array >= 0) & (array <= 1), f"{wanted}, each from 0 to 1")
    if abs(array.sum() - 1) > _ROUNDED_SUM:
        raise InputError(f"{name} is {array.tolist()!r:.60}, which sums to {array.sum():.6g}; {wanted} that sum to 1")
    return np.trim_zeros(array / array.sum(), "b")


def require(name: str, values: np.ndarray, good: np.ndarray, remedy: str) -> None:
    """Refuse the first entry of `values` that is not `good`."""
    if not good.all():
        place = np.unravel_index(int(np.argmin(good)), good.shape)
        index = f"[{', '.join(map(str, place))}]" if place else ""
        raise InputError(f"{name}{index} is {values[place].item()!r}; {remedy}")
