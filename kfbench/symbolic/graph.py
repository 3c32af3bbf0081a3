"""Formulas as graphs of nodes: their order, their symbols, and copies of them."""

from collections.abc import Callable, Iterable
from typing import Any

from kfbench.symbolic.expression import (
    Node,
    Symbol,
    Value,
    add,
    apply,
    divide,
    multiply,
    subtract,
    tracing,
    where,
)
from kfbench.symbolic.record import attach

_FOLDING: dict[str, Callable[..., Value]]
_FOLDING = {"add": add, "sub": subtract, "mul": multiply, "div": divide, "where": where}


def _folded(op: str, args: list[Value]) -> Value:
    return _FOLDING[op](*args) if op in _FOLDING else apply(op, *args)


def walk(roots: Iterable[Value]) -> list[Node]:
    """Every node that the roots depend on, each after its arguments."""
    order: dict[Node, None] = {}
    stack = [root for root in roots if type(root) is Node][::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if type(arg) is Node and arg not in order]
        if waiting:
            stack += waiting[::-1]
        else:
            order[stack.pop()] = None
    return list(order)


def symbols_in(roots: Iterable[Value]) -> list[Symbol]:
    return list(dict.fromkeys(node.detail for node in walk(roots) if node.op == "symbol"))


def substitute(roots: Iterable[Value], value_of: Callable[[Symbol], Value]) -> list[Value]:
    """The same arithmetic on other values, folded afresh."""
    roots = list(roots)
    new: dict[Node, Value] = {}
    for node in walk(roots):
        args = [new[arg] if type(arg) is Node else arg for arg in node.args]
        new[node] = value_of(node.detail) if node.op == "symbol" else _folded(node.op, args)
    for formula, label in tracing.record.formula_labels.items() if tracing.record else ():
        attach(new.get(formula), label)
    return [new[root] if type(root) is Node else root for root in roots]


def alike(roots: Iterable[Value]) -> dict[Node, int]:
    """A number for each node, which is shared by those that are the same arithmetic."""
    numbers: dict[Node, int] = {}
    kinds: dict[Any, int] = {}
    for node in walk(roots):
        args = tuple(numbers[arg] if type(arg) is Node else (arg,) for arg in node.args)
        numbers[node] = kinds.setdefault((node.op, node.detail, args), len(kinds))
    return numbers


def fingerprint(roots: Iterable[Value]) -> tuple[Any, ...]:
    """Equal for formulas that are the same arithmetic on the same symbols."""
    roots = list(roots)
    places = {node: i for i, node in enumerate(walk(roots))}

    def brief(values: Iterable[Value]) -> tuple[Any, ...]:
        return tuple(places[v] if type(v) is Node else (v,) for v in values)

    return (*((node.op, node.detail, brief(node.args)) for node in places), brief(roots))


def from_fingerprint(flat: tuple[Any, ...]) -> list[Value]:
    """The formulas again. Pickling nodes would recurse as deep as a formula is long."""
    made: list[Value] = []

    def values(brief: tuple[Any, ...]) -> list[Value]:
        return [made[each] if type(each) is int else each[0] for each in brief]

    for op, detail, args in flat[:-1]:
        made.append(detail.node() if op == "symbol" else _folded(op, values(args)))
    return values(flat[-1])
