"""Every operation that a record can hold, with its meaning in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

REAL, INDEX, TRUTH = "real", "index", "truth"

FUNCTIONS = ["sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "exp"]
FUNCTIONS += ["log", "log10", "pow", "hypot"]
"""Those of the C library, whose last digit may differ from one library to the next."""


class Operation(NamedTuple):
    numpy: Callable[..., Any]
    takes: str | None = None  # None: any kind
    gives: str | None = None  # None: the kind that it took
    across_lanes: bool = False


def _in_halves(combine: Callable[[Any, Any], Any]) -> Callable[[Any], Any]:
    """Lanes are combined in one fixed order, so that every machine rounds alike."""

    def reduce(lanes: Any) -> Any:
        lanes = np.atleast_1d(lanes)
        while len(lanes) > 1:
            lanes = combine(*np.split(lanes, 2))
        return lanes[0]

    return reduce


def _right(bits: Any, places: Any) -> Any:
    return (bits.view(np.uint64) >> np.uint64(places)).view(np.int64)


OPERATIONS = {
    "add": Operation(np.add),
    "sub": Operation(np.subtract),
    "mul": Operation(np.multiply),
    "div": Operation(np.divide, REAL),
    "neg": Operation(np.negative),
    "abs": Operation(np.abs, REAL),
    "sqrt": Operation(np.sqrt, REAL),
    "floor": Operation(np.floor, REAL),
    "less": Operation(np.less, gives=TRUTH),
    "at_most": Operation(np.less_equal, gives=TRUTH),
    "equal": Operation(np.equal, gives=TRUTH),
    "and": Operation(np.bitwise_and),
    "or": Operation(np.bitwise_or),
    "xor": Operation(np.bitwise_xor),
    "not": Operation(np.logical_not),
    "left": Operation(np.left_shift),
    "right": Operation(_right),
    "where": Operation(lambda test, yes, no: np.asarray(np.where(test, yes, no))[()]),
    "real": Operation(lambda whole: whole.astype(float), INDEX, REAL),
    "whole": Operation(lambda x: x.astype(np.int64), REAL, INDEX),  # of a small finite x only
    "bits": Operation(lambda x: x.view(np.int64), REAL, INDEX),
    "from_bits": Operation(lambda bits: bits.view(float), INDEX, REAL),
    "lane_sum": Operation(_in_halves(np.add), across_lanes=True),
    "lane_max": Operation(_in_halves(lambda a, b: np.where(a > b, a, b)), across_lanes=True),
    "lane_any": Operation(_in_halves(np.logical_or), across_lanes=True),
    "lane_first": Operation(_in_halves(lambda a, b: a), across_lanes=True),
    **{name: Operation(getattr(np, name), REAL) for name in FUNCTIONS},
}
