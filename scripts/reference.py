#!/usr/bin/env python3
"""Print docs/reference.md, from the public names' signatures and docstrings."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import dmptorch as dt

HEAD = """# Reference

Every public name, with its arguments. `help(dt.NAME)` explains each argument, and [API](api.md) groups the names by
task. `python scripts/reference.py` prints this page, and a test keeps it current.
"""


def call(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    kept = [p.replace(annotation=p.empty) for p in parameters if p.name != "self" and not p.name.startswith("_")]
    text = str(inspect.Signature(kept))
    return f"`{name}{text.replace(repr(dt.SI), 'SI')}`"


def summary(item: Any) -> str:
    return " ".join((inspect.getdoc(item) or "").split("\n\n")[0].split())


def members(kind: type) -> Iterator[str]:
    """Those of the class itself. `Process` also lists those of its base."""
    if kind in (dt.Cascades, dt.Result):
        yield "- " + ", ".join(f"`.{field.name}`" for field in fields(kind) if not field.name.startswith("_"))
    for owner in (kind, *kind.__bases__) if kind is dt.Process else (kind,):
        for name, held in vars(owner).items():
            if name.startswith("_") or name in ("extra_repr", "name"):
                continue
            if isinstance(held, property):
                yield f"- `.{name}` {summary(held)}".rstrip()
            elif inspect.isroutine(member := getattr(owner, name)):
                yield f"- {call(f'.{name}', member)} {summary(member)}".rstrip()


def page() -> str:
    sections = [HEAD]
    for name in dt.__all__:
        item = getattr(dt, name)
        is_made = name not in ("Cascades", "Result") and not (inspect.isclass(item) and issubclass(item, BaseException))
        lines = [f"## {name}", "", f"{call(name, item)} {summary(item)}" if is_made else summary(item)]
        listed = list(members(item)) if inspect.isclass(item) else []
        sections.append("\n".join([*lines, *([""] * bool(listed)), *listed, ""]))
    return "\n".join(sections)


if __name__ == "__main__":
    print(page(), end="")
