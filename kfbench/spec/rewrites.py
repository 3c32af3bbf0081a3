"""What the writer of a refused statement may have meant, likeliest first."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from kfbench.basics.errors import Fault, InputError
from kfbench.basics.values import CUT, leaves
from kfbench.spec import commas, names, notation, punctuation, statements
from kfbench.spec.parsing import BACKSLASH, FLOAT, TEXT_KEYS, parse
from kfbench.spec.statements import Entry, masked, replaced
from kfbench.spec.validation import home_of

COVARIANCES = ("Q", "R", "P0", "covariance")
MOST_CHARACTERS = 2_000  # of a statement


@dataclass(frozen=True)
class Draft:
    """The statements of a spec, followed by those of `--set`. A deleted one is empty."""

    texts: tuple[str, ...]
    in_file: int

    def entries(self, index: int) -> list[Entry]:
        if len(self.texts[index]) > MOST_CHARACTERS:
            return []
        if index >= self.in_file:
            return statements.entries(self.texts[index], is_assignment=True)
        found, above, start = [], list(self.texts[:index]), 0
        for text in statements.split(self.texts[index]):  # several, once a key has been moved here
            above.append(text)
            section = statements.section_of(above, len(above) - 1)
            found += statements.entries(" " * start + text, section)
            start += len(text) + 1
        return found

    def under(self, index: int) -> list[int]:
        return list(statements.children(self.texts[: self.in_file], index))


@dataclass(frozen=True)
class Rewrite:
    texts: dict[int, str]  # by statement
    causes: list[str] = field(default_factory=list)  # none if the fault's own message tells it
    path: str = ""  # of the key that was rewritten
    reading: str = ""  # the value, if it can have meant nothing else


def rewrites(draft: Draft, index: int, fault: Fault) -> Iterator[Rewrite]:
    yield from _repunctuated(draft, index)
    for at in [index, *(draft.under(index) if fault.key else ())]:
        text = draft.texts[at]
        for entry in draft.entries(at):
            if not _is_suspect(entry, text, fault):
                continue
            for value, cause, is_sure in _values(text[entry.value], entry):
                if value != text[entry.value] and len(value) < MOST_CHARACTERS:
                    changed = {at: replaced(text, entry.value, value)}
                    yield Rewrite(
                        changed, [cause], entry.path, value * (is_sure and not entry.is_item)
                    )
            yield from _renamed(at, text, entry, fault)
            if entry.path == fault.name and fault.message.startswith("unknown key"):
                yield from _moved(draft, at, entry)
    if re.search("mapping values|expected key", fault.message) and index < draft.in_file:
        yield from _realigned(draft, index)


def _repunctuated(draft: Draft, index: int) -> Iterator[Rewrite]:
    if index >= draft.in_file:
        text = draft.texts[index]
        if spaced := re.fullmatch(r"([\w.]+)(?: *: *| +)([^=]+)", text):
            yield Rewrite({index: f"{spaced[1]}={spaced[2]}"}, ["`--set` takes key=value."])
        name, equals, value = text.partition("=")
        changed, causes = punctuation.repunctuated(f"_: {value}", name, 2)
        if equals and causes and len(text) <= MOST_CHARACTERS:
            yield Rewrite({index: f"{name}={changed[3:]}"}, causes)
        return
    texts: dict[int, str] = {}
    causes, indent = [], punctuation.usual_indent(draft.texts)
    for at, text in enumerate(draft.texts[: draft.in_file]):
        if len(text) <= MOST_CHARACTERS:
            section = statements.section_of(draft.texts, at)
            changed, why = punctuation.repunctuated(text, section, indent)
            texts |= {at: changed} if why else {}
            causes += why
    if texts:
        yield Rewrite(texts, causes)


def _is_suspect(entry: Entry, text: str, fault: Fault) -> bool:
    value = text[entry.value]
    if fault.key:
        # In braces, what follows a comma has become a key.
        is_split = entry.in_flow and re.search(rf", *{re.escape(str(fault.key[-1]))}", value)
        return bool(is_split) or fault.is_within(entry.path) or fault.holds(entry.path)
    try:
        key = f"{entry.name}: {value}"
        parse(f"{{{key}}}" if entry.in_flow else key, tuple(entry.path.split(".")[:-1]))
    except InputError:
        return True
    return False


def _values(text: str, entry: Entry) -> Iterator[tuple[str, str, bool]]:
    """Other spellings of a value, each with its cause and whether it is the only reading."""
    if text.startswith(("{", "[")) and (closed := _closed(text)) != text:
        yield closed, "A bracket is not closed.", False
    if not text or statements.FLOW_KEY.search(masked(text)):  # its entries have their own turn
        return
    if path := re.fullmatch(r'r?"([^"]*\\[^"]*)"|r\'(.*)\'', text):
        yield notation.quoted(path[1] or path[2]), BACKSLASH, True
    if entry.name in (*TEXT_KEYS, *punctuation.PROSE) and entry.name != "file":
        yield notation.quoted(text), "Text with YAML's signs in it takes quotes.", False
        return
    if re.fullmatch(r"\"_*\"|'_*'", masked(text)):
        text = text[1:-1]
        if FLOAT.fullmatch(text):
            yield text, "A number takes no quotes.", True
    if share := re.fullmatch(r"(\d+\.?\d*) ?%", text):
        yield notation.spelt(float(share[1]) / 100), "A share is a number from 0 to 1.", True
    if seconds := re.fullmatch(r"(\d+\.?\d*) ?(s|sec|Hz)", text):
        yield seconds[1], "A number takes no unit.", False
    if entry.name == "P0" and re.fullmatch(r"(?i)(np|math)?\.?inf(inity)?", text):
        yield "diffuse", "A start that is unknown has a word of its own.", True
    for number, (spelling, cause) in enumerate(_commas(text, entry)):
        for folds in (False, True):
            with suppress(notation.Unreadable):
                for value, why in _read(spelling, entry, folds):
                    if cause or why:
                        yield value, cause or why, not number and entry.name != "type"


def _commas(text: str, entry: Entry) -> list[tuple[str, str]]:
    """The text, with each meaning that its commas may have."""
    as_is = [(text, "")]
    pointed = [(commas.with_points(text), "A number takes a decimal point, not a comma.")]
    joined = [(commas.without_thousands(text), "A number takes no mark between thousands.")]
    pointed, joined = ([each for each in one if each[0] != text] for one in (pointed, joined))
    if re.search(r"[1-9]\d*[, ']000", text):
        return joined + as_is
    levels = statements.depths(text)
    is_bare = any(not levels[match.start()] for match in commas.DECIMAL.finditer(text))
    is_spaced = text.startswith("[") and " " in text and "], " not in text
    is_free = commas.is_axis(entry.path.split(".")) or entry.name in commas.ANY_LENGTH
    if commas.is_axis(entry.path.split(".")) and not entry.is_item:
        is_bare = is_bare and not re.fullmatch(r"[1-9]\d*,[1-9]\d*", text)  # 1,10 is two values
    if is_bare or commas.CERTAIN.search(text) or (is_spaced and is_free):
        return pointed + joined + as_is
    may_point = re.search(r"\d[,;] ", text) or commas.BELOW_ONE.search(text)
    return as_is + (pointed if may_point else []) + joined


def _read(text: str, entry: Entry, folds: bool) -> Iterator[tuple[str, str]]:
    is_covariance = entry.name in COVARIANCES
    reader = notation.Reader(is_covariance, is_covariance or entry.name == "A", folds)
    value: Any = reader.read(text)
    cause = reader.causes[0] if reader.causes else ""
    if isinstance(value, str) and entry.in_flow and not cause and "(" in value:
        cause = CUT
    is_rows = isinstance(value, list) and all(isinstance(row, list) for row in value)
    is_vector = is_rows and (len(value) == 1 or all(len(row) == 1 for row in value))
    if is_vector and len(leaves(value)) == sum(map(len, value)) and entry.name not in ("A", "C"):
        value, cause = leaves(value), cause or "A vector is a plain list."
    is_whole = reader.has_matrix and not re.match(r"\[ *[A-Za-z]+[.(]|\[ *\[.*;.*\] *\]", text)
    if commas.is_axis(entry.path.split(".")) and is_whole and not entry.is_item:
        value = [value]  # the outermost list is the axis
    yield notation.written(value, entry.in_flow), cause


def _closed(text: str) -> str:
    missing = []
    for character in masked(text):
        if character in "[{":
            missing.append("]" if character == "[" else "}")
        elif missing and character == missing[-1]:
            missing.pop()
    return text + "".join(reversed(missing))


def _renamed(at: int, text: str, entry: Entry, fault: Fault) -> Iterator[Rewrite]:
    """With the name that the fault's message asks about."""
    if not (meant := re.search(r"Did you mean '([^']+)'\?", fault.message)):
        return
    key, value = text[entry.key], text[entry.value]
    quoted = re.findall(r"'([^']+)'", fault.message[: meant.start()])[-1:]
    alike = [word for word in re.findall(r"\w+", value) if names.own_name(word, [meant[1]])]
    for word in [*(quoted or alike), *map(str, fault.key[-1:])]:
        alone = rf"(?<![^\W.]){re.escape(word)}(?!\w)"
        if entry.path.endswith(f".{word}") or entry.path == word:
            new = re.sub(rf"{alone}(?=['\"]?$)", lambda _: meant[1], key)
            path = entry.path.removesuffix(word) + meant[1]
            yield Rewrite({at: replaced(text, entry.key, new)}, path=path)
        elif "," not in word and not statements.FLOW_KEY.search(value) and re.search(alone, value):
            new = re.sub(alone, lambda _: meant[1], value)
            yield Rewrite(
                {at: replaced(text, entry.value, new)}, path=max(entry.path, fault.name, key=len)
            )


def _moved(draft: Draft, at: int, entry: Entry) -> Iterator[Rewrite]:
    """Into the section that knows the key, or else out of the spec."""
    text, is_set = draft.texts[at], at >= draft.in_file and not entry.in_flow
    if entry.name in names.NEEDLESS and not is_set:
        yield Rewrite({at: _without(text, entry)})
    if not (home := home_of(entry.name, entry.path.rpartition(".")[0].partition(".")[0])):
        return
    section, name = home
    path = f"{section}.{name}".lstrip(".")
    if is_set:
        yield Rewrite({at: replaced(text, entry.key, path)}, path=path)
    if at >= draft.in_file or not text[entry.value]:
        return
    comment = "" if entry.in_flow else text[entry.value.stop :]
    value = text[entry.value]
    with suppress(notation.Unreadable):  # it may come to stand in braces, and on one line
        value = (
            value
            if "{" in value
            else next(_read(value, replace(entry, path=path, in_flow=True), folds=False))[0]
        )
    moved, rest = f"{name}: {value}", _without(text, entry)
    sections = (i for i in range(draft.in_file) if re.search(rf"(?m)^{section}:", draft.texts[i]))
    target = next(sections, None)
    if target is None:
        last = max(i for i in range(draft.in_file) if draft.texts[i].strip())
        moved = f"type: linear, {moved}" if name in ("A", "C") else moved
        new = f"{section}: {{{moved}}}" if section else moved
        before = rest if last == at else draft.texts[last]
        yield Rewrite({at: rest, last: f"{before}\n{new}{comment}".lstrip("\n")}, path=path)
    elif target != at and (joined := _joined(draft, target, section, moved, comment)):
        yield Rewrite({at: rest, target: joined}, path=path)


def _without(text: str, entry: Entry) -> str:
    if not entry.in_flow:
        return ""
    before, after = text[: entry.key.start].rstrip(), text[entry.value.stop :]
    return before[:-1] + after if before.endswith(",") else before + after.lstrip(", ")


def _joined(draft: Draft, target: int, section: str, moved: str, comment: str) -> str | None:
    """A section's first statement, with one more entry."""
    text = draft.texts[target]
    place = next((each.value for each in draft.entries(target) if each.path == section), slice(0))
    value, under = text[place], draft.under(target)
    if value.endswith("}"):
        return replaced(text, place, f"{value[:-1].rstrip(', ')}, {moved}}}")
    if value.isidentifier():
        return replaced(text, place, f"{{type: {value}, {moved}}}")
    indent = statements.indent_of(draft.texts[under[0]]) if under else 2
    return None if value else f"{text}\n{' ' * indent}{moved}{comment}"


def _realigned(draft: Draft, index: int) -> Iterator[Rewrite]:
    """In line with the key above it, or the key above it in line with it."""
    keys = [i for i in range(index + 1) if re.match(r" *\w+:", draft.texts[i])][-2:]
    if len(keys) == 2 and keys[1] == index and all(draft.texts[i][0] == " " for i in keys):
        for moved, kept in (keys[::-1], keys):
            text = " " * statements.indent_of(draft.texts[kept]) + draft.texts[moved].lstrip()
            yield Rewrite({moved: text}, ["The keys of a section start in one column."])
