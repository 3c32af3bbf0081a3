"""The words of C99, which also mean the same in C++."""

import math

import numpy as np

from kfbench.symbolic.language import ATOM, CHOICE, OR, SIGN, Language, Text
from kfbench.symbolic.operations import FUNCTIONS, REAL

CALLS = {"abs": "fabs"} | {name: name for name in (*FUNCTIONS, "sqrt", "floor")}


class C(Language):
    """`real` names the type of real numbers. If `single`, nothing is ever promoted to double."""

    words = {"and": "&&", "or": "||"}
    branch, end = "if ({}) {{", ["}"]
    statement, leave, comment = "{};", "return {};", "/* {} */"
    continued = "", ""

    def __init__(self, real: str, single: bool) -> None:
        self.real = real
        self.suffix = "f" if single else ""

    def number(self, value: float) -> str:
        if not isinstance(value, float):
            return str(int(value))
        with np.errstate(all="ignore"):
            rounded = np.float32(value) if self.suffix else float(value)
        if math.isfinite(rounded):
            return f"{rounded!s}{self.suffix}"
        word = "NAN" if math.isnan(value) else "INFINITY"
        word = word if self.suffix else f"(double){word}"
        return f"-{word}" if value < 0 else word

    def operation(self, op: str, args: list[Text]) -> tuple[str, int] | None:
        first = args[0]
        if op in CALLS:
            return f"{CALLS[op]}{self.suffix}({', '.join(arg.text for arg in args)})", ATOM
        if op == "where":
            test, yes, no = (arg.within(OR) for arg in args)
            return f"{test} ? {yes} : {no}", CHOICE
        if op == "is_number":
            return f"!isnan({first.text})", SIGN
        if op == "not":
            negated = first.binds == SIGN and first.text[0] == "!"
            return (first.text[1:], ATOM) if negated else (f"!{first.within(ATOM)}", SIGN)
        if op == "whole":
            return f"(long){first.within(ATOM)}", SIGN
        return (f"({self.real}){first.within(ATOM)}", SIGN) if op == "real" else None

    def define(self, name: str, kind: str, value: str, changes: bool) -> str:
        definition = f"{self.real if kind is REAL else 'int'} {name} = {value};"
        return definition if changes else f"const {definition}"

    def array(self, name: str, size: int) -> str:
        return f"{self.real} {name}[{size}];"

    def loop(self, index: str, start: str, stop: str) -> str:
        kind = "long" if "(long)" in stop else "int"  # a small chip's int ends at 32,767
        return f"for ({kind} {index} = {start}; {index} < {stop}; {index}++) {{"
