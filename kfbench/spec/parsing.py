"""YAML as plain data, with the line of every value.

The data is built straight from the parser's events, so no tag can construct an object, limits
apply before anything large is made, and `scalar` decides the types: 1e-4 is a number, `no` is text.
"""

import copy
import re
from collections.abc import Callable, Iterator
from typing import Any

import yaml

from kfbench.basics import limits
from kfbench.basics.errors import KeyPath, LineError, brief
from kfbench.basics.values import CUT, is_cut, listed
from kfbench.spec import commas

Warn = Callable[[str], None]

INTEGER = re.compile(r"[-+]?(0|[1-9][0-9_]{0,60})")
FLOAT = re.compile(r"[-+]?(?!0[0-9]+$)([0-9][0-9_]*+\.?[0-9]*+|\.[0-9]+)([eE][-+]?[0-9]+)?")
WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
WORDS_AS_FLOATS = {".inf": "inf", "+.inf": "inf", "-.inf": "-inf", ".nan": "nan"}
TEXT_KEYS = {"name", "label", "title", "caption", "file"}  # `label: 1.10` stays as typed
PLAIN_TAGS = {f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "seq", "map")}

BACKSLASH = "In double quotes a backslash is special: use single quotes, or / in a path."
SYNTAX_FIXES = {
    "cannot start any": "Indent with spaces, not tabs, and quote text that starts with @ or %.",
    "tab character": "Indent with spaces, not tabs.",
    "escape": BACKSLASH,
    "hexdecimal": BACKSLASH,
    "nesting": f"The limit is {limits.SPEC_DEPTH} levels.",
    "mapping values": "Check the indentation, and quote text that holds ': '.",
    "expected ','": "Close the bracket, and separate entries with commas.",
}


def parse(text: str, at: KeyPath = (), warn: Warn | None = None) -> tuple[Any, dict[KeyPath, int]]:
    """The data, and the line (from 1) of each path into it. It stands `at` this key of a spec."""
    events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    builder = _DataBuilder(events, at, warn)
    try:
        return builder.document(), builder.lines
    except yaml.MarkedYAMLError as error:
        problem = error.problem or "cannot be parsed"
        fixes = (fix for sign, fix in SYNTAX_FIXES.items() if sign in problem)
        mark = (
            error.context_mark
            if re.search("expected '[,:]'|end of s", problem)
            else error.problem_mark
        )
        fix = next(fixes, "Check the indentation, colons and brackets here.")
        raise LineError(f"not valid YAML: {problem}. {fix}", mark.line + 1 if mark else 1) from None
    except yaml.reader.ReaderError as error:
        line = text.encode()[: error.position].count(b"\n") + 1
        raise LineError("holds a control character. Remove it.", line) from None


def parse_value(text: str, at: KeyPath = (), warn: Warn | None = None) -> Any:
    """A value from the command line: YAML, or else plain text, such as %Y-%m-%d or #N/A."""
    bare = text.strip()
    if bare.startswith("#") or bare in ("|", ">", "-", "?", ":", "!"):  # YAML would drop these
        return bare
    try:
        return parse(text, at, warn)[0]
    except LineError:
        # A bracket, a quote or a tag shows that YAML was meant.
        if bare.startswith(("[", "{", '"', "'", "!")) or not bare.isprintable():
            raise
        return bare


def scalar(text: str) -> Any:
    """The value of an unquoted scalar."""
    if text.lower() in WORDS:
        return WORDS[text.lower()]
    if INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    if FLOAT.fullmatch(text) or text.lower() in WORDS_AS_FLOATS:
        return float(WORDS_AS_FLOATS.get(text.lower(), text.replace("_", "")))
    return text


def dump(data: Any) -> str:
    """YAML that `parse` reads back unchanged."""

    class Dumper(yaml.SafeDumper):
        def ignore_aliases(self, data: Any) -> bool:
            return True

    def text(dumper: Dumper, value: str) -> yaml.Node:
        style = None if isinstance(scalar(value), str) else "'"
        return dumper.represent_scalar("tag:yaml.org,2002:str", value, style)

    Dumper.add_representer(str, text)
    return yaml.dump(
        data, Dumper=Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100
    )


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _DataBuilder:
    def __init__(self, events: Iterator[Any], at: KeyPath, warn: Warn | None) -> None:
        self.events, self.at, self.warn = events, at, warn
        self.lines: dict[KeyPath, int] = {}
        self.anchors: dict[str, tuple[Any, int, int, int]] = {}  # value, size, length, height
        self.values = self.characters = self.aliases = self.deepest = 0

    def document(self) -> Any:
        document = None
        for event in self.events:
            if not isinstance(event, yaml.DocumentStartEvent):
                continue
            value = self.node(next(self.events), ())
            if document is None:
                document = value
            elif value is not None:
                message = "a second document starts here. Keep one spec in a file."
                raise LineError(message, _line(event))
        return document

    def count(self, values: int, characters: int, depth: int, line: int) -> None:
        self.values += values
        self.characters += characters
        self.deepest = max(self.deepest, depth)
        for amount, limit, what in (
            (self.values, limits.SPEC_VALUES, "values, with aliases expanded"),
            (self.characters, limits.SPEC_CHARACTERS, "characters, with aliases expanded"),
            (depth, limits.SPEC_DEPTH, "levels of nesting"),
            (self.aliases, limits.SPEC_ALIASES, "aliases"),
        ):
            if amount > limit:
                raise LineError(f"passes the limit of {limit:,} {what}. Simplify the spec.", line)

    def node(self, event: Any, path: KeyPath) -> Any:
        line = _line(event)
        self.lines.setdefault(path, line)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                fix = "Define it above, or quote text that starts with *."
                raise LineError(f"*{event.anchor} refers to no finished anchor. {fix}", line)
            value, size, length, height = self.anchors[event.anchor]
            self.aliases += 1
            self.count(size, length, len(path) + height, line)
            return copy.deepcopy(value)
        if event.tag and event.tag not in PLAIN_TAGS:
            raise LineError(f"a spec is plain data, so remove the tag {event.tag}.", line)

        values_before, characters_before = self.values, self.characters
        deepest_before = self.deepest
        self.deepest = 0
        self.count(1, len(getattr(event, "value", "")), len(path), line)
        if isinstance(event, yaml.ScalarEvent):
            listed_file = path[-3:-1] == ("data", "file")
            as_typed = event.value and path and (path[-1] in TEXT_KEYS or listed_file)
            literal = event.style or as_typed or (event.tag or "").endswith(":str")
            value = event.value if literal else scalar(event.value)
            is_file = listed_file or (*self.at, *path)[-1:] == ("file",)
            if is_file and event.style == '"' and re.search(r"[\0-\x1f\x85]", value):
                raise LineError(f"the path has become {brief(value)}. {BACKSLASH}", line)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(path, line)
        else:
            value = self.mapping(path)
        if event.anchor:
            size = self.values - values_before
            length = self.characters - characters_before
            self.anchors[event.anchor] = (value, size, length, self.deepest - len(path))
        self.deepest = max(self.deepest, deepest_before)
        return value

    def children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def sequence(self, path: KeyPath, line: int) -> list[Any]:
        values, pieces, end = [], [], None
        for i, event in enumerate(self.children()):
            values.append(self.node(event, (*path, i)))
            start, stop = event.start_mark, event.end_mark
            if isinstance(event, yaml.ScalarEvent) and not event.style:
                pieces.append(
                    ("," if end == (start.line, start.column - 1) else ", ") + event.value
                )
                end = stop.line, stop.column
        if len(pieces) == len(values) and any(not piece.startswith(", ") for piece in pieces):
            self.check_commas("".join(pieces)[2:], (*self.at, *path), line)
        return values

    def check_commas(self, written: str, path: KeyPath, line: int) -> None:
        """YAML reads [0,1, 0,5] as four numbers, without complaint."""
        pieces = written.replace(" ", "").split(",")
        if not all(re.fullmatch(r"[-+]?\d+(e[-+]?\d+)?", piece) for piece in pieces):
            return  # whoever writes a decimal point writes no decimal comma
        read = f"[{written[:60]}] is read as {len(pieces)} numbers."
        if commas.is_misread(written, [float(piece) for piece in pieces], path):
            raise LineError(f"{read} Write a decimal point, or a space after each comma.", line)
        if self.warn and commas.is_doubtful(written, path):
            self.warn(f"{read} For decimals write [{commas.with_points(written)[:60]}].")

    def mapping(self, path: KeyPath) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for event in self.children():
            line = _line(event)
            if not isinstance(event, yaml.ScalarEvent):
                raise LineError("a key must be a plain name.", line)
            here = (*path, event.value)
            if event.value in entries:
                first = self.lines[here]
                message = f"'{event.value}' is repeated (first on line {first}). Keep one of them."
                raise LineError(message, line)
            self.lines[here] = line
            self.count(0, len(event.value), len(path), line)
            earlier = next(reversed(entries.values()), None)
            entries[event.value] = self.node(next(self.events), here)
            if entries[event.value] is None and isinstance(earlier, str) and is_cut(earlier):
                raise LineError(f"the formula {brief(earlier)} lacks a ')'. {CUT}", line)

        for other in listed(entries.pop("<<", [])):
            if not isinstance(other, dict):
                raise LineError("<< merges mappings only.", self.lines[(*path, "<<")])
            entries |= {key: value for key, value in other.items() if key not in entries}
        return entries
