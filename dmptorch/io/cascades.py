"""Reading cascades."""

from __future__ import annotations

from typing import Any

from dmptorch.data.cascades import Cascades
from dmptorch.data.frames import from_frame
from dmptorch.io.atomic import PathLike
from dmptorch.io.tables import read_table


def read_cascades(path: PathLike, horizon: float | None = None, **options: Any) -> Cascades:
    """Read a `cascade,node,time` table."""
    return from_frame(read_table(path), horizon, place=f"{path}, line", **options)
