"""The punctuation of other languages, put into YAML's. Whoever has a habit has it on every line."""

import re
from collections.abc import Callable, Iterator, Sequence

from kfbench.spec.statements import BLOCK_KEY, depths, masked

PROSE = ("name", "label", "title", "caption", "table_caption", "study", "date_format", "separator")
FORMULA_SECTIONS = ("let", "next", "derivative", "observe", "outputs", "columns")
SECTIONS = "data|model|filter|grid|parameters|tune|convergence"

KEY = r"[A-Za-z_][\w.]*"
START = r"\A *(?:- +)*"
IN_BRACES = r"(?<=[{,])\s*"


def repunctuated(statement: str, section: str, indent: int) -> tuple[str, list[str]]:
    """The statement, and the cause of each change. A tab stands for `indent` spaces."""
    causes: list[str] = []
    if section.rpartition(".")[2] in PROSE:
        return statement, causes
    for cause, change in _habits(section, indent):
        key = BLOCK_KEY.match(statement)
        if key and key["key"] in PROSE and "\t" not in key[0]:
            break
        if (changed := change(statement)) != statement:
            statement = changed
            causes.append(cause)
    return statement, causes


def usual_indent(statements: Sequence[str]) -> int:
    indented = (re.match(r" +(?=\w)", statement) for statement in statements)
    return next((len(match[0]) for match in indented if match), 2)


def _habits(section: str, indent: int) -> Iterator[tuple[str, Callable[[str], str]]]:
    def tabs(text: str) -> str:
        return re.sub(r"(?m)^[ \t]+(?=\S)", lambda space: space[0].expandtabs(indent), text)

    def quotes(text: str) -> str:
        return _substituted(_substituted(text, "[“”„]", '"'), "[‘’]", "'")

    def comments(text: str) -> str:
        keys = {*section.split("."), *re.findall(r"(\w+): *\{", text)}
        is_formula = not keys.isdisjoint(FORMULA_SECTIONS)
        return "\n".join(_with_hash(line, is_formula) for line in text.split("\n"))

    yield "YAML indents with spaces, not tabs.", tabs
    yield "YAML has only straight quotes.", quotes
    yield "A comment starts with a space and #.", comments
    yield "A key takes a colon, not =.", lambda text: _after_keys(text, r" *=(?!=) *")
    yield "Put a space after the colon.", lambda text: _after_keys(text, r"(?::(?=[^\s\\/])|： *)")
    yield "A key takes a colon.", _with_colon
    yield (
        "A line ends without ; or a comma.",
        lambda text: _substituted(text, r" *[;,]+(?=\s*\Z)", ""),
    )
    yield "Commas separate the entries in braces.", _with_commas


def _substituted(text: str, pattern: str, new: str) -> str:
    """Except in quotes and comments."""
    for match in reversed(list(re.finditer(pattern, masked(text)))):
        text = text[: match.start()] + new + text[match.end() :]
    return text


def _with_hash(line: str, is_formula: bool) -> str:
    """A % may also be that of a share, a remainder or a date's format, and those stay."""
    mask = masked(line.replace("%", "\0"))
    if not (sign := re.search(r"(?<![^\s;])(\0+|//)|(?<=[\d\]};])(#|\0(?= *[A-Za-z]))", mask)):
        return line
    before, after = line[: sign.start()], line[sign.end() :]
    if sign[0] != "#" and before.rstrip()[-1:] not in ("", ";", "}"):
        is_share_or_date = re.match(r" *([\d.]+ *)?([,\]}]|$)|\w[-/:. ]?%", after)
        is_prose = before.rstrip().endswith(":") or re.search(r"[a-z] +[a-z]", after)
        if is_share_or_date or (is_formula and not is_prose):
            return line
    return f"{before} #{after}" if before[-1:].strip() else f"{before}#{after}"


def _after_keys(text: str, wrong: str) -> str:
    mask = masked(text)
    levels = depths(mask)
    keys = re.finditer(rf"(?:{START}|{IN_BRACES}){KEY}(?P<wrong>{wrong})", mask)
    for key in reversed(list(keys)):
        at = key.start()
        opening = next((mask[i] for i in range(at)[::-1] if _opens(levels, i, levels[at - 1])), "")
        if at == 0 or opening == "{":
            text = f"{text[: key.start('wrong')]}: {text[key.end() :].lstrip(' ')}"
    return text


def _opens(levels: list[int], place: int, level: int) -> bool:
    return levels[place] == level and (levels[place - 1] if place else 0) < level


def _with_colon(text: str) -> str:
    if re.fullmatch(rf"({SECTIONS})\s*", masked(text)):
        return re.sub(r"^\w+", r"\g<0>:", text)
    return re.sub(rf"\A( *{KEY}) +(?=[\d\[{{])", r"\1: ", text)


def _with_commas(text: str) -> str:
    if not re.match(rf"{START}({KEY}: +)?\{{", text):
        return text
    return _substituted(text, rf"(?<=[\w\])}}\"'])(?: *; *| +)(?={KEY}: )", ", ")
