"""The vocabulary of the compiled kernels.

A `Lanes` value holds one number for each of several grid cells, and arithmetic acts on all of them
at once. A kernel therefore reads as scalar code and runs as vector code at any state size. Every
lane goes through the same IEEE operations, so a result does not depend on the width or on its
neighbours.

This module does not import numba, so declaring a filter costs nothing at start-up. The functions
below state in NumPy what `simd` compiles them to.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any  # an array whose elements are Lanes

WIDE = 16
SMALLEST = float(np.finfo(float).tiny)
EPSILON = float(np.finfo(float).eps)

KERNELS: list[Callable[..., Any]] = []
Fields = TypeVar("Fields")
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Mark a function as callable from compiled code. It may not allocate."""
    KERNELS.append(function)
    return function


def zeros(shape: int | tuple[int, ...], width: int) -> LaneArray:
    """A lane array of zeros, aligned to cache lines so that no load straddles two."""
    count = (shape if isinstance(shape, int) else math.prod(shape)) * width
    raw = np.zeros(count + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + count].view(f"V{8 * width}").reshape(shape)


def floats(array: LaneArray) -> Array:
    """A view of a lane array as numbers, with the lane as a new last axis."""
    return array[..., None].view(np.float64)


def pack(values: Array, cells: int, width: int) -> LaneArray:
    """Turn (cell or 1, ...) into (group, ...) of lanes. Spare lanes repeat the last cell."""
    groups = -(-cells // width)
    packed = zeros((groups, *values.shape[1:]), width)
    padded = values.take(np.arange(groups * width).reshape(groups, width), axis=0, mode="clip")
    floats(packed)[...] = padded.transpose(0, *range(2, padded.ndim), 1)
    return packed


def unpack(array: LaneArray, cells: int) -> Array:
    """The inverse of `pack`."""
    by_lane = np.moveaxis(floats(array), -1, 1)
    return by_lane.reshape(len(array) * by_lane.shape[1], *array.shape[1:])[:cells]


def view(pool: LaneArray, start: int, shape: tuple[int, ...]) -> LaneArray:
    """Part of a flat array. Compiled with a constant shape, the loops over it unroll."""
    return pool[start : start + math.prod(shape)].reshape(shape)


def local(pool: LaneArray, size: int) -> LaneArray:
    """Scratch on the calling function's stack in place of `pool`, unless the constant `size` is 0.

    The compiler can then keep it in registers, and drop every store that nothing reads.
    """
    return pool


def by_reference(fields: Fields) -> Fields:
    """A named tuple as a pointer, valid inside the calling function.

    numba passes a tuple of arrays as hundreds of scalars, which triples the time to compile.
    """
    return fields


def where(condition: Lanes, yes: Lanes, no: Lanes) -> Lanes:
    return np.where(condition, yes, no)


def fill(like: LaneArray, value: float) -> Lanes:
    """`value` in every lane, at the width of the array `like`."""
    return np.full(like.itemsize // 8, value)


def first(x: Lanes) -> float:
    """The first lane as a number, for the filters that run one cell at a time."""
    return float(x[0])


def sqrt(x: Lanes) -> Lanes:
    return np.sqrt(x)


def exp(x: Lanes) -> Lanes:
    return np.exp(x)


def log1p(x: Lanes) -> Lanes:
    return np.log1p(x)


def split(x: Lanes) -> tuple[Lanes, Lanes]:
    """(f, k) with x = f 2^k and 1 <= f < 2, for a normal positive x."""
    fraction, exponent = np.frexp(x)
    return 2 * fraction, exponent - 1.0


def row(array: LaneArray, index: int) -> LaneArray:
    """Row `index` of an array, or its only row if it is constant."""
    return array[min(index, len(array) - 1)]


@kernel
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """The larger, and `b` where either is NaN."""
    return where(a > b, a, b)


@kernel
def reciprocal(variance: Lanes) -> Lanes:
    """1 / variance, and 0 for a variance of 0: the pseudo-inverse."""
    return where(variance < SMALLEST, 0.0, 1.0 / variance)
