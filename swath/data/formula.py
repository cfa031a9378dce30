"""Formulas such as "temp ~ elevation + C(land_cover)": which terms they have, and which columns.

formulaic expands the operators between terms. What stands inside a term is checked and computed by
`swath.data.expressions`, and reaches formulaic as a finished value.
"""

import ast
import keyword
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, Term

from swath.data.expressions import Expression

_ADVICE = 'Write it as "response ~ terms", such as "temp ~ 1" or "temp ~ elevation + C(cover)".'
_QUOTED_OR_CARET = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'|\^""")
_ALIAS = re.compile(r"_quoted_\d+_")
_BRACKET_OR_BAR = re.compile(r""""[^"]*"|'[^']*'|[][(){}|]""")
_GROUP = re.compile(r"\(\s*1\s*\|\s*([^\W\d]\w*)\s*\)(?=\s*(?:[-+]|$))")
_MOST_PRODUCTS, _MOST_TERMS = 20_000, 2_000


class SecondRules(str):
    """The formula of a fit that was saved when every column of dates was a category."""


class FirstRules(SecondRules):
    """The formula of a fit that was saved when, besides, terms followed NumPy's rules.

    There `^` is exclusive-or and a sum of comparisons is their union. The fit's coefficients belong
    to those values, so it keeps them.
    """


@dataclass(frozen=True)
class Formula:
    """A checked formula: its two sides, and the expression behind each factor's name.

    `groups` are the columns of its terms `(1|column)`, which are no part of `terms`.
    """

    response: formulaic.SimpleFormula
    terms: formulaic.SimpleFormula
    expressions: dict[str, Expression]
    first_rules: bool = False
    groups: tuple[str, ...] = ()
    counts_days: bool = True

    def factors(self, side: formulaic.SimpleFormula) -> dict[str, Expression]:
        """The expressions that one side needs, by name."""
        names = (factor.expr for term in side for factor in term.factors)
        return {name: self.expressions[name] for name in names if name in self.expressions}

    @property
    def response_columns(self) -> tuple[str, ...]:
        """The columns that the left side reads."""
        return self._columns(self.response)

    @property
    def term_columns(self) -> tuple[str, ...]:
        """The columns that the right side reads."""
        return self._columns(self.terms)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the formula reads."""
        return tuple(dict.fromkeys(self.response_columns + self.term_columns + self.groups))

    def _columns(self, side: formulaic.SimpleFormula) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for each in self.factors(side).values() for c in each.columns))


def parse_formula(text: str) -> Formula:
    """Parse "response ~ terms" without evaluating any of it."""
    if not isinstance(text, str):
        raise ValueError(
            f"The formula comes first, as text, not a {type(text).__name__}. {_ADVICE}"
        )
    first_rules = isinstance(text, FirstRules)
    plain, quoted = _unquoted(text, first_rules)
    if plain.count("~") != 1:
        raise ValueError(f"The formula {text!r} needs exactly one '~'. {_ADVICE}")
    plain, groups = _without_groups(plain, quoted)
    parser = DefaultFormulaParser(operator_resolver=_BoundedOperators(first_rules))
    try:
        parsed = formulaic.Formula(plain, _parser=parser)
        response, terms = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = (str(error) or "It is too long.").splitlines()[0]
        if "when scaling terms" in reason:
            reason = "Between terms, * and / make interactions. Put arithmetic inside I(...)."
        raise ValueError(f"The formula {text!r} cannot be read: {reason} {_ADVICE}") from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise ValueError(f"The formula {text!r} needs one response and one set of terms. {_ADVICE}")
    is_one = isinstance(response, formulaic.SimpleFormula) and len(response) == 1
    if not is_one or (not first_rules and _has_operator(plain.partition("~")[0], parser)):
        raise ValueError(
            f"The formula {text!r} needs exactly one response; put any arithmetic on it inside "
            f"I(...). {_ADVICE}"
        )
    expressions: dict[str, Expression] = {}

    def looked_up(factor: Factor) -> Factor:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            name = quoted.get(factor.expr, factor.expr)
            tree: ast.expr = ast.Name(factor.expr)
        else:
            name = _ALIAS.sub(lambda alias: f"`{quoted.get(alias[0], alias[0])}`", factor.expr)
            tree = ast.parse(factor.expr, mode="eval").body
        expressions[name] = Expression(name, tree, quoted, first_rules)
        return Factor(name, eval_method="lookup")

    left, right = (
        formulaic.SimpleFormula([Term([looked_up(f) for f in term.factors]) for term in side])
        for side in (response or (), terms)
    )
    counts_days = not isinstance(text, SecondRules)
    return Formula(left, right, expressions, first_rules, groups, counts_days)


def _without_groups(plain: str, quoted: dict[str, str]) -> tuple[str, tuple[str, ...]]:
    """The formula less its terms `(1|column)`, and those columns."""
    groups, rest, done, opened = [], "", 0, []
    for token in _BRACKET_OR_BAR.finditer(plain):
        if token[0] in "([{":
            before = plain[: token.start()].rstrip()[-1:]
            is_call = token[0] != "(" or before.isalnum() or before == "_"
            opened.append((token.start(), is_call))
        elif token[0] in ")]}":
            opened = opened[:-1]
        elif token[0] == "|" and opened and not any(is_call for _, is_call in opened):
            start = opened[-1][0]
            before = plain[done:start].rstrip()
            found = _GROUP.match(plain, start)
            if (
                not found
                or len(opened) > 1
                or before[-1:] not in ("~", "+")
                or "~" in plain[start:]
            ):
                raise ValueError(
                    "A group enters a formula only as + (1|column). For a slope w that varies by "
                    "group, add same(column) * linear(w) to kernel=. For nested or crossed levels, "
                    "make a column of their combinations."
                )
            groups.append(quoted.get(found[1], found[1]))
            # A group that opens the right side leaves the intercept in its place.
            rest += before[:-1] if before[-1] == "+" else f"{before} 1"
            done = found.end()
    return rest + plain[done:], tuple(dict.fromkeys(groups))


def _unquoted(text: str, first_rules: bool) -> tuple[str, dict[str, str]]:
    """The text with `**` for `^` and one alias for each quoted name, and the name of each alias.

    The caret must go before Python reads a term, since it would bind more loosely than `+`.
    """
    aliases: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        if match[0] == "^" and not first_rules:
            return "**"
        if match[0][0] != "`":
            return match[0]
        name = match[0][1:-1]
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
            return f" {name} "
        return f" {aliases.setdefault(name, f'_quoted_{len(aliases)}_')} "

    plain = _QUOTED_OR_CARET.sub(replace, text)
    return plain, {alias: name for name, alias in aliases.items()}


def _has_operator(side: str, parser: DefaultFormulaParser) -> bool:
    """Whether a response is written like `a - b`, which as a set of terms would be just `a`."""
    tokens = list(parser.get_tokens(f"{side} ~ 1"))
    before = tokens[: [token.token for token in tokens].index("~")]
    return any(token.kind is token.Kind.OPERATOR and token.token != ":" for token in before)


class _BoundedOperators(DefaultOperatorResolver):
    """formulaic's operators, refusing before they expand to more terms than any model could fit."""

    def __init__(self, first_rules: bool) -> None:
        super().__init__()
        self.first_rules = first_rules

    @property
    def operators(self) -> list[Operator]:
        operators = super().operators
        for operator in operators:
            if operator.symbol in ("*", ":", "/", "in", "**", "^"):
                operator._to_terms = self._bounded(operator.symbol, operator._to_terms)
        return operators

    def _bounded(self, symbol: str, expand: Any) -> Callable[..., Any]:
        def bounded(left: Any, right: Any) -> Any:
            if not (len(left) and len(right)):
                raise ValueError(f"One side of {symbol} has no term.")
            products = float(len(left) * len(right))
            if symbol in ("**", "^"):
                if len(left) == 1 and not self.first_rules:
                    raise ValueError(
                        "Between terms a power makes interactions, and would leave one term as it "
                        "is. For a square write I(x**2)."
                    )
                power = str(next(iter(right)))
                if len(right) > 1 or not power.isdigit() or not 0 < int(power) <= 20:
                    raise ValueError("A power of terms must be a whole number from 1 to 20.")
                products = math.pow(len(left), int(power))
            if products > _MOST_PRODUCTS or len(terms := expand(left, right)) > _MOST_TERMS:
                raise ValueError("It expands to thousands of terms. Name fewer interactions.")
            return terms

        return bounded
