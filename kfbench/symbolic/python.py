"""The words of Python. Numbers are NumPy's, which give NaN or infinity where Python's raise."""

from kfbench.symbolic.language import ATOM, CHOICE, NOT, OR, Language, Text
from kfbench.symbolic.operations import FUNCTIONS

CALLS = {name: f"np.{name}" for name in (*FUNCTIONS, "sqrt", "floor")}
CALLS |= {name: f"np.arc{name[1:]}" for name in ("asin", "acos", "atan", "atan2")}
CALLS |= {"pow": "np.power", "abs": "abs", "real": "float", "whole": "int"}


class Python(Language):
    words = {"and": "and", "or": "or"}
    branch, end = "if {}:", []
    statement, leave, comment = "{}", "raise FilterError({})", "# {}"
    continued = "(", ")"

    def number(self, value: float) -> str:
        return str(value).replace("inf", "np.inf").replace("nan", "np.nan")

    def operation(self, op: str, args: list[Text]) -> tuple[str, int] | None:
        first, listed = args[0], ", ".join(arg.text for arg in args)
        if op in CALLS:
            return f"{CALLS[op]}({listed})", ATOM
        if op == "div" and first.plain and args[1].plain and not _is_nonzero(args[1].text):
            return f"np.divide({listed})", ATOM
        if op == "where":
            test, yes, no = (arg.within(OR) for arg in args)
            return f"{yes} if {test} else {no}", CHOICE
        if op == "is_number":
            return f"not math.isnan({listed})", NOT
        if op == "not" and first.text.startswith("not math.isnan(") and first.binds == NOT:
            return first.text.removeprefix("not "), ATOM
        return (f"not {first.within(NOT)}", NOT) if op == "not" else None

    def define(self, name: str, kind: str, value: str, changes: bool) -> str:
        return f"{name} = {value}"

    def array(self, name: str, size: int) -> str:
        return f"{name} = np.empty({size})"

    def loop(self, index: str, start: str, stop: str) -> str:
        return f"for {index} in range({stop if start == '0' else f'{start}, {stop}'}):"


def _is_nonzero(text: str) -> bool:
    try:
        return float(text) != 0
    except ValueError:
        return False
