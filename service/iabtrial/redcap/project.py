"""A REDCap project's own lists: its fields, forms, events and choices."""

import re
from collections.abc import Sequence
from contextlib import suppress

from iabtrial.redcap.api import Api, ApiRow, RedcapError
from iabtrial.text import fold

FIXED_CHOICES = {"yesno": "1, Yes | 0, No", "truefalse": "1, True | 0, False"}
VALIDATION = "text_validation_type_or_show_slider_number"


def choices(text: str) -> dict[str, str]:
    """The label of each code in `1, Drug | 2, Placebo`."""
    labels = {}
    for part in re.split(r"\||\n|\\n", text):
        code, _, label = part.partition(",")
        if code.strip():
            labels[code.strip()] = _without_markup(label)
    return labels


def _without_markup(label: str) -> str:
    return re.sub("<[^>]*>", "", label).strip()


def column_name(name: str) -> str:
    """A checkbox's column in an export: `criteria___A` is `criteria___a`, and `criteria___-1` is `criteria____1`."""
    return re.sub("[^0-9a-z]", "_", name.lower())


def missing_codes(info: ApiRow) -> list[str]:
    return list(choices(info.get("missing_data_codes", "")))


class DataDictionary:
    """The project's fields, as they are now."""

    def __init__(self, api: Api) -> None:
        self.fields = {item["field_name"]: item for item in api.items("metadata", "field_name", "form_name")}
        if not self.fields:
            raise RedcapError("REDCap lists no fields in this project.")
        self.id_field = next(iter(self.fields))
        self.forms = list(dict.fromkeys(item["form_name"] for item in self.fields.values()))
        self.boxes: dict[str, tuple[str, str]] = {}
        """For the column of each box of a checkbox field: that field, and the box's label."""
        for name, item in self.fields.items():
            if self.kind(name) == "checkbox":
                for code, label in choices(item.get("select_choices_or_calculations", "")).items():
                    self.boxes[column_name(f"{name}___{code}")] = (name, label)

    def kind(self, name: str) -> str:
        return self.fields.get(name, {}).get("field_type", "")

    def label(self, name: str) -> str:
        return _without_markup(self.fields[name].get("field_label", ""))

    def validation(self, name: str) -> str:
        return self.fields[name].get(VALIDATION, "")

    def choices(self, name: str) -> dict[str, str]:
        kind = self.kind(name)
        if kind in ("radio", "dropdown"):
            return choices(self.fields[name].get("select_choices_or_calculations", ""))
        return choices(FIXED_CHOICES.get(kind, ""))

    def holds_one_value(self, name: str) -> bool:
        return self.kind(name) not in ("descriptive", "file", "checkbox")

    def is_writable(self, name: str) -> bool:
        calculated = "@CALC" in self.fields[name].get("field_annotation", "")
        return self.kind(name) in ("text", "radio", "dropdown", *FIXED_CHOICES) and not calculated

    def is_numeric(self, name: str) -> bool:
        return self.kind(name) in ("calc", "slider") or self.validation(name).startswith(("number", "int", "float"))


class Project(DataDictionary):
    """The project's fields, with its events and repeating forms."""

    def __init__(self, api: Api) -> None:
        self.info = api.project()
        super().__init__(api)
        self.events: dict[str, list[str]] = {}
        """The events of each form."""
        self.schedules: dict[str | None, str] = {}
        """The REDCap arm of each event."""
        if self.info.get("is_longitudinal") == "1":
            for item in api.items("formEventMapping", "form", "unique_event_name", "arm_num"):
                self.events.setdefault(item["form"], []).append(item["unique_event_name"])
                self.schedules[item["unique_event_name"]] = item["arm_num"]
        self.repeating: set[tuple[str, str]] = set()
        if self.info.get("has_repeating_instruments_or_events") == "1":
            with suppress(RedcapError):  # It can need design rights. Without it, each record shows the fault instead.
                items = api.items("repeatingFormsEvents")
                self.repeating = {(item.get("event_name", ""), item.get("form_name", "")) for item in items}

    def repeats(self, form: str, event: str | None) -> bool:
        return any(name in (form, "") and (not event or where == event) for where, name in self.repeating)


def match(text: str, names: Sequence[str]) -> str | None:
    """The one name that a label or a group's unique name spells, as `north_clinic` spells `North Clinic`."""
    for key in (fold, _loose):
        found = [name for name in names if key(name) == key(text)]
        if len(found) == 1:
            return found[0]
    return None


def _loose(text: str) -> str:
    """Only spaces, hyphens and underscores between words are dropped: `<65` is not `65+`, nor `HER2-` `HER2+`."""
    return re.sub(r"(?<=[^\W\d_])[ _-]+(?=\w)|(?<=\w)[ _-]+(?=[^\W\d_])", "", fold(text))
