"""The reader of delimited text. It takes a block of lines at a time, and makes no Python object for a cell."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import count, is_count, is_number, matches

COMMENT = re.compile(r"[#%]([\s#%]|$)")  # wherever it stands, unlike `#hashtag`
# A spreadsheet runs a cell that begins so, and we skip a comment. An apostrophe in front prevents both.
UNSAFE = re.compile(rf"'*(\s*[=+\-@]|{COMMENT.pattern})")
_FENCE = r"```\w*$"  # around a table that was copied from Markdown
_SEPARATOR = re.compile(r'"?sep=(.)', re.IGNORECASE)  # Excel's first line
_WORD = re.compile(r'"((?:\\"(?=.*")|""|[^"])*)"(?!\S)|(\S+)')
_SAMPLE = 1000  # rows from which the conventions of a file are told
_TEXT = pa.large_string()


class Block(NamedTuple):
    """Some rows of a table."""

    lines: np.ndarray  # their numbers in the file
    cells: Any  # an Arrow list of untrimmed strings for each

    @classmethod
    def of(cls, rows: dict[int, list[str | None]]) -> Block:
        return cls(np.fromiter(rows, np.int64), pa.array(list(rows.values()), pa.list_(_TEXT)))

    @property
    def widths(self) -> np.ndarray:
        return np.diff(np.asarray(self.cells.offsets))

    def where(self, keep: np.ndarray) -> Block:
        return self if keep.all() else Block(self.lines[keep], self.cells.filter(keep))

    def column(self, position: int) -> Any:
        """Trimmed, and null where a cell is blank or absent."""
        starts = np.asarray(self.cells.offsets)[:-1]
        return _labels(self.cells.values.take(pa.array(starts + position, mask=self.widths <= position)))

    def rows(self, limit: int | None = None) -> dict[int, list[str | None]]:
        """The first rows by their numbers."""
        cells = self.cells[:limit]
        flat = _labels(cells.flatten()).to_numpy(zero_copy_only=False).tolist()
        bounds = np.asarray(cells.offsets) - cells.offsets[0].as_py()
        spans = zip(self.lines[:limit].tolist(), pairwise(bounds.tolist()), strict=True)
        return {line: flat[start:stop] for line, (start, stop) in spans}


@dataclass
class _Tally:
    """A number of lines, and the first of them."""

    lines: int = 0
    first: int = 0

    def add(self, lines: np.ndarray) -> None:
        if len(lines):
            self.first = min(self.first or int(lines[0]), int(lines[0]))
            self.lines += len(lines)


class Delimited:
    """The rows of a text, without blank lines and comments. The attributes are set as `blocks` runs.

    A line that begins with `#` or `%` and a space is a comment. Without the space it is *marked*, and may be a row
    that begins with a hashtag.

    Attributes:
        caption: the cells of the comment just above the first row, if they are as many as that row's.
        row_names: "quoted" or "bare" if the header lacks a cell for the row names, as in R's `write.table`. The
            header then gets a blank first cell.
        is_cut: whether the last line has no line feed.
    """

    def __init__(self, texts: Callable[[], Iterable[str]], path: PathLike) -> None:
        self.texts, self.path = texts, path
        self.mark: str | None = None
        self.caption: list[str] | None = None
        self.row_names: str | None = None
        self.is_cut = False
        self._comments, self._hashtags = _Tally(), _Tally()

    @property
    def notes(self) -> list[str]:
        notes = []
        if self._comments.lines:
            notes.append(f"Skipped {count(self._comments.lines, 'comment line')}, from line {self._comments.first}.")
        if self._hashtags.lines:
            notes.append(
                f"Read {count(self._hashtags.lines, 'line')} with # or % in front as data, from line "
                f"{self._hashtags.first}; a comment has a space after that mark."
            )
        return notes

    def blocks(self) -> Generator[Block, None, None]:
        self._comments, self._hashtags = _Tally(), _Tally()
        done, rest, rule = 0, "", None
        for text in self.texts():
            self.is_cut = not text.endswith("\n")
            text = rest + text
            if rule is None:
                self.mark = delimiter(line[0] for line in re.finditer(".+", text))
            lines = pc.split_pattern(pa.array([text.removesuffix("\n")], _TEXT), "\n").values
            block, is_marked, used = self._split(lines, done, '"' in text, is_top=rule is None)
            if len(block.lines):
                is_top = rule is None
                rule = rule or _Hashtags.of(block, is_marked, self.mark)
                is_row = ~is_marked | rule.admits(block)
                self._comments.add(block.lines[~is_row])
                self._hashtags.add(block.lines[is_row & is_marked])
                if is_row.any():
                    block = block.where(is_row)
                    yield self._aligned(block, lines, done) if is_top else block
            done, rest = done + used, "".join(f"{line}\n" for line in lines[used:].to_pylist())
        if rest:
            raise InputError(f"{self.path}, line {done + 1}: a quote opens a cell, but it is never closed; close it")

    def _split(self, lines: Any, done: int, has_quotes: bool, is_top: bool) -> tuple[Block, np.ndarray, int]:
        """The rows, which of them are marked, and the number of lines before a quote that stays open."""
        bare = pc.utf8_trim_whitespace(lines)
        is_row = np.asarray(pc.binary_length(bare)) > 0
        is_marked = np.asarray(pc.or_(pc.starts_with(bare, "#"), pc.starts_with(bare, "%")))
        is_comment = np.zeros(len(lines), dtype=bool)
        if is_marked.any() or pc.any(pc.starts_with(bare, "```")).as_py():
            is_comment = matches(bare, f"^({COMMENT.pattern}|{_FENCE})").copy()
        is_row &= ~is_comment
        if is_top and is_row.any() and _SEPARATOR.match(bare[first := int(is_row.argmax())].as_py()):
            is_row[first] = False

        used, content = len(lines), lines if self.mark else bare
        parsed: dict[int, str] = {}
        if has_quotes:
            is_plain = matches(content, self._plainly_quoted())
            for row in np.flatnonzero(is_row & ~is_plain).tolist():
                if not is_row[row]:  # it lies inside a cell of an earlier row
                    continue
                if (record := self._quoted(content, row, done)) is None:
                    used = row
                    is_row[row:] = is_comment[row:] = False
                    break
                parsed[row] = "\0".join(record[0])
                is_row[row + 1 : row + record[1]] = is_comment[row + 1 : row + record[1]] = False
        cells = pc.split_pattern(content, self.mark) if self.mark else pc.utf8_split_whitespace(content)
        if has_quotes:
            cells = pa.ListArray.from_arrays(cells.offsets, pc.ascii_trim(cells.values, '"'))
        if parsed:  # no text holds a NUL, so that can stand between the cells
            joined = pc.binary_join(cells, pa.scalar("\0", _TEXT))
            mask = pa.array(np.isin(np.arange(len(lines)), list(parsed)))
            cells = pc.split_pattern(pc.replace_with_mask(joined, mask, pa.array(list(parsed.values()), _TEXT)), "\0")
        numbers = np.arange(done + 1, done + len(lines) + 1)
        self._comments.add(numbers[is_comment])
        return Block(numbers, cells).where(is_row), is_marked[is_row], used

    def _plainly_quoted(self) -> str:
        """The pattern of a line whose quotes can simply be removed."""
        if self.mark is None:
            return r'^(("[!#-~]+"|[^"\s]+)(\s+|$))*$'
        mark = rf"\x{ord(self.mark):02x}"
        cell = f'("[^"{mark}]*"|[^"{mark}]*)'
        return f"^{cell}({mark}{cell})*$"

    def _quoted(self, lines: Any, row: int, done: int) -> tuple[list[str], int] | None:
        """The cells of the record that begins in this row and its number of lines, or None if it does not end."""
        if self.mark is None:
            words = _WORD.findall(lines[row].as_py())
            return [re.sub(r'["\\]"', '"', quoted) or word for quoted, word in words], 1

        def onwards() -> Iterator[str]:
            yield from (lines[k].as_py() + "\n" for k in range(row, len(lines)))
            raise EOFError

        reader = csv.reader(onwards(), delimiter=self.mark, skipinitialspace=True)
        try:
            return next(reader), reader.line_num
        except EOFError:
            return None
        except csv.Error as error:
            place = f"{self.path}, line {done + row + 1}"
            raise InputError(f"{place}: a quote opens a cell, but {error}; close it") from error

    def _aligned(self, block: Block, lines: Any, done: int) -> Block:
        """The first block, with a cell for the row names if its header lacks one. Also finds the caption."""
        top, widths = block.lines[0] - done - 1, block.widths[:_SAMPLE]
        if top and (above := lines[top - 1].as_py().strip()).startswith(("#", "%")):
            readings = (text.split(self.mark) for text in (above.lstrip("#% \t"), above))
            self.caption = next((cells for cells in readings if len(cells) == widths[0]), None)
        if len(widths) < 2 or (widths[1:] != widths[0] + 1).any():
            return block
        header, *body = block.rows(_SAMPLE).values()
        names = [row[0] for row in body]
        if None in header or None in names or len(set(names)) < len(names) or not any(row[-1] for row in body):
            return block
        numbers = [int(str(name)) for name in names if is_count(name)]
        if all(lines[line - done - 1].as_py().lstrip().startswith('"') for line in block.lines[:_SAMPLE]):
            self.row_names = "quoted"
        elif len(numbers) == len(names) > 1 and numbers == sorted(numbers) and not any(map(is_number, header)):
            self.row_names = "bare"
        else:
            return block
        shifted = pa.array([["", *block.cells[0].as_py()]], block.cells.type)
        return Block(block.lines, pa.concat_arrays([shifted, block.cells[1:]]))


class _Hashtags(NamedTuple):
    """Which marked lines are rows: those from the line `start` on that have one of the table's `widths`."""

    widths: list[int]
    start: int

    @classmethod
    def of(cls, block: Block, is_marked: np.ndarray, mark: str | None) -> _Hashtags:
        rows = block.rows(_SAMPLE)
        plain = {line: row for (line, row), marked in zip(rows.items(), is_marked, strict=False) if not marked}
        if not plain:
            return cls([int(np.bincount(block.widths).argmax())], 0)
        if all(is_number(row[0]) for row in plain.values()):  # so `#3 4` is a row that was commented out
            return cls([], 0)
        widths = sorted({len(row) for row in plain.values()} - {1})
        start = next(iter(plain))
        below = {cell for line, row in rows.items() if line >= start for cell in row if cell and not is_number(cell)}
        marked = {line: row for line, row in rows.items() if line not in plain and len(row) in widths}
        above = [row for line, row in marked.items() if line < start]
        if mark is None and not _are_hashtags(list(marked.values()), list(plain.values()), len(above)):
            return cls([], 0)
        cells = [cell for row in above for cell in row if cell]
        has_more = any(cell.startswith("#") for cell in below) or sum(c.startswith("#") for c in cells) > len(above)
        recurs = not below.isdisjoint(cells) or len(set(cells)) < len(cells)
        is_struck_out = any(str(row[0])[1:] in below for row in above)
        return cls(widths, 0 if has_more or (recurs and not is_struck_out) else start)

    def admits(self, block: Block) -> np.ndarray:
        return (block.lines >= self.start) & np.isin(block.widths, self.widths)


def _are_hashtags(marked: list[list[str | None]], plain: list[list[str | None]], leading: int) -> bool:
    """Between spaces, `#second part` is a comment and `#bob cy` a row that was struck out, unless the table shows
    that it has hashtags: they stand in other columns, or recur, or begin most rows after the `leading` ones."""
    if any(re.match(r"#\w", cell or "") for row in (*marked, *plain) for cell in row[1:]):
        return True
    tags = [str(row[0])[1:] for row in marked]
    if not {cell for row in plain for cell in row if not is_number(cell)}.isdisjoint(tags):
        return False
    return len(set(tags)) < len(tags) or len(tags) - leading > len(plain)


def delimiter(lines: Iterable[str]) -> str | None:
    """The mark between cells, or None for spaces."""
    skipped = re.compile(rf"\s*($|{COMMENT.pattern}|{_FENCE})")
    sample = list(islice((line for line in lines if not skipped.match(line)), 200))
    if sample and (stated := _SEPARATOR.match(sample[0])):
        return stated[1] if stated[1] in "\t;|,:" else None
    sample = re.sub(r'(?<![^\s,;|])"(?:[^"]|"")*"(?![^\s,;|])', "x", "\n".join(sample)).split("\n")
    sample = [line for line in sample if not line.startswith(("#", "%"))] or sample

    def support(mark: str) -> int:
        """The number of lines that have it, if they are the table and not its title."""
        lines = sum(mark in line for line in sample)
        return lines if 2 * lines > len(sample) or (lines > 1 and mark in sample[-1] and mark in sample[-2]) else 0

    mark = max("\t;|,", key=support)  # a comma loses ties, since it may be a decimal one
    if mark == "\t" and all(re.fullmatch(r"[-+.\de\s]*", line) and " " in line.strip() for line in sample):
        return None  # numbers, between both spaces and tabs
    return mark if support(mark) else None


def label(cell: str) -> str | None:
    """A cell, trimmed, and without the apostrophe that `write_table` puts before a formula."""
    return _labels(pa.array([cell], _TEXT))[0].as_py() if cell.lstrip().startswith("'") else cell.strip() or None


def _labels(cells: Any) -> Any:
    cells = pc.utf8_trim_whitespace(cells)
    if pc.any(pc.starts_with(cells, "'")).as_py():
        cells = pc.replace_substring_regex(cells, f"^'({UNSAFE.pattern})", r"\1")
    is_blank = pc.equal(cells, "")
    return pc.if_else(is_blank, None, cells) if pc.any(is_blank).as_py() else cells
