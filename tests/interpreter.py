"""A record run on NumPy, statement by statement. It is slow, checks every place in memory, and
says what the compiled kernel must compute."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kfbench.symbolic.expression import Node, Value
from kfbench.symbolic.kernel import shape_of, sizes_from
from kfbench.symbolic.operations import INDEX, OPERATIONS
from kfbench.symbolic.record import Branch, Buffer, Loop, Record, Store


def interpret(record: Record, inputs: Mapping[str, Any], **sizes: int) -> dict[str, np.ndarray]:
    """As a `Kernel` is called."""
    machine = _Machine(record, inputs, sizes_from(record.buffers.values(), inputs) | sizes)
    with np.errstate(all="ignore"):
        machine.run(record.body)
    return {n: machine.array(b) for n, b in record.buffers.items() if b.role == "output"}


class _Machine:
    def __init__(self, record: Record, inputs: Mapping[str, Any], sizes: dict[str, int]) -> None:
        self.width, self.sizes = record.width, sizes
        self.values: dict[Node, Any] = {n: np.int64(sizes[s]) for s, n in record.sizes.items()}
        self.arrays = {b: inputs[name] for name, b in record.buffers.items() if b.role == "input"}

    def array(self, buffer: Buffer) -> np.ndarray:
        if buffer not in self.arrays:
            dtype = np.int64 if buffer.kind is INDEX else float
            self.arrays[buffer] = np.zeros(shape_of(buffer, self.sizes, self.width), dtype)
        return np.asarray(self.arrays[buffer])

    def window(self, buffer: Buffer, place: Value, varying: bool) -> np.ndarray:
        flat, start = self.array(buffer).reshape(-1), int(self.value(place))
        stop = start + (self.width if varying else 1)
        if not 0 <= start < stop <= len(flat):
            raise IndexError(f"{start} is outside the buffer '{buffer.name}' of {len(flat)}.")
        return flat[start:stop]

    def value(self, value: Value) -> Any:
        return self.values[value] if type(value) is Node else np.array(value)[()]

    def assign(self, nodes: list[Node], side: int) -> None:
        values = [self.value(node.args[side]) for node in nodes]
        for node, value in zip(nodes, values, strict=True):
            self.values[node] = np.broadcast_to(value, self.width) if node.varying else value

    def compute(self, node: Node) -> Any:
        args = [self.value(arg) for arg in node.args]
        if node.op == "load":
            values = self.window(node.detail, node.args[0], node.varying).copy()
            return values if node.varying else values[0]
        if node.op in ("lane", "spread"):
            return np.broadcast_to(args[0], self.width) if args else np.arange(self.width)
        if node.op == "unless":
            return np.where(args[0], OPERATIONS[node.detail].numpy(*args[2:]), args[1])
        return OPERATIONS[node.op].numpy(*args)

    def run(self, block: list[Any]) -> None:
        for each in block:
            if type(each) is Node:
                self.values[each] = self.compute(each)
            elif type(each) is Store:
                varying = type(each.value) is Node and each.value.varying
                self.window(each.buffer, each.place, varying)[:] = self.value(each.value)
            elif type(each) is Loop:
                self.assign(each.carried, 0)
                for i in range(self.value(each.start), self.value(each.stop)):
                    self.values[each.index] = np.int64(i)
                    self.run(each.body)
                    self.assign(each.carried, 1)
                self.assign(each.results, 0)
            elif type(each) is Branch:
                taken = bool(self.value(each.test))
                self.run(each.body if taken else [])
                self.assign(each.merged, not taken)
