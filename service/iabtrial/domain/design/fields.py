"""Every field of a design, with what it says of itself. Forms, views, amendments and reports are derived from these."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, get_args

from iabtrial.described import About, SeenBy, Topic, Until
from iabtrial.domain.design.spec import Design
from iabtrial.outcomes import KINDS
from iabtrial.values import DesignPart


class DesignField(NamedTuple):
    type: Any
    about: About


def fields_of(model: type[DesignPart], prefix: str = "") -> Iterator[tuple[str, DesignField]]:
    """Each field by its path, such as `plan.alpha`. One that does not describe itself raises TypeError."""
    for name, info in model.model_fields.items():
        path = prefix + name
        group = _group_in(info.annotation)
        if group is not None:
            yield from fields_of(group, f"{path}.")
            continue
        abouts = [each for each in info.metadata if isinstance(each, About)]
        if not abouts or not info.description:
            raise TypeError(f"The design field {path} does not describe itself. Give it an About and a docstring.")
        help = " ".join(info.description.split())
        yield path, DesignField(info.annotation, replace(abouts[0], help=help))


def _group_in(annotation: Any) -> type[DesignPart] | None:
    if isinstance(annotation, type) and issubclass(annotation, DesignPart):
        return annotation
    return next(filter(None, map(_group_in, get_args(annotation))), None)


_TOPIC_ORDER = [*Topic, None]
FIELDS = dict(sorted(fields_of(Design), key=lambda item: _TOPIC_ORDER.index(item[1].about.topic)))
"""In the order of the form."""
GROUPS = {path.partition(".")[0] for path in FIELDS if "." in path}
_SEEN_BY_EVERYONE = [path for path, field in FIELDS.items() if field.about.seen_by is SeenBy.EVERYONE]


def by_path(design: Mapping[str, Any]) -> dict[str, Any]:
    """A stored design's values by their paths. A group that is stored as text is its `name`."""
    values = {}
    for name, value in design.items():
        if name not in GROUPS:
            values[name] = value
        elif isinstance(value, Mapping):
            values.update({f"{name}.{part}": each for part, each in value.items()})
        elif value is not None:
            values[f"{name}.name"] = value
    return values


def seen_by_everyone(design: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a stored design that site staff may see, with None for each such field that it does not use."""
    shown: dict[str, Any] = {}
    for path in _SEEN_BY_EVERYONE:
        name, _, part = path.partition(".")
        value = design.get(name)
        if not part or value is None:
            shown[name] = value
        elif part in value:
            shown.setdefault(name, {})[part] = value[part]
    return shown


def fixed_at(moment: Until, outcome_kind: str) -> list[str]:
    """The paths that can be changed until this moment, and not after. The kind of outcome speaks for its settings."""
    abouts = {path: field.about for path, field in FIELDS.items()}
    for name, setting in KINDS[outcome_kind].settings().items():
        abouts[f"outcome.{name}"] = setting.about
    return _with_whole_groups([path for path, about in abouts.items() if about.until is moment])


def for_the_unblinded() -> list[str]:
    """The paths that only someone who may see the results can change, once anyone is enrolled."""
    return _with_whole_groups([path for path, field in FIELDS.items() if field.about.unblinded_only])


def _with_whole_groups(paths: list[str]) -> list[str]:
    """Name a group in place of its fields when they are all here, so that adding or removing the group counts too."""
    partly_absent = {path.partition(".")[0] for path in FIELDS if path not in paths}
    named = []
    for path in paths:
        name = path.partition(".")[0]
        named.append(path if name in partly_absent else name)
    return list(dict.fromkeys(named))


def value_at(design: Mapping[str, Any], path: str) -> Any:
    name, _, part = path.partition(".")
    if not part:
        return design.get(name)
    return (design.get(name) or {}).get(part)
