"""Tests and functions of recorded values."""

from kfbench.symbolic.expression import Index, Kind, Node, Truth, Value, apply, where


def equal(a: Value, b: Value) -> Truth:
    return apply("equal", a, b)


def negate(test: Truth) -> Truth:
    return test.args[0] if type(test) is Node and test.op == "not" else apply("not", test)


def is_number(x: Value) -> Truth:
    return equal(x, x)


def maximum(a: Kind, b: Kind) -> Kind:
    """b, if either is NaN. That is one instruction."""
    return where(a > b, a, b)


def minimum(a: Kind, b: Kind) -> Kind:
    """b, if either is NaN."""
    return where(a < b, a, b)


def sqrt(x: Value) -> Value:
    return apply("sqrt", x)


def exp(x: Value) -> Value:
    return apply("exp", x)


def log(x: Value) -> Value:
    return apply("log", x)


def to_bits(x: Value) -> Index:
    return apply("bits", x)


def from_bits(bits: Index) -> Value:
    return apply("from_bits", bits)
