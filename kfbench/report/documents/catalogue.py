"""Everything that a spec can name, from the declarations: as rows, Markdown and a JSON Schema."""

import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

from kfbench.basics.components import (
    FIGURES,
    FILTERS,
    GENERATORS,
    MODELS,
    REGISTRIES,
    Registry,
    Section,
    load_entry_points,
)
from kfbench.basics.errors import InputError, suggest
from kfbench.data.file import DataFile
from kfbench.report.drawing.kinds import FigureKind
from kfbench.results.axes import as_text
from kfbench.spec.schema import Convergence, Parameter, Spec, Tune

SECTIONS: dict[str, type[Section]] = {
    "spec": Spec,
    "parameter": Parameter,
    "convergence": Convergence,
    "tune": Tune,
    "file": DataFile,
}
HEADINGS = ("key", "type", "default", "meaning")


def parameters(cls: type[Section]) -> Iterator[tuple[str, str, str, str]]:
    """The class's own keys first, then those it inherits."""
    properties = cls.model_json_schema()["properties"]
    owners = [base for base in cls.__mro__ if issubclass(base, Section)]

    def depth(name: str) -> int:
        return max(i for i, owner in enumerate(owners) if name in owner.model_fields)

    for name in sorted(cls.model_fields, key=depth):
        field = cls.model_fields[name]
        shown = (
            "required"
            if field.is_required()
            else ""
            if field.default_factory
            else as_text(field.default)
        )
        yield name, _type_name(properties[name]), shown, field.description or ""


def _type_name(schema: dict[str, Any]) -> str:
    if "x-type" in schema:
        return str(schema["x-type"])
    if "anyOf" in schema:
        return _type_name(schema["anyOf"][0])
    if "enum" in schema:
        return " or ".join(map(str, schema["enum"]))
    if schema.get("type") == "array" and "enum" in schema["items"]:
        return f"list of {', '.join(schema['items']['enum'])}"
    names = {"string": "text", "boolean": "true or false", "array": "list", "object": "mapping"}
    return names.get(kind := schema.get("type", "mapping"), kind)


def listing(name: str | None, examples: list[str]) -> str:
    """All entries with the names of their parameters, or those called `name` in full."""
    load_entry_points()
    groups = {f"{registry.noun}s": registry for registry in REGISTRIES}
    if name is None or name in groups:
        blocks = [
            "\n".join([group.title(), *(_in_brief(*entry) for entry in registry.items())])
            for group, registry in groups.items()
            if name in (None, group)
        ]
        blocks += [_wrap(", ".join(examples), "Examples for `kfbench init`\n  ", 2)] * (
            name is None
        )
        return "\n\n".join(
            [*blocks, f"`kfbench list NAME` explains one of these, or: {', '.join(SECTIONS)}."]
        )
    found = {f"{name} ({r.noun})": r[name] for r in REGISTRIES if name in r}
    found |= {name: SECTIONS[name]} if name in SECTIONS else {}
    if not found:
        known = [*groups, *SECTIONS, *(entry for registry in REGISTRIES for entry in registry)]
        raise InputError(f"nothing is called '{name}'. {suggest(name, known)}")
    return "\n\n".join(_in_full(title, cls) for title, cls in found.items())


def _wrap(text: str, lead: str, indent: int) -> str:
    return (
        lead
        + textwrap.fill(
            text, 100, initial_indent=" " * indent, subsequent_indent=" " * indent
        ).lstrip()
    )


def _in_brief(name: str, cls: Any) -> str:
    keys = [
        key
        for key, *_ in parameters(cls)
        if key not in FigureKind.model_fields or cls.registry is not FIGURES
    ]
    lines = [_wrap(cls.summary(), f"  {name:<15} ", 18)]
    return "\n".join(lines + [_wrap(f"({', '.join(keys)})", " " * 18, 18)] * bool(keys))


def _in_full(title: str, cls: type[Section]) -> str:
    lines = [f"{title}: {inspect.getdoc(cls)}", ""]
    for key, kind, default, meaning in parameters(cls):
        lines += [
            f"  {key}: {kind}{f' ({default})' if default else ''}",
            _wrap(meaning, " " * 6, 6),
        ]
    return "\n".join(lines).rstrip()


def markdown() -> str:
    """The reference page."""

    def table(cls: type[Section], without: Any = ()) -> str:
        rows = [
            f"| `{k}` | {t} | {d} | {m} |" for k, t, d, m in parameters(cls) if k not in without
        ]
        return "\n".join([f"| {' | '.join(HEADINGS)} |", "| --- " * 4 + "|", *rows]) if rows else ""

    parts = ["# Reference", "Every key of a spec. `kfbench list --markdown` writes this page."]
    for name, cls in SECTIONS.items():
        parts += [
            f"## {'Data from a file' if name == 'file' else name.title()}",
            inspect.getdoc(cls) or "",
            table(cls),
        ]
    for registry in REGISTRIES:
        parts.append(f"## {registry.noun.title()}s")
        shared = FigureKind.model_fields if registry is FIGURES else {}
        parts += ["Every kind has these keys.", table(FigureKind)] if shared else []
        for name, cls in registry.items():
            parts += [f"### `{name}`", cls.summary(), table(cls, shared)]
    return "\n\n".join(filter(None, parts)) + "\n"


def json_schema() -> dict[str, Any]:
    """For editors. A required parameter may come from the grid, so only the tags are required."""
    load_entry_points()
    definitions: dict[str, Any] = {}

    def of(cls: type[Section], **extra: Any) -> dict[str, Any]:
        schema = cls.model_json_schema()
        definitions.update(schema.pop("$defs", {}))
        schema["properties"] |= extra
        return schema if cls is Spec else {k: v for k, v in schema.items() if k != "required"}

    def tagged(registry: Registry, required: bool = True, **extra: Any) -> dict[str, Any]:
        tag = registry.tag
        cases = [
            {
                "if": {"properties": {tag: {"const": name}}, "required": [tag]},
                "then": of(cls, **{tag: {}}, **extra),
            }
            for name, cls in registry.items()
        ]
        return {
            "type": "object",
            "properties": {tag: {"enum": list(registry)}},
            "required": [tag] * required,
            "allOf": cases,
        }

    def by_name_or(registry: Registry, mapping: dict[str, Any]) -> dict[str, Any]:
        return {"if": {"type": "string"}, "then": {"enum": list(registry)}, "else": mapping}

    def one_or_list(name: str) -> dict[str, Any]:
        one = {"$ref": f"#/$defs/{name}"}
        return {"if": {"type": "array"}, "then": {"items": one}, "else": one}

    axes = {name: {} for cls in FILTERS.values() for name in cls.model_fields}  # type: ignore[var-annotated]
    axes |= {
        f"data.{name}": {}
        for cls in (DataFile, *GENERATORS.values())
        for name in ("generator", *cls.model_fields)
    }
    axes |= {f"model.{name}": {} for cls in MODELS.values() for name in ("type", *cls.model_fields)}
    strict = {"type": "object", "properties": axes, "additionalProperties": False}
    definitions["KnownAxes"] = strict
    definitions["Axes"] = strict | {"patternProperties": {r"^[^\s.]+$": {}}}  # any parameter
    definitions["Filter"] = by_name_or(
        FILTERS, tagged(FILTERS, label={"type": ["string", "number"]}, grid=one_or_list("Axes"))
    )
    schema = of(Spec)
    schema["if"] = {"required": ["parameters"]}
    schema["else"] = {"properties": {"grid": one_or_list("KnownAxes")}}
    sections: dict[str, dict[str, Any]] = {
        "parameters": {
            "type": "object",
            "additionalProperties": {"anyOf": [{"type": "number"}, {"$ref": "#/$defs/Parameter"}]},
        },
        "data": {"if": {"required": ["file"]}, "then": of(DataFile), "else": tagged(GENERATORS)},
        "model": by_name_or(MODELS, tagged(MODELS, required=False)),
        "filter": one_or_list("Filter"),
        "grid": one_or_list("Axes"),
        "figures": {"type": "array", "items": by_name_or(FIGURES, tagged(FIGURES))},
    }
    for key, replacement in sections.items():
        schema["properties"][key] = {
            "description": Spec.model_fields[key].description
        } | replacement
    return (
        {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        | schema
        | {"title": "kfbench spec", "$defs": definitions}
    )
