"""Versioned files of tensors and built-in values, which load without running any code."""

from __future__ import annotations

import datetime
import hashlib
import io
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dmptorch.data.errors import InputError, plain
from dmptorch.data.graph import Graph, topology_of
from dmptorch.io.atomic import PathLike, replacing
from dmptorch.io.migration import migrate

_OF_A_MAP = ("distance", "places")

FORMAT_VERSION = 4

_LABEL_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "frozenset": (
        frozenset,
        lambda label: [pack_label(x) for x in label],
        lambda held: frozenset(map(unpack_label, held)),
    ),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
}


def write(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # torch reports a failed write as an obscure RuntimeError
    torch.save({"format": f"dmptorch {kind}", "version": FORMAT_VERSION, **content}, buffer)
    with replacing(path) as stream:
        stream.write(buffer.getbuffer())


def read(path: PathLike, kind: str) -> dict[str, Any]:
    foreign = InputError(
        f"{path} is not a whole dmptorch {kind}: it is damaged, or of another kind; give the file that was saved"
    )
    with open(path, "rb") as stream:
        try:
            damaged = zipfile.ZipFile(stream).testzip()  # torch does not verify the checksums
            stream.seek(0)
            content = None if damaged else torch.load(stream, map_location="cpu", weights_only=True)
        except Exception as error:
            raise foreign from error
    if not isinstance(content, dict) or content.get("format") != f"dmptorch {kind}":
        raise foreign
    if content.get("version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {content.get('version')}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade dmptorch"
        )
    migrate(content, kind)
    return content


def pack_graph(graph: Graph) -> dict[str, Any]:
    labels = None if graph.labels == range(graph.num_nodes) else [pack_label(label) for label in graph.labels]
    held = {name: getattr(topology_of(graph), name) for name in _OF_A_MAP}
    of_map = {name: None if values is None else torch.from_numpy(values) for name, values in held.items()}
    return {"edge_index": graph.edge_index, "num_nodes": graph.num_nodes, "labels": labels, **of_map}


def unpack_graph(packed: dict[str, Any]) -> Graph:
    labels = None if packed["labels"] is None else [unpack_label(label) for label in packed["labels"]]
    graph = Graph(packed["edge_index"], packed["num_nodes"], labels=labels)
    for name in _OF_A_MAP:
        setattr(topology_of(graph), name, None if packed[name] is None else packed[name].numpy())
    return graph


def pack_label(label: Any) -> Any:
    """A label in built-in types. A list, which no label can be, holds the name of a type and its value."""
    label = plain(label)
    if label is None or type(label) in (str, int, float, bool):
        return label
    if isinstance(label, tuple):
        return tuple(map(pack_label, label))
    for name, (kind, pack, _) in _LABEL_TYPES.items():
        if isinstance(label, kind):
            return [name, pack(label)]
    raise InputError(
        f"the label {label!r} is a {type(label).__name__}, which cannot be saved safely; "
        "label the nodes with text, numbers, dates or tuples, or keep result.to_frame()"
    )


def unpack_label(held: Any) -> Any:
    if isinstance(held, list):
        return _LABEL_TYPES[held[0]][2](held[1])
    return tuple(map(unpack_label, held)) if isinstance(held, tuple) else held


def digest(*parts: Any) -> str:
    """A hash of arrays, tensors and values that print the same whenever they are the same."""
    state = hashlib.blake2b(digest_size=16)
    for part in parts:
        part = part.numpy(force=True) if isinstance(part, torch.Tensor) else part
        state.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode())
    return state.hexdigest()
