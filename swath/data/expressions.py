"""What stands inside one term of a formula, such as `log(x + 1)`: its check and its value.

A formula is stored in a saved fit and computed on loading, so nothing here calls `eval`, and every
operation takes a time that the size of the data bounds.
"""

import ast
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

_MATHEMATICS = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "square", "abs", "minimum", "maximum"),
    *("sin", "cos", "tan", "tanh", "arcsinh", "radians", "deg2rad", "floor"),
)
_CUBIC_SPLINE = ("df", "knots", "lower_bound", "upper_bound", "constraints", "extrapolation")
# The options of each transform, in the order that they may be given without their names.
_OPTIONS = {
    "C": ("contrasts", "levels", "spans_intercept"),
    "I": (),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": (
        "df",
        "knots",
        "degree",
        "include_intercept",
        "lower_bound",
        "upper_bound",
        "extrapolation",
    ),
    "cr": _CUBIC_SPLINE,
    "cc": _CUBIC_SPLINE,
}
_LARGEST_OPTION = {"df": 1000, "degree": 30}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Pow: operator.pow,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
}
_BITS = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(eq=False)
class Evaluation:
    """One pass over some rows. `state` holds what transforms learned, such as a spline's knots."""

    frame: pd.DataFrame
    state: dict[str, dict[str, Any]]
    #: The columns of dates as numbers. `frame` has them as text.
    days: Mapping[str, pd.Series] = field(default_factory=dict)
    #: Rows that lie beyond a spline's bounds, by the name of the term.
    beyond: dict[str, np.ndarray] = field(default_factory=dict)


class Expression:
    """A checked term. `quoted` gives the column behind each alias in `tree`."""

    def __init__(
        self, name: str, tree: ast.expr, quoted: Mapping[str, str], first_rules: bool
    ) -> None:
        self.name, self.tree, self.quoted, self.first_rules = name, tree, quoted, first_rules
        try:
            self.columns = tuple(dict.fromkeys(self._check(tree)))
        except RecursionError:
            raise self._refusal("It is nested too deeply.") from None
        if not self.columns and not first_rules:
            raise self._refusal("It uses no column.")

    def value(self, evaluation: Evaluation) -> Any:
        """The term on the rows: a column, several, or a column marked as a category."""
        try:
            with np.errstate(all="ignore"):
                return self._value(self.tree, evaluation)
        except (TypeError, ValueError, ArithmeticError, RuntimeError, LookupError) as error:
            raise ValueError(
                f"The formula cannot be evaluated on these data. In the term {self.name!r}: {error}"
            ) from None

    def plain_column(self, *within: str) -> str | None:
        """The column, if the term is no more than that, bare or within one of these functions."""
        node = self.tree
        if isinstance(node, ast.Call) and _function(node) in within:
            node = node.args[0]
        return self.columns[0] if isinstance(node, ast.Name) else None

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The term {self.name!r} is not allowed. {reason}")

    def _check(self, node: ast.expr) -> list[str]:
        """The columns that a node reads."""
        children: list[ast.expr]
        match node:
            case ast.Name(id=name):
                return [self.quoted.get(name, name)]
            case ast.Attribute(value=ast.Name(id="np"), attr="pi"):
                return []
            case ast.Constant(value=int() | float() | None):
                return []
            case ast.Constant(value=str() as text) if "\\" not in text:
                return []
            case ast.List(elts=children) | ast.Tuple(elts=children):
                if any(self._check(child) for child in children):
                    raise self._refusal("A list may hold only constants.")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                children = [node.operand]
            case ast.BinOp() if type(node.op) in _ARITHMETIC | _BITS:
                children = [node.left, node.right]
                if isinstance(node.op, ast.Pow) and isinstance(node.right, ast.Compare):
                    raise self._refusal("^ is a power. For exclusive-or, write != between the two.")
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                children = [node.left, *node.comparators]
                self._check_precedence(node)
            case ast.Call() if _function(node) in (*_OPTIONS, *_MATHEMATICS):
                children = self._check_call(node)
            case _:
                raise self._refusal(
                    "A formula may use columns, arithmetic and the functions "
                    f"{', '.join([*_OPTIONS, *_MATHEMATICS])}. Compute anything else as a column "
                    "of the data."
                )
        return [name for child in children for name in self._check(child)]

    def _check_precedence(self, node: ast.Compare) -> None:
        """R reads `a > 1 & b` as `(a > 1) & b`, and Python as `a > (1 & b)`."""
        for side in (node.left, *node.comparators):
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                is_bit_test = side is node.left and isinstance(side.right, ast.Constant)
                if not (is_bit_test or self.first_rules):
                    raise self._refusal("Bracket each comparison, as in (a > 1) & (b < 2).")

    def _check_call(self, node: ast.Call) -> list[ast.expr]:
        name = _function(node)
        count = getattr(np, name).nin if name in _MATHEMATICS else 1
        options = _options(node)
        allowed = _option_names(name)
        given = len(node.args) + len(node.keywords)
        if self.first_rules and name in _MATHEMATICS:  # NumPy took further arguments for outputs
            return node.args
        if len(node.args) < count or given != count + len(options) or set(options) - set(allowed):
            more = f", and the options {', '.join(allowed)}" if allowed else ""
            values = "one value" if count == 1 else "two values"
            raise self._refusal(f"{name} takes {values}{more}.")
        for option, value in options.items():
            if self._check(value):
                raise self._refusal(f"The option {option} of {name} must be a constant.")
        return node.args[:count]

    def _value(self, node: Any, rows: Evaluation) -> Any:
        match node:
            case ast.Name(id=name):
                name = self.quoted.get(name, name)
                return rows.days.get(name, rows.frame[name])
            case ast.Attribute():
                return np.pi
            case ast.Constant(value=value):
                return float(value) if isinstance(value, int) and value >= 2**63 else value
            case ast.List() | ast.Tuple():
                return [self._value(child, rows) for child in node.elts]
            case ast.UnaryOp(op=ast.USub()) if self.first_rules:
                return -self._value(node.operand, rows)
            case ast.UnaryOp():
                sign = -1 if isinstance(node.op, ast.USub) else 1
                return _arithmetic(ast.Mult, sign, self._value(node.operand, rows))
            case ast.BinOp():
                kind = type(node.op)
                left, right = self._operands([node.left, node.right], rows)
                if kind in _BITS:
                    return _bits(kind, left, right, self.first_rules)
                is_numeric = _kind(left) in "biuf" and _kind(right) in "biuf"
                if self.first_rules and is_numeric and pd.Series in (type(left), type(right)):
                    return _ARITHMETIC[kind](left, right)
                return _arithmetic(kind, left, right)
            case ast.Compare():
                sides = self._operands([node.left, *node.comparators], rows)
                steps = zip(node.ops, sides, sides[1:], strict=False)
                return reduce(operator.and_, (self._compare(*step) for step in steps))
        return self._call(node, rows)

    def _operands(self, nodes: list[ast.expr], rows: Evaluation) -> list[Any]:
        """Beside text, as in `date > "2012-05-21"`, a date is text too."""
        values = [self._value(node, rows) for node in nodes]
        if rows.days and any(_kind(value) in "OU" for value in values):
            return [self._value(node, replace(rows, days={})) for node in nodes]
        return values

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> Any:
        has_text = isinstance(left, str) or isinstance(right, str)
        if has_text and {_kind(left), _kind(right)} & set("biuf") and not self.first_rules:
            raise ValueError("it compares numbers with text, which never match.")
        return _COMPARISONS[type(op)](left, right)

    def _call(self, node: ast.Call, rows: Evaluation) -> Any:
        name = _function(node)
        if name in _MATHEMATICS:
            function = getattr(np, name)
            values = [self._value(argument, rows) for argument in node.args[: function.nin]]
            if self.first_rules:
                return function(*values)
            if name == "square":
                return _arithmetic(ast.Mult, values[0], values[0])
            # Of a comparison, NumPy would give half-precision logarithms.
            result = function(*(v * 1.0 if _kind(v) == "b" else v for v in values))
            base = _options(node).get("base")
            return result if base is None else result / np.log(self._value(base, rows))
        names_levels = name == "C" and isinstance(node.args[0], ast.Name)
        x = self._value(node.args[0], replace(rows, days={}) if names_levels else rows)
        options = {key: self._value(value, rows) for key, value in _options(node).items()}
        for key, most in _LARGEST_OPTION.items():
            if options.get(key) is not None and not 0 <= options[key] <= most:
                raise ValueError(f"{key} must lie between 0 and {most}.")
        if name in ("C", "I"):
            return TRANSFORMS[name](x, **options)
        state = rows.state.setdefault(ast.dump(node), {})
        if "lower_bound" in state:
            x = np.asarray(x, dtype=float)
            beyond = ~np.isfinite(x)
            if options.get("extrapolation", "raise" if name == "bs" else "extend") == "raise":
                beyond |= (x < state["lower_bound"]) | (x > state["upper_bound"])
            rows.beyond[self.name] = beyond | rows.beyond.get(self.name, False)
            x = np.where(beyond, state["lower_bound"], x)
        return TRANSFORMS[name](x, **options, _state=state)


def _function(node: ast.Call) -> str:
    match node.func:
        case ast.Attribute(value=ast.Name(id="np"), attr=name) if name in _MATHEMATICS:
            return name
    return getattr(node.func, "id", "")


def _option_names(function: str) -> tuple[str, ...]:
    return ("base",) if function == "log" else _OPTIONS.get(function, ())


def _options(node: ast.Call) -> dict[str, ast.expr]:
    """A call's arguments after the data, by name."""
    order = _option_names(_function(node))
    named = {str(keyword.arg): keyword.value for keyword in node.keywords}
    return dict(zip(order, node.args[1:], strict=False)) | named


def _kind(value: Any) -> str:
    return value.dtype.kind if hasattr(value, "dtype") else np.asarray(value).dtype.kind


def _arithmetic(kind: Any, left: Any, right: Any) -> Any:
    """Work in floating point, where nothing wraps round or grows without limit."""
    kinds = _kind(left) + _kind(right)
    if kind is ast.Add and set(kinds) <= set("OU"):
        return left + right
    if not set(kinds) <= set("biuf") or isinstance(left, list) or isinstance(right, list):
        raise TypeError("arithmetic needs numbers.")
    result = _ARITHMETIC[kind](*(side * np.float64(1) for side in (left, right)))
    # Whole numbers stay whole, since they name the levels of C(...) and count a spline's knots.
    stays_whole = "f" not in kinds and kind is not ast.Div
    if stays_whole and np.all((abs(result) < 2**53) & (result % 1 == 0)):
        return result.astype(np.int64)
    return result


def _bits(kind: Any, left: Any, right: Any, first_rules: bool) -> Any:
    """`&` and `|` of two conditions, or the bits of a quality flag against a constant."""
    sides = [np.asarray(side) for side in (left, right)]
    are_conditions = all(np.isin(side, (0, 1)).all() for side in sides)
    if all(side.ndim for side in sides) and not (are_conditions or first_rules):
        raise ValueError("& and | join conditions, as in (a > 1) & (b < 2).")
    if not all(side.dtype.kind in "biuf" and np.all(side % 1 == 0) for side in sides):
        raise ValueError("only whole numbers have bits.")
    result = _BITS[kind](*(side if side.dtype == bool else side.astype(np.int64) for side in sides))
    return pd.Series(result) if result.ndim else result
