"""Users' formulas, from text to arithmetic on symbols. Nothing here runs the text as code."""

import difflib
import functools
import math
import re
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from kfbench.basics import limits
from kfbench.basics.errors import suggest
from kfbench.basics.values import CUT
from kfbench.symbolic.elementwise import equal, is_number, maximum, minimum, negate, sqrt
from kfbench.symbolic.expression import (
    Node,
    Truth,
    Value,
    add,
    apply,
    divide,
    is_constant,
    multiply,
    real,
    subtract,
    symbol,
    where,
)

COLUMN, PREVIOUS = "col ", "previous "
"""Prefixes of the symbols for `col("...")` and `previous(...)`. Other words stand as they are."""

WORD = r"[^\W\d]\w*"
TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<word>{WORD})
    |(?P<text>"[^"]*"|'[^']*')|(?P<sign>\*\*|[<>=!]=|\S))""",
    re.VERBOSE,
)
SIGN_FIXES = {
    "=": "Write == to compare.",
    ".": "A formula has no attributes: write sin(x), not np.sin(x).",
    "[": "A formula has no indexing: name each state.",
    "%": "For a remainder write x - m*floor(x/m).",
    "&": "For 'and', multiply the comparisons.",
    "|": "For 'or', take the max of the comparisons.",
    **dict.fromkeys("−–", "Write the minus sign as -."),
    **dict.fromkeys("×·⋅", "Write * to multiply."),
    **dict.fromkeys("\"'", 'Quotes come in pairs, and only in col("...").'),
}
OTHER_NAMES = {"ln": "log", "arctan": "atan", "arctan2": "atan2", "arcsin": "asin", "if": "where"}
OTHER_NAMES |= {"arccos": "acos", "fabs": "abs", "sgn": "sign", "prev": "previous"}


class FormulaError(ValueError):
    """A mistake in a formula, with its place there."""


def power(base: Value, exponent: Value) -> Value:
    """Small whole powers are products, which are quicker and suit a negative base."""
    if type(exponent) is Node or type(base) is not Node or exponent not in range(-16, 17):
        return sqrt(base) if is_constant(exponent, 0.5) else apply("pow", base, exponent)
    if exponent < 0:
        return 1.0 / power(base, -exponent)
    if exponent < 2:
        return base if exponent else 1.0
    half = power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def sign(x: Value) -> Value:
    return where(x > 0.0, 1.0, where(x < 0.0, -1.0, where(is_number(x), 0.0, math.nan)))


def _extreme(choose: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    """A value that is not a number must not pass for the other one."""
    return lambda *values: functools.reduce(
        lambda a, b: where(is_number(a), choose(a, b), a), values
    )


def _where(test: Value, yes: Value, no: Value) -> Value:
    if type(test) is Node and test.op == "where" and test.args[1:] == (1.0, 0.0):  # a comparison
        return where(test.args[0], yes, no)
    return where(equal(test, 0.0), no, yes)


def _interp(x: Value, xs: list[Value], ys: list[Value]) -> Value:
    """On the table's first and last point, the slope is that of the piece inside."""
    start, height = xs[0], ys[0]
    slope: Value = 0.0
    for i, (knot, y) in enumerate(zip(xs, ys, strict=True)):
        past = x >= knot
        start, height = where(past, knot, start), where(past, y, height)
        if i + 1 == len(xs):
            slope = where(x > knot, 0.0, slope)
        else:
            slope = where(past, divide(ys[i + 1] - y, xs[i + 1] - knot), slope)
    return height + slope * (x - start)


class Builtin(NamedTuple):
    call: Callable[..., Value]
    least: int = 1  # arguments
    most: float = 1


FUNCTIONS = {
    **{
        name: Builtin(functools.partial(apply, name))
        for name in "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs floor".split()  # noqa: SIM905
    },
    "atan2": Builtin(functools.partial(apply, "atan2"), 2, 2),
    "hypot": Builtin(lambda *v: functools.reduce(functools.partial(apply, "hypot"), v), 2, 99),
    "sign": Builtin(sign),
    "min": Builtin(_extreme(minimum), 2, math.inf),
    "max": Builtin(_extreme(maximum), 2, math.inf),
    "where": Builtin(_where, 3, 3),
}
SPECIAL = ("interp", "previous", "col")
COMPARISONS: dict[str, Callable[[Value, Value], Truth]] = {
    "<": lambda a, b: a < b,
    "<=": lambda a, b: a <= b,
    ">": lambda a, b: a > b,
    ">=": lambda a, b: a >= b,
    "==": equal,
    "!=": lambda a, b: negate(equal(a, b)),
}


class Formula(NamedTuple):
    text: str
    value: Value
    places: dict[str, int]  # each symbol's name, and where it first stands in the text

    def fault(self, name: str, message: str) -> str:
        """A message about one of the names, with its place."""
        return _located(self.text, self.places[name], message)


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Formula:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise FormulaError(
            f"a formula of {len(text):,} characters passes the limit of "
            f"{limits.FORMULA_CHARACTERS:,}. Name its parts under `let`."
        )
    parser = _Parser(text)
    value = parser.comparison()
    if parser.token:
        parser.unexpected()
    return Formula(text, value, parser.places)


def _located(text: str, place: int, message: str) -> str:
    start = max(0, place - 40)
    before = "..." if start else ""
    after = "..." if len(text) > place + 40 else ""
    shown = re.sub(r"\s", " ", text[start : place + 40])
    return f"{message}\n  {before}{shown}{after}\n  {' ' * (len(before) + place - start)}^"


class _Parser:
    """Recursive descent, with a method for each level of precedence.

    Python's own parser would refuse `lambda` as a name, and bind ^ more loosely than +.
    """

    def __init__(self, text: str) -> None:
        self.text, self.depth = text, 0
        self.places: dict[str, int] = {}
        self.tokens = TOKEN.finditer(text.rstrip())
        self.kind, self.token, self.place = "", "", 0
        self.advance()

    def advance(self) -> str:
        token, match = self.token, next(self.tokens, None)
        self.kind = (match and match.lastgroup) or ""
        self.token = match[self.kind] if match else ""
        self.place = match.start(self.kind) if match else len(self.text.rstrip())
        return token

    def fail(self, message: str, place: int | None = None) -> NoReturn:
        raise FormulaError(_located(self.text, self.place if place is None else place, message))

    def unexpected(self) -> NoReturn:
        if not self.token:
            self.fail("the formula ends where a number or a name should come.")
        fix = "Write * to multiply." if self.kind in ("word", "number") or self.token == "(" else ""
        fix = {",": "Write a decimal point.", ")": f"Is a '(' missing? {CUT}"}.get(self.token, fix)
        sign = {"and": "&", "or": "|"}.get(self.token, self.token[0])
        fix = SIGN_FIXES.get(sign, fix or "The operators are + - * / ^ and comparisons.")
        self.fail(f"{self.token[:20]!r} cannot stand here. {fix}")

    def expect(self, token: str) -> None:
        if not self.token:
            self.fail(f"a '{token}' is missing. {CUT}")
        if self.token != token:
            self.unexpected()
        self.advance()

    def comparison(self) -> Value:
        left, holds = self.sum(), None
        while self.token in COMPARISONS:  # a < x < b means what it does on paper
            compare, right = COMPARISONS[self.advance()], self.sum()
            holds = compare(left, right) if holds is None else holds & compare(left, right)
            left = right
        return left if holds is None else real(holds)

    def sum(self) -> Value:
        value = self.product()
        while self.token in ("+", "-"):
            value = (add if self.advance() == "+" else subtract)(value, self.product())
        return value

    def product(self) -> Value:
        value = self.signed()
        while self.token in ("*", "/"):
            value = (multiply if self.advance() == "*" else divide)(value, self.signed())
        return value

    def signed(self) -> Value:
        self.depth += 1
        if self.depth > limits.FORMULA_DEPTH:
            self.fail(
                f"the formula passes the limit of {limits.FORMULA_DEPTH} levels of nesting. "
                "Name its parts under `let`."
            )
        if self.token in ("+", "-"):
            value = -self.signed() if self.advance() == "-" else self.signed()
        else:
            value = self.atom()
            if self.token in ("^", "**"):
                self.advance()
                value = power(value, self.signed())
        self.depth -= 1
        return value

    def atom(self) -> Value:
        kind, place = self.kind, self.place
        if kind not in ("number", "word") and self.token != "(":
            self.unexpected()
        token = self.advance()
        if kind == "number":
            if math.isinf(float(token)):
                self.fail("this number is too large. For 'very large', write 1e12.", place)
            return float(token)
        if kind == "word":
            return self.call(token, place) if self.token == "(" else self.symbol(token, place)
        value = self.comparison()
        self.expect(")")
        return value

    def symbol(self, name: str, place: int) -> Node:
        self.places.setdefault(name, place)
        return symbol(name)

    def listed(self, opening: str, closing: str) -> list[Value]:
        self.expect(opening)
        values = [self.comparison()]
        while self.token == ",":
            self.advance()
            values.append(self.comparison())
        self.expect(closing)
        return values

    def call(self, name: str, place: int) -> Value:
        if name in ("col", "previous"):
            return self.symbol((COLUMN if name == "col" else PREVIOUS) + self.column(name), place)
        if name == "interp":
            return self.table(place)
        if name not in FUNCTIONS:
            self.fail(f"there is no function '{name[:40]}'. {_function_fix(name)}", place)
        function, args = FUNCTIONS[name], self.listed("(", ")")
        if not function.least <= len(args) <= function.most:
            more = " or more" if function.most > function.least else ""
            noun = "argument" if function.most == 1 else "arguments"
            self.fail(f"{name} takes {function.least}{more} {noun}.", place)
        return function.call(*args)

    def column(self, function: str) -> str:
        self.expect("(")
        if self.kind != "text" and (function == "col" or self.kind != "word"):
            quotes = ", in quotes" if function == "col" else ""
            self.fail(f"{function} takes a column's name{quotes}.")
        name = self.advance()[1:-1] if self.kind == "text" else self.advance()
        if (function, name, self.token) == ("previous", "col", "("):
            name = self.column("col")
        if self.token not in (")", ""):
            self.fail(f"{function} takes a column alone. Define others under `data.columns`.")
        self.expect(")")
        return name

    def table(self, place: int) -> Value:
        self.expect("(")
        x, points = self.comparison(), []
        for _ in range(2):
            if self.token == "," and self.advance() and self.token == "[":
                points.append(self.listed("[", "]"))
            else:
                self.fail(f"write interp(x, [x1, x2, ...], [y1, y2, ...]). {CUT}")
        self.expect(")")
        xs, ys = points
        if len(xs) != len(ys):
            self.fail(f"interp has {len(xs)} x values and {len(ys)} y. Give one each.", place)
        if any(type(knot) is Node for knot in xs) or xs != sorted(set(xs)):
            self.fail("the x values of interp must be rising numbers.", place)
        return _interp(x, xs, ys)


def _function_fix(name: str) -> str:
    known = sorted([*FUNCTIONS, *SPECIAL])
    if name in ("pow", "power"):
        return "Write x^y."
    if name in OTHER_NAMES or difflib.get_close_matches(name[:40].lower(), known, 1):
        return suggest(OTHER_NAMES.get(name, name), known)
    return f"To multiply, write *. The functions are: {', '.join(known)}."
