"""Values in MATLAB's and NumPy's notation, read into a spec's. Numbers keep their spelling.

The text is only taken apart at its brackets and signs, and nothing runs it as code.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any

from kfbench.basics.values import leaves
from kfbench.spec.parsing import FLOAT
from kfbench.spec.statements import depths, masked
from kfbench.symbolic import formulas

MOST_ENTRIES = 150  # more would not fit on a line
MOST_DEPTH = 8
MOST_LISTED = 10  # of a range of whole numbers

LIST = "A list stands in square brackets, with commas."
MATRIX = "A matrix is a list of rows, with commas."
RANGE = "A range is written by its ends and its number of values."
NUMBER = "This takes a plain number."

SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
SPELLINGS: tuple[tuple[str, Any, str], ...] = (
    (r"\b(?:np|numpy|math|scipy)\.(?=[a-z])", "", "A spec is not Python, and has no modules."),
    (r"[−–—‐‑]", "-", "The minus sign is a plain -."),
    (r"[×·⋅]|(?<=\d) ?x ?(?=10\^)|\.\*", "*", "Multiply with *."),
    (r"(?<=[\w)\]])\.(?=[/^])", "", "The operators take no dot."),
    (r"[⁰¹²³⁴-⁹⁻]+", lambda m: "^" + m[0].translate(SUPERSCRIPTS), "A power takes ^."),
    (r"^10-(?=\d+$)", "1e-", "An exponent is as in 1e-4."),  # copied from a paper
    (r"π", "pi", "Its name is pi."),
    (
        r"(?<![\w.])([\d.]+)(?:[dD]| [eE] ?|[eE]\^)(?=[-+]?\d+\b)",
        r"\1e",
        "An exponent is as in 1e-4.",
    ),
    (r"\bNone\b", "null", "YAML's word for nothing is null."),
    (r", *dtype *= *\w+", "", "A spec is not Python."),
    (r"\bpow(?:er)?\(([\w.]+), *([-\w.]+)\)", r"\1^\2", "A power takes ^."),
    (
        rf"\b({'|'.join(formulas.OTHER_NAMES)})(?=\()",
        lambda m: formulas.OTHER_NAMES[m[0]],
        "The function has another name here.",
    ),
)
# Between the entries of MATLAB's [1 -2 dt], but not within [a - b].
SPACE = r"(?<=[\w.)\]'\"]) +(?=[-+]?[\w.(\['\"])"


class Unreadable(Exception):
    """It is in no notation known here, or is too large to write out."""


@dataclass
class Reader:
    """Gives text for a number or a formula, a list of such, or the mapping of a range."""

    is_covariance: bool = False  # then a number is that times I, and a list is a diagonal
    is_square: bool = False  # then MATLAB's ones(2) is a matrix
    folds: bool = False  # works out arithmetic on numbers
    causes: list[str] = field(default_factory=list)
    from_numpy: bool = False
    has_matrix: bool = False

    def read(self, text: str) -> Any:
        if max(depths(masked(text)), default=0) > MOST_DEPTH:
            raise Unreadable
        self.from_numpy = bool(re.search(r"\b(np|numpy)\.", text))
        for pattern, new, cause in SPELLINGS:
            text, count = re.subn(pattern, new, text)
            self.causes += [cause] * bool(count)
        if "\n" in text:
            lines = (line[: len(masked(line).rstrip())].strip() for line in text.split("\n"))
            text = re.sub(r"(?<=[\w.)])\n(?=[-\w.])", "; ", "\n".join(lines).replace("...\n", " "))
        text = text.replace("\n", " ").replace("\t", " ")
        words = _parts(text, SPACE)
        is_row = len(words) > 1 and all(re.fullmatch(r"[-+\w.]+", word) for word in words)
        is_row = is_row and len({bool(FLOAT.fullmatch(word)) for word in words}) == 1
        if is_row or len(_parts(text, "[,;]")) > 1:
            self.causes.insert(0, LIST)
            text = f"[{text}]"
        return self.value(text)

    def because(self, cause: str) -> None:
        self.causes.insert(0, cause)

    def value(self, text: str) -> Any:
        text = text.strip()
        if re.fullmatch(r"\"_*\"|'_*'", masked(text)):
            return text
        if len(ends := _parts(text, ":")) in (2, 3):
            step = ends[1] if len(ends) == 3 else "1"
            steps = (_number(ends[-1]) - _number(ends[0])) / (_number(step) or math.nan)
            return self.stepped(ends[0], step, steps + 1e-9 + 1)
        if len(_parts(text, r"(?<=[\w)\]])(?<![\d.][eE]) *[-+]")) > 1:
            return self.formula(text)
        if len(factors := _parts(text, r"(?<!\*)\*(?!\*)|(?=/)")) > 1:
            return self.product(text, factors)
        if power := re.fullmatch(r"10(?:\.0?)? *(?:\^|\*\*) *(.*(?::|range|space).*)", text):
            return self.powers(self.value(power[1]))
        if turned := re.fullmatch(r"(.*[\])])(?:'|\.T)", text):
            rows = self.value(turned[1])
            return [list(row) for row in zip(*rows, strict=False)] if _is_matrix(rows) else rows
        opening = re.match(r"(\w*)([(\[{])", text)
        if not opening or 0 in depths(masked(text))[opening.end() : -1] or text[-1] not in ")]}":
            return self.formula(text)
        name, inner = opening[1], text[opening.end() : -1].strip()
        if name:
            return self.call(name, inner) or self.formula(text)
        if opening[2] == "(" and len(_parts(inner, f"[,;:]|{SPACE}")) == 1 and inner[-1:] != ",":
            return self.formula(text)
        if opening[2] != "[" or ", ".join(_parts(inner, f",|{SPACE}")) != ", ".join(
            _parts(inner, ",")
        ):
            self.because(LIST)
        return self.listed(inner)

    def listed(self, inner: str) -> Any:
        rows = [[self.value(x) for x in _parts(row, f",|{SPACE}")] for row in _parts(inner, ";")]
        rows = [row[0] if len(row) == 1 and _is_whole_row(row[0], rows) else row for row in rows]
        if len(rows) == 1:
            return rows[0]
        self.has_matrix = any(len(row) > 1 for row in rows)
        self.because(MATRIX if self.has_matrix else LIST)
        return rows

    def formula(self, text: str) -> str:
        if self.folds and not FLOAT.fullmatch(text) and math.isfinite(value := _number(text)):
            self.because(NUMBER)
            return spelt(value)
        product = re.sub(
            r"(?<![\w.])(\d[\d.]*+(?:[eE][-+]?\d+)?+)(?: ?(?=[A-Za-z]{2}|\()|(?=[A-Za-z]))",
            r"\1*",
            text,
        )
        if product != text and '"' not in text:
            self.because("Multiply with *.")
            return product
        return text

    def product(self, text: str, factors: list[str]) -> Any:
        if repeated := re.fullmatch(r"\[([-\w.]+)\] *\* *(\d+)", text):  # as Python has it
            self.because(LIST)
            return [repeated[1]] * _size(repeated[2])
        arrays = [each for each in factors if re.search(r"^\[|^\(.*[,:]|" + ARRAYS, each)]
        if len(arrays) != 1 or arrays[0].startswith("/"):
            return self.formula(text)
        others = "*".join(each for each in factors if each is not arrays[0]).replace("*/", "/")
        self.because("A factor goes into each entry.")
        return _scaled(self.value(arrays[0]), others)

    def call(self, name: str, inner: str) -> Any:
        """None unless it is one of the functions that make arrays."""
        if not re.match(ARRAYS, f"{name}("):
            return None
        args = [re.sub(r"^\w+ *= *", "", arg) for arg in _parts(inner, ",")]
        if not args or re.search(r"(?<!\w)(?!num|shape|start|stop|step)\w+ *=", inner):
            raise Unreadable
        if name in ("array", "asarray", "matrix", "list"):
            value = self.value(inner)
            self.because(MATRIX if _is_matrix(value) else LIST)
            return value
        if name in ("eye", "identity", "diag"):
            return self.diagonal(name, args)
        if name in ("zeros", "ones"):
            return self.filled("0" if name == "zeros" else "1", _parts(inner.strip("()[] "), ","))
        if name.endswith("range"):
            first, last, step = ["0", *args, "1"] if len(args) == 1 else [*args, "1"][:3]
            steps = (_number(last) - _number(first)) / (_number(step) or math.nan)
            return self.stepped(first, step, steps - 1e-9 + 1)
        if len(args) not in (2, 3):
            raise Unreadable
        self.because(RANGE)
        default = "100" if name == "linspace" and not self.from_numpy else "50"
        ends, count = [_plain(end) for end in args[:2]], [*args, default][2]
        spaced = {"log" if name == "geomspace" else "linear": ends, "num": count}
        return self.powers(spaced) if name == "logspace" else spaced

    def diagonal(self, name: str, args: list[str]) -> Any:
        if name == "diag":
            entries = leaves(Reader(folds=self.folds).read(", ".join(args)))
        if self.is_covariance:
            self.has_matrix = name == "diag"
            means = "a list is the diagonal" if name == "diag" else "one number is that times I"
            self.because(f"A spec has no {name}(): {means}.")
            return entries if name == "diag" else "1"
        self.has_matrix = True
        self.because(f"A spec has no {name}(): a matrix is a list of rows.")
        if name != "diag":
            entries = ["1"] * _size(args[0])
        columns = len(entries) if name == "diag" else _size(args[-1])
        _size(str(len(entries) * columns))
        return [[x if i == j else "0" for j in range(columns)] for i, x in enumerate(entries)]

    def filled(self, entry: str, sizes: list[str]) -> Any:
        self.because("A spec lists the entries.")
        if len(sizes) == 1 and self.is_square and not self.from_numpy:
            sizes = sizes * 2
        if self.is_covariance and entry == "0":
            return entry
        if len(sizes) not in (1, 2):
            raise Unreadable
        shape = [_size(size) for size in sizes]
        _size(str(math.prod(shape)))
        self.has_matrix = len(shape) == 2 and 1 not in shape
        return [entry] * shape[0] if len(shape) == 1 else [[entry] * shape[1]] * shape[0]

    def stepped(self, first: str, step: str, count: float) -> Any:
        if not 1 <= count < 1e15:
            raise Unreadable
        start, by, num = _number(first), _number(step), int(count)
        if num <= MOST_LISTED and start.is_integer() and by.is_integer():
            self.because(LIST)
            return [spelt(start + k * by) for k in range(num)]
        self.because(RANGE)
        return {"linear": [_plain(first), spelt(start + (num - 1) * by)], "num": str(num)}

    def powers(self, exponents: Any) -> Any:
        if isinstance(exponents, dict) and "linear" in exponents:
            return {"log": self.powers(exponents["linear"]), "num": exponents["num"]}
        return [_plain(f"10^({exponent})") for exponent in leaves(exponents)]


ARRAYS = (
    r"\b(?:(?:as)?array|matrix|list|eye|identity|diag|zeros|ones|a?range|(?:lin|log|geom)space)\("
)


def written(value: Any, in_flow: bool) -> str:
    """As YAML."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {written(x, True)}" for key, x in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(written(entry, True) for entry in value) + "]"
    return quoted(value) if in_flow and re.search(r"[,\[\]]", masked(value)) else value


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def spelt(number: float) -> str:
    text = f"{number:.3e}" if 0 < abs(number) < 1e-3 and number == float(f"{number:.3e}") else ""
    return re.sub(r"\.?0*e(-?)\+?0?", r"e\1", text or f"{number:.12g}")


def _parts(text: str, separator: str) -> list[str]:
    """Split outside brackets and quotes."""
    mask = masked(text)
    levels = [0, *depths(mask)]
    cuts = [match.span() for match in re.finditer(separator, mask) if not levels[match.start()]]
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(text)]
    return [part for a, b in zip(starts, ends, strict=True) if (part := text[a:b].strip())]


def _number(text: str) -> float:
    """Of arithmetic on numbers. Anything else is NaN."""
    try:
        value = formulas.parse(text).term({"pi": math.pi}.get)  # type: ignore[arg-type]
    except formulas.FormulaError:
        return math.nan
    return value if isinstance(value, float) else math.nan


def _plain(text: str) -> str:
    if FLOAT.fullmatch(text):
        return text
    if not math.isfinite(value := _number(text)):
        raise Unreadable
    return spelt(value)


def _size(text: str) -> int:
    if not 1 <= (size := _number(text)) <= MOST_ENTRIES:
        raise Unreadable
    return int(size)


def _is_matrix(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(row, list) for row in value)


def _is_whole_row(value: Any, rows: list[Any]) -> bool:
    """As in [0:0.1:1] and [[1 0]; [0 1]], where MATLAB joins what the brackets hold."""
    return isinstance(value, dict) or (isinstance(value, list) and len(rows) > 1)


def _scaled(value: Any, factor: str) -> Any:
    if isinstance(value, dict):
        return {key: x if key == "num" else _scaled(x, factor) for key, x in value.items()}
    if isinstance(value, list):
        return [_scaled(entry, factor) for entry in value]
    divides = factor.startswith("/")
    if _number(value) == 0:
        return value
    if _number(value) == 1 and not divides:
        return factor
    is_sum = re.search(r"(?<=[\w)])(?<![\d.][eE]) *[-+]", value)
    product = f"{f'({value})' if is_sum else value}{'' if divides else '*'}{factor}"
    return spelt(number) if math.isfinite(number := _number(product)) else product
