"""Results as HTML tables, for `_repr_html_`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_ROWS = 20
_LABELS = "node", "target", "infector", "cascade"  # columns that are never rounded; so is "source", beside "target"


def as_html(title: str, tables: Mapping[str, pd.DataFrame | None], notes: Iterable[str] = ()) -> str:
    """The first rows of each table under its caption, and then the notes. An empty table is skipped."""
    parts = [f"<p><b>{escape(title)}</b></p>"]
    for caption, table in tables.items():
        if table is None or table.empty:
            continue
        if len(table) > _ROWS:
            caption += f" (the first {_ROWS} of {len(table):,} rows)"
        head = table.head(_ROWS)
        cells = head.astype(object).where(head.notna(), "")
        labels = cells.columns.intersection([*_LABELS, *["source"] * ("target" in cells)])
        cells = cells.assign(**{name: cells[name].map(str) for name in labels}).map(_cell).rename_axis(None)
        parts += [f"<p>{escape(caption)}</p>", cells.to_html(index=table.index.name is not None, border=0)]
    if items := "".join(f"<li>{escape(note)}</li>" for note in notes):
        parts.append(f"<ul>{items}</ul>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
