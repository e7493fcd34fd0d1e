"""What programs can be written against, and the ways in which a change would break one.

python -m tests.release.surface    records additions, and refuses to record a break
"""

import importlib
import inspect
import json
import sys
from pathlib import Path

import typer.main
from pydantic import BaseModel

from iabtrial.cli import app
from iabtrial.server import create_app
from iabtrial.settings import Settings

HERE = Path(__file__).parent
MODULES = ("iabtrial.client", "iabtrial.analysis", "iabtrial.errors")
LOWER, UPPER = ("minimum", "exclusiveMinimum", "minLength", "minItems"), ("maximum", "exclusiveMaximum")
UPPER += ("maxLength", "maxItems", "maxProperties")


def current():
    names = (
        dict(_python_names()) | dict(_commands()) | {f"IABTRIAL_{name.upper()}": {} for name in Settings.model_fields}
    )
    return json.loads(json.dumps({"openapi": create_app(Settings()).openapi(), "names": names}, default=str))


def recorded():
    return {part: json.loads((HERE / f"{part}.json").read_text()) for part in ("openapi", "names")}


def breaks(old, new):
    return [*_name_breaks(old["names"], new["names"]), *_route_breaks(old["openapi"], new["openapi"])]


def _python_names():
    """Each name with its inputs, which map to [position or None, "required" or the default]."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                yield path, _parameters(value)
                continue
            yield from ((f"{path} is a {base.__name__}", {}) for base in value.__mro__ if issubclass(base, Exception))
            if issubclass(value, BaseModel):
                yield from ((f"{path}.{field}", {}) for field in value.model_fields)
                continue
            for method, function in inspect.getmembers(value, inspect.isfunction):
                if method.startswith("__") or not method.startswith("_"):
                    yield f"{path}.{method}", _parameters(function)


def _parameters(function):
    return {
        name: [
            position if each.kind is each.POSITIONAL_OR_KEYWORD else None,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for position, (name, each) in enumerate(inspect.signature(function).parameters.items())
    }


def _commands():
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        inputs = {}
        for each in command.params:
            position = arguments.index(each) if each in arguments else None
            for spelling in each.opts if position is None else [f"argument {position}"]:
                inputs[spelling] = [position, "required" if each.required else repr(each.default)]
        yield f"iabtrial {name}", inputs


def _name_breaks(old, new):
    for name, before in old.items():
        if (after := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        for each, (position, default) in before.items():
            if each not in after:
                yield f"{name} lost {each}"
            elif position not in (None, after[each][0]) or default not in ("required", after[each][1]):
                yield f"{name} moved {each}, or changed its default"
        yield from (f"{name} now needs {each}" for each in after.keys() - before if after[each][1] == "required")


def _route_breaks(old, new):
    def compare(place, before, after, sent):
        return _schema_breaks(place, (before, old), (after, new), sent)

    for path, operations in old["paths"].items():
        for method, before in operations.items():
            place = f"{method.upper()} {path}"
            if (after := new["paths"].get(path, {}).get(method)) is None:
                yield f"{place} is gone"
                continue
            yield from compare(place, _as_object(before), _as_object(after), sent=True)
            for status, response in before["responses"].items():
                for media, content in response.get("content", {}).items():
                    if (now := after["responses"].get(status, {}).get("content", {}).get(media)) is None:
                        yield f"{place} no longer answers {status} with {media}"
                    else:
                        yield from compare(f"{place} {status}", content.get("schema", {}), now.get("schema", {}), False)


def _as_object(operation):
    """An operation's parameters and bodies as the properties of one schema."""
    parameters, body = operation.get("parameters", []), operation.get("requestBody", {})
    properties = {each["name"]: each["schema"] for each in parameters}
    properties |= {media: content.get("schema", {}) for media, content in body.get("content", {}).items()}
    required = [each["name"] for each in parameters if each.get("required")] + ["a body"] * body.get("required", False)
    return {"properties": properties, "required": required}


def _forms(schema, document):
    """The alternatives that a schema allows, by type."""
    if "$ref" in schema:
        return _forms(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]], document)
    if "anyOf" in schema:
        return {kind: form for each in schema["anyOf"] for kind, form in _forms(each, document).items()}
    return {schema.get("type"): schema}


def _schema_breaks(place, old, new, sent):
    """What is sent may only widen. What is received may gain fields, but lose none and take no new type."""
    befores, afters = _forms(*old), _forms(*new)
    for kind in befores.keys() - afters if sent else afters.keys() - befores:
        yield f"{place} {'no longer takes' if sent else 'can now be'} {kind}"
    if sent and "default" in old[0] and old[0]["default"] != new[0].get("default"):
        yield f"{place} has another default"
    for kind in befores.keys() & afters:
        before, after = befores[kind], afters[kind]
        needed = [set(each.get("required", ())) for each in (before, after)]
        for name in needed[1] - needed[0] if sent else needed[0] - needed[1]:
            yield f"{place} {'now needs' if sent else 'can now lack'} {name}"
        if sent and _is_narrower(before, after):
            yield f"{place} takes fewer values"
        parts = [
            each.get("properties", {})
            | {key: each[key] for key in ("items", "additionalProperties") if isinstance(each.get(key), dict)}
            for each in (before, after)
        ]
        for name, part in parts[0].items():
            if name in parts[1]:
                yield from _schema_breaks(f"{place} {name}", (part, old[1]), (parts[1][name], new[1]), sent)
            else:
                yield f"{place} lost {name}"


def _is_narrower(before, after):
    return (
        any(after[key] > before.get(key, -float("inf")) for key in LOWER if key in after)
        or any(after[key] < before.get(key, float("inf")) for key in UPPER if key in after)
        or ("enum" in after and not ("enum" in before and set(before["enum"]) <= set(after["enum"])))
        or after.get("pattern") not in (None, before.get("pattern"))
    )


if __name__ == "__main__":
    surface = current()
    if (HERE / "names.json").exists() and (found := breaks(recorded(), surface)):
        sys.exit("\n".join(["Nothing was recorded, since these would break programs:", *found]))
    (HERE / "openapi.json").write_text(json.dumps(surface["openapi"], indent=1) + "\n")
    lines = (f" {json.dumps(name)}: {json.dumps(inputs)}" for name, inputs in sorted(surface["names"].items()))
    (HERE / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
