"""From delimited text to rows of cells, without its blank lines and comments."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import count, is_number

COMMENT = re.compile(r"[#%]([\s#%]|$)")  # wherever it stands, unlike `#hashtag`
# A spreadsheet runs a cell that begins so, and we skip a comment. An apostrophe in front prevents both.
UNSAFE = re.compile(rf"'*(\s*[=+\-@]|{COMMENT.pattern})")
MAX_CELLS = 100_000_000
ROWS = pa.list_(pa.large_string())

_SKIPPED = re.compile(r"^[ \t]*([#%]([ \t#%].*)?|```\w*[ \t]*)$", re.MULTILINE)  # comments, and Markdown's fences
_SEPARATOR = re.compile(r'\A(\s*)"?sep=([\t;|,:]).*', re.IGNORECASE)  # Excel's first line
_SAMPLE = 200  # lines from which the conventions of a file are told
_BATCH = 128  # rows that are Python's lists at one time; more would keep its garbage collector busy
_BLOCK = 2**17  # rows
_MOST_COLUMNS = 1_000_000


class Rows(NamedTuple):
    lines: np.ndarray  # their numbers in the file
    cells: Any  # an Arrow list of strings for each

    @property
    def widths(self) -> np.ndarray:
        return np.diff(np.asarray(self.cells.offsets))

    def where(self, keep: np.ndarray) -> Rows:
        return self if keep.all() else Rows(self.lines[keep], self.cells.filter(keep))


class Delimited:
    """A line that begins with `#` or `%` and a space is a comment. Without the space it may be a hashtag's row.

    Attributes:
        mark: between cells, or a space.
        sample: the first lines that hold rows.
        cut_width: once `blocks` has run, the cells in a last line that lacks its line feed.
    """

    def __init__(self, texts: Callable[[], Iterable[str]], path: PathLike) -> None:
        self.texts, self.path = texts, path
        self._top = next(iter(texts()), "")
        lines = (line[0] for line in re.finditer(r".*\S.*", _SEPARATOR.sub("", self._top)))
        self.sample = list(islice((line for line in lines if not _SKIPPED.match(line)), _SAMPLE))
        self.mark = stated[2] if (stated := _SEPARATOR.match(self._top)) else _delimiter(self.sample)
        self.cut_width: int | None = None
        self._comments: list[int] = []
        self._hashtags: list[int] = []

    @property
    def notes(self) -> list[str]:
        """On the lines that `blocks` has passed."""
        notes = []
        if self._comments:
            notes.append(f"Skipped {count(len(self._comments), 'comment line')}, from line {min(self._comments)}.")
        if self._hashtags:
            notes.append(
                f"Read {count(len(self._hashtags), 'line')} with # or % in front as data, from line "
                f"{self._hashtags[0]}; a comment has a space after that mark."
            )
        return notes

    def captions(self, line: int) -> list[list[str]]:
        """The cells of the last comments above that line, from the nearest on, without their mark and with it."""
        above = [text.strip() for text in self._top.split("\n", line)[: line - 1][::-1][:_SAMPLE]]
        texts = [each for text in above if text.startswith(("#", "%")) for each in (text.lstrip("#% \t"), text)]
        return [[cell.strip(' "') for cell in text.split(self.mark.strip(" ") or None)] for text in texts]

    def blocks(self) -> Iterator[Rows]:
        self._comments, self._hashtags, rule = [], [], None
        for rows in self._parsed():
            first = pc.utf8_ltrim_whitespace(pc.list_element(rows.cells, 0))
            is_marked = np.asarray(pc.or_(pc.starts_with(first, "#"), pc.starts_with(first, "%")))
            if is_marked.any():
                rule = rule or _Hashtags.of(rows, is_marked, self.mark, self.sample)
                is_row = ~is_marked | ((rows.lines >= rule.start) & np.isin(rows.widths, rule.widths))
                self._comments += rows.lines[~is_row].tolist()
                self._hashtags += rows.lines[is_row & is_marked].tolist()
                rows = rows.where(is_row)
            yield rows

    def _parsed(self) -> Iterator[Rows]:
        """A blank line follows the text. Only a quote that is never closed can keep it from being the last row."""
        lines = chain(chain.from_iterable(map(io.StringIO, self._without_comments())), ["\n"])
        reader = csv.reader(lines, delimiter=self.mark, skipinitialspace=True)
        held: list[Rows] = []
        done, size, widest, last = 0, 0, 0, []
        while True:
            batch: list[list[str]] = []
            try:
                batch.extend(islice(reader, _BATCH))
            except csv.Error as error:
                raise InputError(
                    f"{self.path}, line {done + len(batch) + 1}: a cell does not end ({error}); close its quote"
                ) from error
            if batch:
                held.append(Rows(_line_numbers(batch, done, reader.line_num), pa.array(batch, ROWS)))
                done, size, last = reader.line_num, size + len(batch), batch[-1]
                require_cells(size, widest := max(widest, *map(len, batch)), self.path)
            if len(batch) < _BATCH and last:
                raise self._open_quote(held[-1].lines[-1] if held else done)
            if held and (not batch or size >= min(_BLOCK, MAX_CELLS // 4 // max(widest, 1))):
                rows = Rows(np.concatenate([each.lines for each in held]), pa.concat_arrays([e.cells for e in held]))
                yield rows.where(rows.widths > 0)
                held, size, widest = [], 0, 0
            if not batch:
                return

    def _without_comments(self) -> Iterator[str]:
        done = 0
        for text in self.texts():
            text = text if done else _SEPARATOR.sub(r"\1", text)
            if "#" in text or "%" in text or "```" in text:
                lines = text.split("\n")
                self._comments += [number for number, line in enumerate(lines, done + 1) if _SKIPPED.match(line)]
                text = _SKIPPED.sub("", text)
            if self.mark == " ":
                text = text.replace("\t", " ")
            if text.count(self.mark) > _MOST_COLUMNS and _most_cells(text, self.mark) > _MOST_COLUMNS:
                raise InputError(f"{self.path} has a row of over {_MOST_COLUMNS:,} cells; give a long table")
            unended = text.rpartition("\n")[2]
            self.cut_width = len(unended.split(self.mark.strip(" ") or None)) if unended.strip() else None
            done += text.count("\n")
            yield text

    def _open_quote(self, line: int) -> InputError:
        return InputError(f"{self.path}, line {line}: a quote opens a cell, but it is never closed; close it")


class _Hashtags(NamedTuple):
    """Which marked lines are rows: those from the line `start` on that have one of the table's `widths`."""

    widths: list[int]
    start: int

    @classmethod
    def of(cls, rows: Rows, is_marked: np.ndarray, mark: str, sample: list[str]) -> _Hashtags:
        chosen = np.union1d(np.arange(len(is_marked))[:_SAMPLE], np.flatnonzero(is_marked)[:_SAMPLE])
        top = dict(zip(rows.lines[chosen].tolist(), rows.cells.take(chosen).to_pylist(), strict=True))
        plain = {line: row for line, row in top.items() if not row[0].lstrip().startswith(("#", "%"))}
        if not plain or all(line.startswith('"') for line in sample):
            return cls(np.unique(rows.widths).tolist() if plain else [int(np.bincount(rows.widths).argmax())], 0)
        widths = sorted({len(row) for row in plain.values()} - {1})
        marked = {line: row for line, row in top.items() if line not in plain and len(row) in widths}
        tags = [row[0].lstrip()[1:] for row in marked.values()]
        words = {cell for row in plain.values() for cell in row if not is_number(cell)}
        if any(re.match(r"#\w", cell) for row in top.values() for cell in row[1:]):
            return cls(widths, 0)
        if all(is_number(row[0]) for row in plain.values()) or not words.isdisjoint(tags):  # rows that were struck out
            return cls([], 0)
        start = next(iter(plain))
        later = sum(line > start for line in marked)
        if len(set(tags)) < len(tags) or not words.isdisjoint(cell for row in marked.values() for cell in row[1:]):
            return cls(widths, 0)
        return cls(widths if mark != " " or later > len(plain) else [], start)


def require_cells(rows: int, columns: int, path: PathLike) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(f"{path} has {rows:,} rows of up to {columns:,} cells, over {MAX_CELLS:,} in all; split it")


def trimmed(cells: Any) -> Any:
    """Null where blank, and without the apostrophe that `write_table` puts before a formula."""
    cells = pc.utf8_trim_whitespace(cells)
    if pc.any(pc.starts_with(cells, "'")).as_py():
        cells = pc.replace_substring_regex(cells, f"^'({UNSAFE.pattern})", r"\1")
    is_blank = pc.equal(cells, "")
    return pc.if_else(is_blank, None, cells) if pc.any(is_blank).as_py() else cells


def _line_numbers(batch: list[list[str]], before: int, after: int) -> np.ndarray:
    if after - before == len(batch):
        return np.arange(before + 1, after + 1)
    return before + np.cumsum([1, *(1 + sum(cell.count("\n") for cell in row) for row in batch[:-1])])


def _most_cells(text: str, mark: str) -> int:
    return 1 + max(line.count(mark) for line in text.split("\n"))


def _delimiter(lines: list[str]) -> str:
    """The one that most lines have. `csv.Sniffer` is misled by titles and by decimal commas."""
    sample = re.sub(r'(?<![^\s,;|])"(?:[^"]|"")*"(?![^\s,;|])', "x", "\n".join(lines)).split("\n")
    sample = [line for line in sample if not line.startswith(("#", "%"))] or sample

    def support(mark: str) -> int:
        """The number of lines that have it, if they are the table and not its title."""
        count = sum(mark in line for line in sample)
        return count if 2 * count > len(sample) or (count > 1 and mark in sample[-1] and mark in sample[-2]) else 0

    mark = max("\t;|,", key=support)  # a comma loses ties, since it may be a decimal one
    if mark == "\t" and all(re.fullmatch(r"[-+.\de\s]*", line) and " " in line.strip() for line in sample):
        return " "  # numbers, between both spaces and tabs
    return mark if support(mark) else " "
