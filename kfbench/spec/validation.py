"""A written section becomes its class, or an error in plain words."""

import re
from typing import Any, TypeVar

from pydantic import ValidationError

from kfbench.basics.components import FILTERS, GENERATORS, MODELS, Registry, Section
from kfbench.basics.errors import InputError, KeyPath, brief, suggest
from kfbench.data.file import DataFile
from kfbench.data.source import Stream
from kfbench.spec.names import ADVICE, COMPONENTS, own_name
from kfbench.spec.schema import Convergence, Parameter, Spec, Tune

SectionType = TypeVar("SectionType", bound=Section)


def validate(cls: type[SectionType], written: Any, key: KeyPath = ()) -> SectionType:
    try:
        return cls.model_validate(written)
    except ValidationError as error:
        raise explain(error, cls, key) from None


def component(registry: Registry, written: Any, key: KeyPath = ()) -> Any:
    """An instance of the class that `written` names, by a bare name or by its tag."""
    cls, settings = pick(registry, written, key)
    return validate(cls, settings, key)


def pick(registry: Registry, written: Any, key: KeyPath) -> tuple[Any, dict[str, Any]]:
    """The class that `written` names, and the rest of its keys."""
    settings = {registry.tag: written} if isinstance(written, str) else written
    if not isinstance(settings, dict) or registry.tag not in settings:
        for name in settings if isinstance(settings, dict) else ():
            if own_name(name, [registry.tag]):
                raise InputError(f"unknown key. Did you mean '{registry.tag}'?", (*key, name))
        raise InputError(f"needs `{registry.tag}`, one of: {', '.join(registry)}.", key)
    try:
        cls = registry.find(settings[registry.tag])
    except InputError as error:
        name, message = settings[registry.tag], str(error)
        if meant := own_name(name, registry, COMPONENTS):
            message = f"there is no {registry.noun} {brief(name)}. Did you mean '{meant}'?"
        raise InputError(message, (*key, *error.key)) from None
    return cls, {name: value for name, value in settings.items() if name != registry.tag}


def explain(error: ValidationError, cls: type[Section], key: KeyPath) -> InputError:
    # A misspelt key is also a missing one, and the misspelling is the cause.
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    place, kind, value = fault["loc"], fault["type"], fault["input"]
    context = fault.get("ctx", {})
    if kind == "extra_forbidden":
        message = f"unknown key. {_unknown_key_fix(cls, key, place)}"
    elif kind == "union_tag_invalid":
        message = f"{context['tag']} is not known. Choose from: {context['expected_tags']}."
    elif kind == "missing":
        help = f" ({cls.model_fields[str(place[0])].description})" if len(place) == 1 else ""
        message = f"is missing{help.replace('.)', ')')}. Add it."
    elif kind == "value_error":
        message = str(context["error"])
    elif kind in ("dict_type", "model_type"):
        message = f"must be a mapping of `key: value`, but is {brief(value)}."
        if place == ("data",):
            message += " For a file, write {file: NAME, y: COLUMN}."
    else:
        message = f"{fault['msg'].replace('Input should', 'must')}, but is {brief(value)}."
        if kind == "literal_error":
            fix = suggest(value, re.findall(r"'(\w+)'", context["expected"]))
            message += f" {fix}" if fix.startswith("Did you") else ""
    return InputError(message, (*key, *place) or ("spec",))


def _unknown_key_fix(cls: Any, key: KeyPath, place: KeyPath) -> str:
    name = str(place[-1])
    if ":" in name:
        return "Put a space after the colon."
    is_filter = getattr(cls, "registry", None) is FILTERS
    if is_filter and (owners := FILTERS.having(name)):
        return f"{cls.name} does not take it. These do: {', '.join(owners)}."
    nested: dict[Any, Any] = {"convergence": Convergence, "tune": Tune, "parameters": Parameter}
    nested["streams"] = Stream
    if not (owner := nested.get(place[0]) if place[1:] else cls):
        return "Remove it."
    if name in ADVICE:
        return ADVICE[name]
    if meant := own_name(name, owner.model_fields):
        return f"Did you mean '{meant}'?"
    fix = suggest(name, owner.model_fields, "The keys are")
    home = home_of(name, str((*key, *place)[0]) if key or place[1:] or cls is not Spec else "")
    if not home or (fix.startswith("Did you") and home[1] == name and len(name) > 2):
        return fix
    section, meant = home
    where = f"under `{section}`" if section else "at the top level"
    if meant in ("A", "C"):
        where += " with `type: linear`"
    if meant != name:
        where += f", as `{meant}`"
    return f"It belongs {where}: move it there."


def home_of(name: str, section: str) -> tuple[str, str] | None:
    """Where a key that was written in `section` would be known, and by which name."""
    homes: dict[str, list[str]] = {"": list(Spec.model_fields)}
    for home, registry in (("filter", FILTERS), ("model", MODELS), ("data", GENERATORS)):
        homes[home] = [registry.tag, *(k for cls in registry.values() for k in cls.model_fields)]
    homes["data"] += DataFile.model_fields
    homes["convergence"] = list(Convergence.model_fields)
    found = [(home, name) for home, keys in homes.items() if name in keys and name != "x"]
    found += [(home, meant) for home, keys in homes.items() if (meant := own_name(name, keys))]
    return found[0] if found and found[0][0] != section and name not in ADVICE else None
