"""The JSON Schema of a rate file, and its findings in plain words."""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, Literal

from tollbook.catalog.document import Map, Seq
from tollbook.catalog.faults import Faults, Text, closest, quoted

PATH = Path(__file__).with_name("rates.schema.json")

Kind = Literal["plan_file", "provider_file"]

_SHAPES = {"string": "a single value", "object": "`key: value` lines", "array": "a list, as [a, b]"}
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_TYPES: dict[type, str] = {Text: "string", Map: "object", Seq: "array"}
_SIMPLE_KEYWORDS = {
    *("type", "enum", "examples", "properties", "additionalProperties", "required", "items"),
    *("minLength", "maxLength", "minItems", "maxItems"),
}
_SYNONYMS = {
    "cache_read": "cached_input",
    "completion": "output",
    "display_name": "name",
    "margin": "markup",
    "prompt": "input",
    "tiers": "graduated",
}


def boolean(text: str) -> bool:
    return _BOOLEANS[text.lower()]


def _is_choice(value: object, choices: list[Any]) -> bool:
    word = value.lower() if isinstance(value, str) else None
    return word in choices or _BOOLEANS.get(word or "") in choices


def _surely_fits(node: Any, schema: dict[str, Any]) -> bool:
    """A quick yes for a sound file. jsonschema, which is slow to load and run, judges the rest."""
    shape = _TYPES.get(type(node))
    if shape is None or shape not in schema.get("type", shape) or schema.keys() - _SIMPLE_KEYWORDS:
        return False
    if "enum" in schema and not _is_choice(node, schema["enum"]):
        return False
    if shape == "object":
        known, other = schema.get("properties", {}), schema.get("additionalProperties", False)
        inner = ((value, known.get(key, other)) for key, value in node.items())
        return all(key in node for key in schema.get("required", ())) and all(
            isinstance(rule, dict) and _surely_fits(value, rule) for value, rule in inner
        )
    size = "Length" if shape == "string" else "Items"
    if not schema.get(f"min{size}", 0) <= len(node) <= schema.get(f"max{size}", len(node)):
        return False
    return shape == "string" or all(_surely_fits(each, schema.get("items", {})) for each in node)


@cache
def _definitions() -> dict[str, Any]:
    definitions: dict[str, Any] = json.loads(PATH.read_bytes())["$defs"]
    return definitions


def _inline(schema: Any) -> Any:
    """Resolve references once, which halves the time to validate, and drop what is for editors.

    Patterns go too: the code that reads a value says better what is wrong with it.
    """
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        beside = {key: value for key, value in schema.items() if key != "$ref"}
        return _inlined(schema["$ref"].rpartition("/")[2]) | _inline(beside)
    return {k: _inline(v) for k, v in schema.items() if k not in ("pattern", "description")}


@cache
def _inlined(definition: str) -> Any:
    return _inline(_definitions()[definition])


@cache
def _validator(kind: Kind) -> Any:
    from jsonschema import Draft202012Validator, ValidationError
    from jsonschema.validators import extend

    def enum(_: object, choices: list[Any], value: object, __: object) -> Iterator[Exception]:
        if not _is_choice(value, choices):
            yield ValidationError("not one of the choices")

    validator = extend(Draft202012Validator, {"enum": enum})  # type: ignore[no-untyped-call]
    return validator(_inlined(kind))


def validate(root: Map, kind: Kind, faults: Faults) -> None:
    """Record each fault of structure and blank it out, so that the rest can still be read."""
    if _surely_fits(root, _inlined(kind)):
        return
    found = []
    for error in _validator(kind).iter_errors(root):
        trail: list[Any] = [root]
        for step in error.absolute_path:
            trail.append(trail[-1][step])
        found.append((error, trail))
    for error, trail in found:
        for node in trail:
            if isinstance(node, Map | Seq):
                node.damaged = True
        if error.validator == "additionalProperties":
            _unknown_keys(error, kind, faults)
            continue
        path = list(error.absolute_path)
        place, name = root.place, "this file"
        for parent, step in zip(trail, path, strict=False):
            if isinstance(parent, Map):
                place, name = parent.key(step).place, step if step.isprintable() else quoted(step)
            else:
                place = getattr(parent[step], "place", place)
        for message in _messages(error, name):
            faults.add(place, message)
    for error, trail in found:
        if error.validator == "additionalProperties":
            for key in [key for key in error.instance if key not in error.schema["properties"]]:
                del error.instance[key]
        elif error.validator != "required":
            trail[-2][error.absolute_path[-1]] = None


def _messages(error: Any, name: str) -> list[str]:
    value, rule, schema = error.instance, error.validator_value, error.schema
    if error.validator == "required":
        misspelt = {closest(key, rule) for key in value if key not in schema["properties"]}
        return [
            f"{name} needs `{key}:`" for key in rule if key not in value and key not in misspelt
        ]
    if value is None or value == "":
        example = f", such as {schema['examples'][0]}" if "examples" in schema else ""
        return [f"{name} is empty: give it a value{example}, or remove it"]
    if error.validator == "enum":
        choices = [str(choice).lower() for choice in rule]
        shown = quoted(value) if isinstance(value, str) else "this"
        return [f"{name}: {shown} is not a choice; write {' or '.join(choices)}"]
    if error.validator == "type":
        wanted = " or ".join(shape for kind, shape in _SHAPES.items() if kind in rule)
        instead = f", not {quoted(value)}" if isinstance(value, str) else ""
        return [f"{name} must be {wanted}{instead}"]
    if error.validator == "maxLength":
        return [f"{name} has {len(value)} characters, and the limit is {rule}: shorten it"]
    bound = "at least" if error.validator == "minItems" else "at most"
    return [f"{name} must list {bound} {rule} entries, not {len(value)}"]


def _unknown_keys(error: Any, kind: Kind, faults: Faults) -> None:
    known = error.schema["properties"]
    for key in error.instance:
        if key in known:
            continue
        guess = _SYNONYMS[key] if _SYNONYMS.get(key) in known else closest(key, known)
        home = _home(key, kind)
        if home and not (guess and key in _SYNONYMS):
            advice = f"it belongs {home}"
        elif guess:
            advice = f"did you mean {guess!r}?"
        elif key[0].isdigit() and key.split()[0].isdigit():
            advice = "inside { } a comma ends the value: write decimals with a point"
        else:
            advice = f"the keys here are {', '.join(known)}"
        faults.add(key.place, f"unknown key {quoted(key)}: {advice}")


def _home(key: str, kind: Kind) -> str | None:
    """Where a key belongs that is spelt rightly and stands in the wrong place."""
    plan = _definitions()["plan_file"]["properties"]
    if kind == "provider_file" and key in _definitions()["model"]["properties"]:
        return "directly under a model; check the indentation"
    if key in _definitions()[kind]["properties"]:
        return "at the top level of this file, not indented"
    if key in plan:
        return "at the top level of plan.yaml"
    if key in _definitions()["provider_file"]["properties"] and key != "currency":
        return "in a provider's file"
    sections = [name for name, section in plan.items() if key in section.get("properties", ())]
    return f"under `{sections[-1]}:` in plan.yaml" if sections else None
