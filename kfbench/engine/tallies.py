"""Running totals, on which no later step of the filter waits.

With several vectors in flight the registers cannot hold everything. Left to choose, the compiler
moves parts of the recursion to memory, where each step waits for them. So the totals go there.
"""

from kfbench.symbolic.expression import Value, kind_of, tracing
from kfbench.symbolic.kernel import native_width
from kfbench.symbolic.record import Registers
from kfbench.symbolic.tensors import Tensor, in_registers, memory


def tallies(n: int, first: Value = 0.0) -> Tensor:
    if in_registers() and tracing.record.width <= native_width():
        return Tensor(Registers([first] * n, kind_of(first)), (n,), (1,))
    kept = memory("", (n,), "scratch", kind=kind_of(first))
    kept[:] = first
    return kept


class Tally:
    """In place of a `Variable` that differs from lane to lane."""

    def __init__(self, first: Value = 0.0) -> None:
        self._kept = tallies(1, first)

    @property
    def value(self) -> Value:
        return self._kept[0]

    @value.setter
    def value(self, value: Value) -> None:
        self._kept[0] = value
