"""Formulas, which formulaic turns into design matrices once they are known to hold nothing but arithmetic."""

from __future__ import annotations

import ast
import json
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dmptorch.data.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_OF_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor", "minimum", "maximum")
_OF_FORMULAIC = ("C", "I", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "log", "log2", "log10", "exp")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "contr.poly", "Treatment", "Sum")
_FUNCTIONS = (*_OF_FORMULAIC, "offset", *_CONTRASTS, *(f"np.{name}" for name in _OF_NUMPY))
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
MOST_COLUMNS = 300
_SLACK = 10  # times as many terms may be written, since repeated ones merge and others are subtracted
_PRODUCTS_PER_TERM = 100  # formulaic forms every ordered product of a power, and so many take as long as one term
_HIGHEST_POWER = 6  # of a sum of terms
_LARGEST_BASIS = 200  # columns of one polynomial or spline
_CONTEXT = {"offset": lambda values: np.asarray(values, dtype=np.float64)}
_QUOTED = re.compile(r"`([^`]*)`")


class Columns(NamedTuple):
    """As in `Design`."""

    matrix: np.ndarray
    terms: tuple[str, ...]
    factors: tuple[tuple[int, ...], ...]
    coding: str
    offset: np.ndarray | None

    def without(self, mask: np.ndarray) -> Columns:
        """Without some whole terms of the formula."""
        place = np.cumsum(~mask) - 1
        factors = tuple(tuple(place[list(own)].tolist()) for own in self.factors if not mask[own[0]])
        terms = tuple(term for term, is_left_out in zip(self.terms, mask, strict=True) if not is_left_out)
        return self._replace(matrix=self.matrix[:, ~mask], terms=terms, factors=factors)


class Formula:
    """The right-hand side of a formula.

    formulaic hands each factor to Python's `eval`. So a factor may hold only columns, constants, arithmetic,
    comparisons and calls of `_FUNCTIONS`.

    Attributes:
        columns: the names that it reads.
        computed: those that enter arithmetic. They must be floats, as NumPy adds booleans by `or` and wraps integers.
    """

    def __init__(self, text: Any) -> None:
        import formulaic

        if not isinstance(text, str) or not text.strip():
            raise InputError(f"the formula is {text!r:.60}; give text, such as 'target_child + source_vaccinated'")
        self.text = text
        with self._explained():
            tree = formulaic.parser.DefaultFormulaParser().get_ast(text)
        self._require_size(self._most_terms(tree) / _SLACK)
        with self._explained():
            self._parsed: Any = formulaic.Formula(text)
        if not isinstance(self._parsed, formulaic.SimpleFormula):
            raise self._refusal("has a ~ or a |; give the covariates alone, and name any random effects in varying=")
        if not len(self._parsed):
            raise self._refusal("has no terms; give '1' for an intercept alone")
        self._require_size(len(self._parsed))
        names = []
        self.computed: set[str] = set()
        for factor in (factor for term in self._parsed for factor in term.factors):
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                names += self._columns_of(factor.expr)
        self.columns = list(dict.fromkeys(names))
        self._offsets = [str(term) for term in self._parsed if self._is_offset(term)]

    def design(self, sample: pd.DataFrame, rows: pd.DataFrame) -> Columns:
        """Of the `rows`. The `sample` sets the categories, and the means and knots of transformations."""
        if any(len(term.factors) > 1 for term in self._parsed):
            self._require_size(self._least_columns(sample))
        with self._explained():
            spec = self._parsed.get_model_matrix(sample, _CONTEXT, output="numpy", na_action="ignore").model_spec
            matrix = np.asarray(spec.get_model_matrix(rows, context=_CONTEXT), dtype=np.float64)
        for term, columns in spec.term_indices.items():
            if not columns:
                raise self._refusal(f"has the term {str(term)!r}, which has only one category here; leave it out")
        categories = {str(factor): list(map(str, state.levels)) for factor, state in spec.factor_contrasts.items()}
        learned = categories | _rounded(spec.transform_state) | dict.fromkeys(self._offsets, "1")
        coding, factors = json.dumps(learned, sort_keys=True) * bool(learned), spec.term_indices.values()
        return Columns(matrix, tuple(spec.column_names), tuple(map(tuple, factors)), coding, None)

    def with_offsets(self, columns: Columns) -> Columns:
        """With the terms in `offset()` summed, and no longer among the others."""
        is_offset = np.isin(columns.terms, self._offsets)
        if not is_offset.any():
            return columns
        return columns.without(is_offset)._replace(offset=columns.matrix[:, is_offset].sum(axis=1))

    def _is_offset(self, term: Any) -> bool:
        calls = len(re.findall(r"\boffset\(", _QUOTED.sub("", str(term))))
        if calls and not (len(term.factors) == 1 and calls == 1 and _is_call_of_offset(term.factors[0].expr)):
            raise self._refusal(f"has an offset inside the term {str(term)!r:.60}; add it by itself, as in + offset(x)")
        return bool(calls)

    def _require_size(self, columns: float) -> None:
        if columns > MOST_COLUMNS:
            raise self._refusal(
                f"expands to more than the limit of {MOST_COLUMNS} columns; leave out interactions, or give a category "
                "a random effect with varying="
            )

    def _most_terms(self, node: Any) -> float:
        """That a node of formulaic's syntax tree expands to, or else the work of expanding it."""
        sizes = [self._most_terms(part) for part in getattr(node, "args", ())]
        symbol = node.operator.symbol if sizes else None
        if symbol in ("**", "^") and (power := str(getattr(node.args[1], "token", ""))).isdigit():
            if len(power) > 2 or int(power) > _HIGHEST_POWER:
                raise self._refusal(f"raises to the power {power:.12}; stay within {_HIGHEST_POWER}")
            base, order = int(min(sizes[0], 1e6)), int(power)
            return max(sum(math.comb(base, k + 1) for k in range(order)), base**order / _PRODUCTS_PER_TERM)
        if symbol in ("*", ":"):
            return math.prod(sizes) + sum(sizes) * (symbol == "*")
        return float(sum(sizes) or 1)

    def _least_columns(self, sample: pd.DataFrame) -> int:
        """From those that each factor has alone, before any products are formed."""
        from formulaic import SimpleFormula
        from formulaic.parser.types import Term

        factors = {factor.expr: factor for term in self._parsed if len(term.factors) > 1 for factor in term.factors}
        with self._explained():
            alone = SimpleFormula([Term([factor]) for factor in factors.values()])
            spec = alone.get_model_matrix(sample, _CONTEXT, output="sparse", na_action="ignore").model_spec
        widths = {term.factors[0].expr: max(len(columns) - 1, 1) for term, columns in spec.term_indices.items()}
        return sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self._parsed)

    def _columns_of(self, code: str) -> list[str]:
        quoted = {f"_quoted_{number}": name for number, name in enumerate(dict.fromkeys(_QUOTED.findall(code)))}
        aliases = {name: alias for alias, name in quoted.items()}
        if any(set(name) & set("'\"\\#") for name in aliases):  # or code could pass here for a name
            raise self._refusal("quotes a name that holds a quotation mark, a backslash or a #; rename the column")
        with self._explained():
            tree = ast.parse(_QUOTED.sub(lambda found: aliases[found[1]], code), mode="eval")
        names = self._names(tree.body)
        for node in ast.walk(tree):
            self.computed.update(quoted.get(name, name) for name in self._operands(node))
        return [quoted.get(name, name) for name in names]

    def _operands(self, node: ast.AST) -> list[str]:
        """The columns that are direct operands of arithmetic. What NumPy would misread is refused."""
        if isinstance(node, ast.UnaryOp):
            operands = [node.operand]
            is_misread = _is_logical(node.operand) != isinstance(node.op, ast.Invert)
        elif isinstance(node, ast.BinOp) and not _is_logical(node):
            operands = [node.left, node.right]
            is_misread = all(map(_is_logical, operands)) and not isinstance(node.op, ast.Mult)
        else:
            operands, is_misread = (
                node.args if isinstance(node, ast.Call) and "np." in ast.unparse(node.func) else [],
                False,
            )
        if is_misread:
            raise self._refusal(
                f"mixes logic and arithmetic in {ast.unparse(node)!r:.60}; write 1 * (x > 2) for a number, and x == 0 "
                "for 'not x'"
            )
        return [each.id for each in operands if isinstance(each, ast.Name)]

    def _names(self, node: ast.AST, in_arithmetic: bool = False) -> list[str]:
        """The columns in an expression, which is refused unless every part of it is of an allowed kind."""
        if isinstance(node, ast.Name):
            return [] if node.id in _CONTRASTS else [node.id]
        if isinstance(node, ast.Constant) and not (in_arithmetic and isinstance(node.value, str | bytes)):
            return []
        if isinstance(node, ast.Attribute) and ast.unparse(node) in ("np.pi", *_CONTRASTS):
            return []
        if isinstance(node, ast.UnaryOp):
            return self._names(node.operand, True)
        if isinstance(node, ast.BinOp) and isinstance(node.op, _OPERATORS):
            left, right = self._names(node.left, True), self._names(node.right, True)
            if left or right or not isinstance(node.op, ast.Pow):  # a power of constants can take for ever
                return left + right
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise self._refusal("has a ^ in arithmetic; write a power as x ** 2")
        parts: list[ast.expr] | None = None
        if isinstance(node, ast.Compare):
            parts = [node.left, *node.comparators]
        elif isinstance(node, ast.List | ast.Tuple) and not in_arithmetic:
            parts = node.elts
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in _FUNCTIONS and not _is_too_large(node):
            parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        if parts is None:
            raise self._refusal(
                f"holds {ast.unparse(node)!r:.60}, and a formula may not run code; compute that as a column, or use "
                f"arithmetic, comparisons and {', '.join(_OF_FORMULAIC)} or np.{{{', '.join(_OF_NUMPY)}}}"
            )
        return [name for part in parts for name in self._names(part)]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """formulaic raises many kinds of error, and only warns of a category that it does not know."""
        from formulaic.errors import FormulaicWarning

        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="error", category=FormulaicWarning):
                yield
        except Exception as error:
            reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip().partition("\n")[0].rstrip(".")
            raise self._refusal(f"cannot be used ({reason}); correct it") from error

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"the formula {self.text!r:.200} {problem}")


def _rounded(state: Any) -> Any:
    """The state of transformations, without the last digits, which depend on the order of the rows."""
    if isinstance(state, dict):
        return {str(name): _rounded(part) for name, part in state.items()}
    if isinstance(state, list | tuple | np.ndarray) and np.ndim(state):
        return [_rounded(part) for part in state]
    return f"{round(float(state), 10) + 0.0:.8g}" if isinstance(state, Real) else str(state)


def _is_call_of_offset(code: str) -> bool:
    call = ast.parse(_QUOTED.sub("quoted", code), mode="eval").body
    return isinstance(call, ast.Call) and ast.unparse(call.func) == "offset"


def _is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


def _is_too_large(call: ast.Call) -> bool:
    if ast.unparse(call.func) not in ("poly", "bs", "cr", "cc"):
        return False
    sizes = [*call.args[1:2], *(keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree"))]
    return not all(
        isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value <= _LARGEST_BASIS
        for size in sizes
    )
