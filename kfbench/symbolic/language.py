"""What languages share when a record is printed as source: expressions and their brackets."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import ClassVar, NamedTuple

CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, ATOM = range(9)  # how tightly each binds
INFIX = {"add": ("+", SUM), "sub": ("-", SUM), "mul": ("*", PRODUCT), "div": ("/", PRODUCT)}
COMPARISONS = {"less": "<", "at_most": "<=", "equal": "=="}
WIDTH = 96  # of a line of a body


class Text(NamedTuple):
    text: str
    binds: int = ATOM
    reads: frozenset[str] = frozenset()  # the arrays and variables that may yet change
    plain: bool = False  # it may be made of literals alone

    def within(self, binds: int) -> str:
        return self.text if self.binds >= binds else f"({self.text})"


class Language:
    """A subclass gives the words. Precedence and brackets are the same for all."""

    words: ClassVar[dict[str, str]]  # for `and` and `or`
    end: ClassVar[list[str]]  # of a block
    # Templates for `str.format`.
    statement: ClassVar[str]
    branch: ClassVar[str]  # of a test
    leave: ClassVar[str]  # of a status
    comment: ClassVar[str]
    continued: ClassVar[tuple[str, str]]  # what stands around a value that takes several lines
    named: Mapping[float, str] = {}  # numbers that the source has a name for

    def number(self, value: float) -> str:
        raise NotImplementedError

    def operation(self, op: str, args: list[Text]) -> tuple[str, int] | None:
        """Any but the usual infix ones, and the test `is_number`."""
        raise NotImplementedError

    def define(self, name: str, kind: str, value: str, changes: bool) -> str:
        raise NotImplementedError

    def array(self, name: str, size: int) -> str:
        raise NotImplementedError

    def loop(self, index: str, start: str, stop: str) -> str:
        raise NotImplementedError

    def folded(self, lines: Iterable[str]) -> Iterator[str]:
        """A long assignment goes on over several lines, each of which starts with an operator."""
        for line in lines:
            parts = re.fullmatch(r"( *)([\w\[\]. >+*-]+? [-+*/]?= )(.*)", line)
            if len(line) <= WIDTH or not parts or parts[2].startswith(("for ", "if ")):
                yield line
                continue
            margin, (opening, closing) = parts[1] + "    ", self.continued
            yield f"{parts[1]}{parts[2]}{opening}".rstrip()
            yield from (margin + each for each in _broken(parts[3], WIDTH - len(margin)))
            if closing:
                yield parts[1] + closing

    def literal(self, value: float) -> Text:
        text = self.named.get(value) or self.number(value)
        return Text(text, SIGN if text[0] in "-(" else ATOM, plain=True)

    def expression(self, op: str, args: list[Text]) -> Text:
        reads = frozenset[str]().union(*(a.reads for a in args))
        plain = all(a.plain for a in args)
        if op == "where":
            plain = args[1].plain or args[2].plain
        return Text(*(self.operation(op, args) or self._infix(op, *args)), reads, plain)

    def _infix(self, op: str, a: Text, b: Text | None = None) -> tuple[str, int]:
        if b is None:
            return (f"-{a.within(ATOM)}", SIGN) if op == "neg" else (a.text, a.binds)
        if op in self.words:
            inner, binds = (AND, AND) if op == "and" else (NOT, OR)
            left = a.text if a.binds == binds else a.within(inner)
            return f"{left} {self.words[op]} {b.within(inner)}", binds
        if op in COMPARISONS:
            return f"{a.within(SUM)} {COMPARISONS[op]} {b.within(SUM)}", COMPARISON
        if op == "right":
            return f"(({a.text}) >> {b.within(ATOM)})", ATOM
        sign, binds = INFIX[op]
        if binds == SUM and b.binds >= PRODUCT and b.text[0] == "-":
            return f"{a.within(SUM)} {'-' if op == 'add' else '+'} {b.text[1:]}", SUM
        return f"{a.within(binds)} {sign} {b.within(binds + 1)}", binds


def _broken(text: str, width: int) -> Iterator[str]:
    """In lines, each time before the loosest operator that leaves the line short enough."""

    def tightness(sign: re.Match[str]) -> tuple[int, bool, int]:
        depth = text.count("(", 0, sign.start()) - text.count(")", 0, sign.start())
        return depth, sign[1] in "*/", -sign.start()

    while len(text) > width:
        signs = re.finditer(r" ([-+*/?:]|&&|\|\||if|else|and|or) ", text)
        if not (usable := [each for each in signs if width // 3 < each.start() <= width]):
            break
        cut = min(usable, key=tightness).start()
        yield text[:cut]
        text = text[cut + 1 :]
    yield text


def indented(lines: Iterable[str], levels: int = 1) -> list[str]:
    return [f"{'    ' * levels}{line}" if line else "" for line in lines]


def sum_of(terms: Mapping[str, int]) -> Text:
    """Whole multiples of names, and under "" a whole number. What is added comes first."""
    ordered = sorted(terms.items(), key=lambda term: (term[1] < 0, not term[0], -abs(term[1])))
    words = [
        f"{k} * {name}".removeprefix("1 * ").replace("-1 * ", "-") if name else str(k)
        for name, k in ordered
        if k
    ]
    text = " + ".join(words).replace("+ -", "- ") or "0"
    return Text(text, ATOM if text.isalnum() else SUM, plain=True)
