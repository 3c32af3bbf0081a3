"""Where the keys and values stand in a spec's text, even in text that is not YAML."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

QUOTED_OR_COMMENT = re.compile(
    r"""(?<![^\s\[{(,:=])(?P<quoted>"[^"\n]*"|'[^'\n]*')|(?<!\S)#.*|(?<![^\s;])%(?!\w*[/:%-]).*"""
)
NAME = r"""(?P<key>[\w.]+|"_*"|'_*')"""
BLOCK_KEY = re.compile(rf"[ \t]*(?:- +)*{NAME} *:(?=\s|$)")
FLOW_KEY = re.compile(rf"[{{,]\s*{NAME} *:(?=\s)")
ITEM = re.compile(r" *(?:- +)+(?P<key>)")
ASSIGNED = re.compile(r"\s*(?P<key>[^=\s]+)\s*=")
MOST_LINES = 60  # of one statement
QUOTES = "\"'"


@dataclass(frozen=True)
class Entry:
    """A key and its value, by their places in a statement. An item of a list has an empty key."""

    path: str  # such as filter.Q, without the places in lists
    key: slice
    value: slice
    in_flow: bool

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]

    @property
    def is_item(self) -> bool:
        return self.key.start == self.key.stop


def masked(text: str) -> str:
    """As long as the text, with _ inside quotes and spaces for comments."""

    def blank(match: re.Match[str]) -> str:
        found = match[0]
        return found[0] + "_" * (len(found) - 2) + found[0] if match["quoted"] else " " * len(found)

    return QUOTED_OR_COMMENT.sub(blank, text)


def depths(mask: str) -> list[int]:
    """How many brackets are open after each character."""
    levels, depth = [], 0
    for character in mask:
        depth += (character in "([{") - (character in ")]}")
        levels.append(depth)
    return levels


def replaced(text: str, place: slice, new: str) -> str:
    return text[: place.start] + new + text[place.stop :]


def indent_of(statement: str) -> int:
    return len(statement) - len(statement.lstrip(" -"))


def split(text: str) -> list[str]:
    """Statements: the lines, joined where a bracket or a block of text runs on."""
    lines = text.split("\n")
    masks = [masked(line) for line in lines]
    opened = [(depths(mask) or [0])[-1] for mask in masks]
    statements, first = [], 0
    while first < len(lines):
        end = first + 1
        if re.search(r": +[|>][-+]? *$", masks[first]):
            indent = indent_of(lines[first])
            while end < len(lines) and not lines[end][: indent + 1].strip():
                end += 1
        elif opened[first] > 0:
            ends = range(end, min(first + MOST_LINES, len(lines)) + 1)
            end = next((last for last in ends if sum(opened[first:last]) <= 0), end)
        statements.append("\n".join(lines[first:end]))
        first = end
    return statements


def section_of(statements: Sequence[str], index: int) -> str:
    """The path of the keys that a statement is indented under."""
    path, indent = "", indent_of(statements[index])
    for statement in reversed(statements[:index]):
        if indent_of(statement) < indent and (match := BLOCK_KEY.match(statement)):
            path, indent = f"{match['key']}.{path}", indent_of(statement)
    return path.rstrip(".")


def children(statements: Sequence[str], index: int) -> Iterator[int]:
    """The statements that are indented under one."""
    for later in range(index + 1, len(statements)):
        if masked(statements[later]).strip():
            if indent_of(statements[later]) <= indent_of(statements[index]):
                return
            yield later


def entries(statement: str, section: str = "", is_assignment: bool = False) -> list[Entry]:
    """Outer ones first. A value in braces runs up to the next key, whatever commas it holds."""
    mask = masked(statement)
    levels = depths(mask)
    found: list[Entry] = []

    def add(match: re.Match[str], end: int, in_flow: bool) -> None:
        key, value = slice(*match.span("key")), mask[match.end() : end]
        start = match.end() + (len(value) - len(value.lstrip()) if value.strip() else 0)
        around = (each.path for each in reversed(found) if each.value.stop > key.start)
        path = f"{next(around, section)}.{statement[key].strip(QUOTES)}".strip(".")
        path = re.sub(r"\.\d+(?=\.|$)", "", path)
        found.append(Entry(path, key, slice(start, start + len(value.strip())), in_flow))

    if (
        first := ASSIGNED.match(mask)
        if is_assignment
        else BLOCK_KEY.match(mask) or ITEM.match(mask)
    ):
        add(first, len(mask), in_flow=False)
    keys = [match for match in FLOW_KEY.finditer(mask) if levels[match.start()] > 0]
    for match in keys:
        level = levels[match.start()]
        ends = [i for i in range(match.end(), len(mask)) if levels[i] < level or mask[i] == "}"]
        ends = [i for i in ends if levels[i] < level or "{" not in mask[match.end() : i]][:1]
        ends += [k.start() for k in keys if k.start() >= match.end() and levels[k.start()] == level]
        add(match, min(ends, default=len(mask)), in_flow=True)
    return found
