"""The NumPy back end: formulas on whole columns."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from kfbench.symbolic.expression import Node, Symbol, Value
from kfbench.symbolic.graph import walk
from kfbench.symbolic.operations import OPERATIONS


def evaluator(roots: Iterable[Value]) -> Callable[[Callable[[Symbol], Any]], list[Any]]:
    """A function from the symbols' values, which broadcast together, to those of the roots."""
    roots = list(roots)
    order = walk(roots)
    last_use: dict[Value, Node] = {
        arg: node for node in order for arg in node.args if type(arg) is Node
    }
    for root in roots:
        last_use.pop(root, None)

    def run(value_of: Callable[[Symbol], Any]) -> list[Any]:
        values: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node in order:
                args = [values[arg] if type(arg) is Node else arg for arg in node.args]
                if node.op == "symbol":
                    values[node] = value_of(node.detail)
                else:
                    values[node] = OPERATIONS[node.op].numpy(*args)
                for arg in node.args:  # a long formula on long columns would fill the memory
                    if last_use.get(arg) is node:
                        values.pop(arg, None)
        return [values[root] if type(root) is Node else root for root in roots]

    return run


def evaluate(roots: Iterable[Value], value_of: Callable[[Symbol], Any]) -> list[Any]:
    return evaluator(roots)(value_of)
