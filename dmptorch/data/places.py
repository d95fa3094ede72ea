"""The pairs of places on a map, with their distances."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import spatial

from dmptorch.data.errors import InputError, numeric, plain, real, some

_MOST_EDGES = 50_000_000
_EARTH = 6371.0088  # kilometres, its mean radius
_LATITUDE, _LONGITUDE = (
    r"(?i).*latitude.*|(.*[\W_])?lat([\W_].*)?",
    r"(?i).*longitude.*|(.*[\W_])?(long?|lng)([\W_].*)?",
)
_NO_COORDINATE = r"(?i)(.*[\W_])?(id|node|name|label|index|time|day|date|inftime)|Unnamed: \d+"


class Map(NamedTuple):
    """What `Graph.from_coordinates` gives, as in `Topology`."""

    edge_index: np.ndarray
    distance: np.ndarray
    labels: pd.Index
    places: np.ndarray
    notes: tuple[str, ...] = ()


def pairs_of_places(frame: Any, within: float | None) -> Map:
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame(np.atleast_1d(numeric("the coordinates", frame)))
    limit = np.inf if within is None else real("within", within, strict=True)
    points, is_on_globe = _points(frame)
    reach = 2 * _EARTH * np.sin(min(limit / (2 * _EARTH), np.pi / 2)) if is_on_globe and within else limit
    tree, reach = spatial.KDTree(points), reach * (1 + 1e-12)  # so that rounding loses no pair at just that distance
    count = len(points) ** 2 if within is None else int(tree.count_neighbors(tree, reach))
    if (edges := count - len(points)) > _MOST_EDGES:
        raise InputError(
            f"the {len(points):,} places make {edges:,} edges, above {_MOST_EDGES:,}; give a shorter within="
        )
    pairs = tree.query_pairs(reach, output_type="ndarray").T
    edge_index = np.hstack([pairs, pairs[::-1]])
    edge_index = edge_index[:, np.argsort(edge_index[0] * len(points) + edge_index[1])]
    distance = np.linalg.norm(points[edge_index[0]] - points[edge_index[1]], axis=1)
    if not is_on_globe:
        return Map(edge_index, distance, frame.index, np.pad(points, [(0, 0), (0, 1)])[:, :2].copy())
    distance = 2 * _EARTH * np.arcsin((distance / (2 * _EARTH)).clip(max=1))  # from chords to arcs
    note = "The coordinates are degrees, so distances are in kilometres."
    return Map(edge_index, distance, frame.index, _flattened(points), (note,))


def _flattened(points: np.ndarray) -> np.ndarray:
    """Points of the globe as seen from above their middle, with north up."""
    x, y, z = points.mean(axis=0)
    east, north = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    eastward = [-np.sin(east), np.cos(east), 0.0]
    northward = [-np.sin(north) * np.cos(east), -np.sin(north) * np.sin(east), np.cos(north)]
    return points @ np.transpose([eastward, northward])


def _points(frame: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """In a Euclidean space, and whether they lie on the globe."""
    names = [str(name) for name in frame.columns]
    if not len(frame) or not 1 <= len(names) <= 3 or any(re.fullmatch(_NO_COORDINATE, name) for name in names):
        raise InputError(
            f"the table of places has {len(frame):,} rows and the columns {some(names, 8)}; give one to three columns "
            "of coordinates alone, with the labels as its index"
        )
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    _require(frame, np.isfinite(values), "give a finite number")
    latitude, longitude = ([bool(re.fullmatch(pattern, name)) for name in names] for pattern in (_LATITUDE, _LONGITUDE))
    if not any(latitude + longitude):
        return values, False
    if len(names) != 2 or sum(latitude) != 1 or latitude != longitude[::-1]:
        raise InputError(
            f"the places have the columns {some(names)}; give a latitude and a longitude alone, or x and y"
        )
    _require(frame, np.abs(values) <= np.where(latitude, 90, 360), "give degrees, or name the columns x and y")
    north, east = np.radians(values[:, latitude][:, 0]), np.radians(values[:, longitude][:, 0])
    return _EARTH * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]), True


def _require(frame: pd.DataFrame, is_good: np.ndarray, remedy: str) -> None:
    for row, column in np.argwhere(~is_good)[:1]:
        value, place = plain(frame.iat[row, column]), plain(frame.index[row])
        raise InputError(f"{frame.columns[column]!r} is {value!r} for the place {place!r}; {remedy}")
