"""Exact derivatives of formulas, as formulas."""

import math
from collections.abc import Callable, Sequence

from kfbench.symbolic.builtins import sign
from kfbench.symbolic.elementwise import log, sqrt
from kfbench.symbolic.expression import Node, Symbol, Value, apply, divide, is_constant, where
from kfbench.symbolic.graph import walk

# From the result y and the arguments: the slope of y in each argument.
SLOPES: dict[str, Callable[..., tuple[Value, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "sub": lambda y, a, b: (1.0, -1.0),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (divide(1.0, b), -y * divide(1.0, b)),
    "neg": lambda y, a: (-1.0,),
    "abs": lambda y, a: (sign(a),),
    "floor": lambda y, a: (0.0,),
    "sqrt": lambda y, a: (0.5 / y,),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1.0 + y * y,),
    "asin": lambda y, a: (1.0 / sqrt((1.0 - a) * (1.0 + a)),),
    "acos": lambda y, a: (-1.0 / sqrt((1.0 - a) * (1.0 + a)),),
    "atan": lambda y, a: (1.0 / (1.0 + a * a),),
    "atan2": lambda y, a, b: (b * (inverse := 1.0 / (a * a + b * b)), -a * inverse),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: (1.0 - y * y,),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1.0 / a,),
    "log10": lambda y, a: (1 / math.log(10) / a,),
    "pow": lambda y, a, b: (b * apply("pow", a, b - 1.0), y * log(a)),
    "hypot": lambda y, a, b: (a * (inverse := 1.0 / y), b * inverse),
}


def jacobian(values: Sequence[Value], symbols: Sequence[Symbol]) -> list[list[Value]]:
    """A row for each value. What does not depend on a symbol has a known 0 there."""
    gradients: dict[Node, dict[Symbol, Value]] = {}

    def of(value: Value) -> dict[Symbol, Value]:
        return gradients[value] if type(value) is Node else {}

    for node in walk(values):
        gradient = gradients[node] = {}
        if node.op == "symbol" and node.detail in symbols:
            gradient[node.detail] = 1.0
        elif node.op == "where":
            test, yes, no = node.args
            for x in of(yes) | of(no):
                gradient[x] = where(test, of(yes).get(x, 0.0), of(no).get(x, 0.0))
        elif node.op in SLOPES and any(map(of, node.args)):
            for arg, slope in zip(node.args, SLOPES[node.op](node, *node.args), strict=True):
                for x, inner in of(arg).items():
                    gradient[x] = gradient.get(x, 0.0) + _chained(slope, inner)
    return [[of(value).get(x, 0.0) for x in symbols] for value in values]


def _chained(outer: Value, inner: Value) -> Value:
    """A flat side stays flat: sqrt(max(x, 0)) has the slope 0 below 0, not 0 times infinity."""
    if type(inner) is Node and _has_a_flat_side(inner):
        test, yes, no = inner.args
        return where(test, _chained(outer, yes), _chained(outer, no))
    return 0.0 if is_constant(inner, 0) else outer * inner


def _has_a_flat_side(slope: Value, depth: int = 4) -> bool:
    if type(slope) is not Node:
        return is_constant(slope, 0)
    is_choice = slope.op == "where" and depth > 0
    return is_choice and any(_has_a_flat_side(side, depth - 1) for side in slope.args[1:])


def is_linear(value: Value, symbols: Sequence[Symbol]) -> bool:
    """Whether it is a sum of multiples of the symbols, and of terms without them."""
    degrees: dict[Value, int] = {}
    for node in walk([value]):
        inner = [degrees[arg] if type(arg) is Node else 0 for arg in node.args]
        if node.op == "symbol":
            degrees[node] = int(node.detail in symbols)
        elif node.op == "mul":
            degrees[node] = sum(inner)
        else:
            keeps = {"add": inner, "sub": inner, "neg": inner, "div": inner[:1], "where": inner[1:]}
            passed = keeps.get(node.op, [])
            degrees[node] = 2 if sum(inner) > sum(passed) else max(passed, default=0)
    return type(value) is not Node or degrees[value] < 2
