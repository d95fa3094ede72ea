"""Columns of labels: their distinct names, the codes among them for nobody, and two spellings of one name."""

from __future__ import annotations

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.cells import NO_VALUE, RECALCULATE, SHEET_ERRORS, key, refuse
from dmptorch.io.sheets import spell

INFECTOR = r"(infector|infectedby|parent)(id)?"  # which the first case of an outbreak lacks
_NOBODY = (
    rf"(?i:{'|'.join(map(re.escape, NO_VALUE - {'na', 'nat', 'nan'}))}|n\.a\.?|unknown|unk|nobody|missing)|NaN|nan"
)
_CODE = rf"{_NOBODY}|NA|-1|-9+|999+"  # the last four may as well be names
_WHOLE = r"0|[1-9]\d*"
_AS_FLOAT = r"\d+\.0+|\d(\.\d+)?[eE]\+\d+"  # as NumPy, R and pandas may write a whole number
_NO_ACCENTS = dict.fromkeys(range(0x300, 0x370))  # the combining marks
_COMPARED = 100_000  # names that are searched for two spellings of one


class Coded(NamedTuple):
    """Attributes:
    code: `[columns, rows]`, each cell's place among the `names`, or -1 for nobody.
    names: in the order of the rows.
    """

    code: np.ndarray
    names: np.ndarray

    def without(self, is_gone: np.ndarray) -> Coded:
        """With those names as nobody."""
        place = np.append(np.where(is_gone, -1, np.cumsum(~is_gone) - 1), -1).astype(np.int32)
        return Coded(place[self.code], self.names[~is_gone]) if is_gone.any() else self


def parse_labels(columns: list[pd.Series], place: str, as_text: bool, notes: list[str]) -> Coded:
    """Of some columns that name things of one kind. A file's labels are text, and a frame's keep their types."""
    for column in (column for column in columns if pd.api.types.is_object_dtype(column)):
        refuse(~column.map(pd.api.types.is_hashable).to_numpy(bool), column, place, "give one label in each row")
    parts = [pd.factorize(column) for column in columns]
    sizes = np.cumsum([0, *(len(distinct) for _, distinct in parts)])
    code = np.stack([np.where(own < 0, -1, own + size) for (own, _), size in zip(parts, sizes, strict=False)])
    found = [name for _, distinct in parts for name in distinct.tolist()]
    names = _spelled(found, notes) if as_text else _merged(found, notes)
    merged, distinct = pd.factorize(np.fromiter(names, dtype=object, count=len(names)))
    code = np.append(merged, -1).astype(np.int32)[code]
    if len(columns) > 1:
        order = pd.unique(code.T.ravel())
        order = order[order >= 0]
        code, distinct = np.append(np.argsort(order), -1).astype(np.int32)[code], distinct[order]
    for error in np.flatnonzero(pd.Index(distinct, dtype=object, tupleize_cols=False).isin(SHEET_ERRORS)):
        for column, own in zip(columns, code, strict=True):
            refuse(own == error, column, place, RECALCULATE)
    return Coded(code, distinct)


def _spelled(names: list[Any], notes: list[str]) -> list[Any]:
    """Among whole numbers, 7.0 and 7.000e+00 are 7."""
    spelled = pd.Series([name if type(name) is str else spell(name) for name in names], dtype="string[pyarrow]")
    spelled = spelled.str.strip().replace("", None)
    is_float = spelled.str.fullmatch(_AS_FLOAT).fillna(False).to_numpy(bool)
    if is_float.any() and spelled[~is_float].dropna().str.fullmatch(f"{_WHOLE}|{_CODE}").all():
        values = spelled[is_float].astype(float)
        is_rounded = (values >= 1e9) & spelled[is_float].str.fullmatch(r"\d(\.\d{1,5})?E\+\d+")  # by a spreadsheet
        if is_rounded.any():
            notes.append(f"Labels such as {spelled[is_float][is_rounded].iloc[0]} may have lost digits, and so merged.")
        elif (values % 1 == 0).all() and values.max() < 2**53:
            notes.append(f"Labels such as {spelled[is_float].iloc[0]} are read as whole numbers.")
            spelled[is_float] = values.astype(np.int64).astype(str)
    return spelled.to_numpy(object, na_value=None).tolist()


def _merged(names: list[Any], notes: list[str]) -> list[Any]:
    """A blank turns a frame's integers into floats. Names that a file could not tell apart become the first of them."""
    names = [int(name) if isinstance(name, float) and name.is_integer() else name for name in names]
    first: dict[str, Any] = {"": None}
    merged = [first.setdefault(str(name).strip(), name) for name in names]
    if others := {name for name, usual in zip(names, merged, strict=True) if usual is not None and usual != name}:
        notes.append(f"Names taken to be others that differ only in spaces or in type: {len(others):,}.")
    return merged


def without_nobody(
    labels: Coded, columns: list[pd.Series], place: str, notes: list[str], may_lack: bool, quoted: str
) -> Coded:
    """With the usual codes for nobody as -1. One that may be a name stays, with a note.

    Args:
        may_lack: whether a row may well name nobody, as an edge from an unknown source does.
        quoted: the first lines of a file that puts its text in quotes, as R does.
    """
    spelled = pd.Series(labels.names, dtype=object).astype(str).astype("string[pyarrow]")
    is_code = spelled.str.fullmatch(_CODE).to_numpy(bool)
    if not is_code.any():
        return labels
    others, uses = spelled[~is_code], np.bincount(labels.code[labels.code >= 0])
    are_numbers = len(others) > (not may_lack) and bool(others.str.fullmatch(_WHOLE).all())
    is_gone = np.zeros(len(spelled), dtype=bool)
    for number in np.flatnonzero(is_code):
        name, is_in = spelled[number], labels.code == number
        holding = [column for column, own in zip(columns, is_in, strict=True) if own.any()]
        is_word, is_negative = not name.lstrip("-").isdigit(), name[0] == "-" and name[1:].isdigit()
        if is_word and f'"{name}"' in quoted and not are_numbers:  # R quotes a name, but not its own NA
            continue
        is_gone[number] = (is_word and are_numbers) or (name == "NA" and bool(quoted))
        if may_lack:
            is_infector = all(re.fullmatch(INFECTOR, key(column.name)) for column in holding)
            is_gone[number] |= bool(re.fullmatch(_NOBODY, name)) or (is_infector and (is_word or is_negative))
            is_gone[number] |= is_negative and len(holding) == 1 and (are_numbers or len(columns) == 1)
        is_hub = uses[number] > max(uses[~is_code].max(initial=0), 1)
        if is_gone[number] or not (is_word or is_negative or is_hub):
            continue
        if may_lack and is_hub and not others.str.fullmatch("[A-Z]{2}").any():  # NA is Namibia among countries
            raise InputError(
                f"{place} {holding[0].index[is_in[is_in.any(axis=1)][0].argmax()]}: {name} is the most frequent label, "
                f"and may stand for nobody; give --missing={name} (missing=) if it does, and --missing=none if not"
            )
        notes.append(f"{name} is read as a name; remove its rows if it stands for nobody.")
    return labels.without(is_gone)


def near_duplicates(kind: str, names: Any) -> list[str]:
    """A note if two names differ only in case, accents, punctuation or leading zeros."""
    spellings: dict[str, Any] = {}
    if re.fullmatch(f"(?:(?:{_WHOLE}) )*+", " ".join(map(str, names[:_COMPARED])) + " "):
        return []
    for name in names[:_COMPARED]:
        if (spelled := str(name)).isascii() and spelled.isalnum():
            folded = spelled.lower()
        elif spelled.isdigit() or re.search(r"[^\W\d]", spelled):  # unlike 1.5 and 15
            folded = key(unicodedata.normalize("NFKD", spelled).translate(_NO_ACCENTS))
        else:
            continue
        folded = re.sub(r"(?<!\d)0+(?=\d)", "", folded) if "0" in folded else folded
        if (other := spellings.setdefault(folded, name)) != name:
            return [f"{kind} with nearly the same name are kept apart: {some([other, name])}."]
    return []
