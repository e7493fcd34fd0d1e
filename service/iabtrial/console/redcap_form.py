"""The form on which an admin says which of a REDCap project's fields holds what, and what their choices mean."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from iabtrial.console.controls import CHECKBOX, CODES, HIDDEN, NUMBER, SELECT, WHOLE
from iabtrial.console.forms import Field, Form, written
from iabtrial.domain.design.spec import Design
from iabtrial.errors import InvalidInput
from iabtrial.files.tables.cells import no_value
from iabtrial.redcap.access import Outline
from iabtrial.redcap.config import GROUP
from iabtrial.redcap.project import match
from iabtrial.stats.data import OFF_PROTOCOL
from iabtrial.text import fold

FIELDS, MEANINGS, MORE = "Fields", "What the choices mean", "More options"
MAX_LISTS = 60
"""A posted form has a limit on its fields. The choices of a field that would pass this many are typed as lines."""

_NO_VALUE = "(no value)"
_MEASURED = ("treatment", "outcome")


@dataclass(frozen=True)
class FieldRole:
    name: str
    """Its place in the settings, such as `arm` or `strata.age`."""
    label: str
    help: str
    meanings: list[str]
    """The trial's names for which its choices can stand."""
    required: bool = True

    @property
    def may_be_unknown(self) -> bool:
        """Whether a choice can stand for no value, as well as for one of the meanings."""
        return self.name == "treatment" or self.name.startswith("covariates.")

    def place_in(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        part, _, factor = self.name.partition(".")
        found = settings.get(part) or {}
        return dict(found.get(factor, {}) if factor else found)


def roles(design: Design) -> list[FieldRole]:
    arms = [] if design.blinding else design.arms
    written = "arm" if arms else "kit's code"
    about_arm = f"The service writes the {written} here. Staff should not be able to edit it."
    listed = [
        FieldRole(
            "eligibility", "Eligibility", "A record is assigned once this says eligible, on a Complete form.", []
        ),
        FieldRole("arm", written.capitalize(), about_arm, arms),
        FieldRole("site", "Site", "", design.sites, required=bool(design.sites)),
    ]
    for factor, levels in design.strata.items():
        listed.append(FieldRole(f"strata.{factor}", f"Stratum: {factor}", "", levels))
    for name, spec in design.covariate_specs.items():
        listed.append(FieldRole(f"covariates.{name}", f"Covariate: {name}", "", spec.levels or [], required=False))
    listed.append(FieldRole("treatment", "Treatment received", "", [*arms, OFF_PROTOCOL], required=False))
    listed.append(FieldRole("outcome", "Outcome", "", [], required=False))
    return listed


class MappingForm:
    """The form of fields and codes. It grows when posted, since the chosen fields decide which codes need meanings.

    `stored` are the connection's settings so far. What the form does not ask about is kept from them.
    """

    def __init__(self, outline: Outline, stored: Mapping[str, Any], posted: Mapping[str, str] | None) -> None:
        self._outline, self._project, self._stored = outline, outline.project, stored
        self._roles = roles(outline.design)
        self._has_times = outline.design.outcome_kind.time_unit is not None
        self._fields = [self._place_field(role) for role in self._roles] + self._options()
        self._typed = self._initial() if posted is None else dict(posted)
        self._asked: dict[str, dict[str, Field]] = {}
        """For each role whose choices have a control each, that control by the choice's code."""
        self._lines: dict[str, Field] = {}
        self.is_complete = True
        """The admin has seen every question that their choice of fields leads to."""
        seen = self._typed.get("seen", "").split()
        marks = []
        for role in self._roles:
            if not self._choices(role):
                continue
            # Answers count only for the very choices that they were given for.
            facts = json.dumps([role.name, self._typed[role.name], self._choices(role)])
            mark = hashlib.sha256(facts.encode()).hexdigest()[:10]
            marks.append(mark)
            self._ask_meanings(role, mark, suggest=mark not in seen)
        self._typed["seen"] = " ".join(marks)
        self.form = Form([*self._fields, Field("seen", "", kind=HIDDEN)], self._typed)

    def _initial(self) -> dict[str, str]:
        typed = written(self._options(), {"wait_for_complete": True, "poll_seconds": 300, **self._stored})
        for role in self._roles:
            place = role.place_in(self._stored)
            typed[role.name] = _key(place["field"], place["event"]) if place else ""
        return typed

    def _place_field(self, role: FieldRole) -> Field:
        return Field(role.name, role.label, role.help, SELECT, self._places(role), role.required, FIELDS)

    def _places(self, role: FieldRole) -> dict[str, str]:
        """The fields that could serve, each once for every event that has it."""
        project, places = self._project, {}
        if role.name == "site" and self._outline.groups != []:
            places[GROUP] = "The record's data access group"
        for name, item in project.fields.items():
            if name == project.id_field or (role.name == "arm" and not project.is_writable(name)):
                continue
            columns = {name: project.label(name)} if project.holds_one_value(name) else {}
            if role.name == "eligibility":
                columns |= {column: label for column, (owner, label) in project.boxes.items() if owner == name}
            form = item["form_name"]
            events = project.events.get(form, []) if project.schedules else [None]
            for event in events:
                if role.name in _MEASURED or not project.repeats(form, event):
                    for column, label in columns.items():
                        places[_key(column, event)] = _caption(column, label, event)
        return places

    def _options(self) -> list[Field]:
        forms = {form: form for form in self._project.forms}
        own_form = "If none is chosen, the form of the eligibility field."
        fields = [Field("eligibility.form", "Form that must be Complete", own_form, SELECT, forms, section=MORE)]
        for role in _MEASURED:
            about = "For a repeating form or event: first, last or a number."
            fields.append(Field(f"{role}.instance", f"Which {role} counts", about, section=MORE))
        if self._has_times:
            fields += self._event_fields()
        waiting = "Take treatments and outcomes only from Complete forms"
        fields.append(Field("wait_for_complete", waiting, kind=CHECKBOX, section=MORE))
        polling = "Checks find the changes that REDCap did not report, such as imports."
        fields.append(Field("poll_seconds", "Seconds between checks", polling, WHOLE, section=MORE))
        return fields

    def _event_fields(self) -> list[Field]:
        project = self._project
        names = {
            name: _caption(name, project.label(name), None) for name in project.fields if project.holds_one_value(name)
        }
        about = "Whether the event happened. It is on the form of the outcome, which is then a time or a date."
        codes = "Unless the choices are Yes and No. One to a line: code = yes for the event, or code = no."
        return [
            Field("outcome.event_field", "Event", about, SELECT, names, section=FIELDS),
            Field("outcome.event_codes", "Event codes", codes, _EVENT_CODES, section=FIELDS),
        ]

    def _chosen(self, role: FieldRole) -> dict[str, Any]:
        """The role's place as it is chosen, with its stored details if the field is the same."""
        name, _, event = self._typed.get(role.name, "").partition("@")
        if not name:
            return {}
        stored = role.place_in(self._stored)
        kept = stored if stored.get("field") == name else {}
        return kept | {"field": name, "event": event or None}

    def _choices(self, role: FieldRole) -> dict[str, str]:
        name = self._chosen(role).get("field", "")
        if role.name.startswith(("site", "covariates.")) and not role.meanings:
            return {}
        if name == GROUP:
            return {group.label: group.label for group in self._outline.groups or ()}
        return self._project.choices(name)

    def _ask_meanings(self, role: FieldRole, mark: str, *, suggest: bool) -> None:
        choices = self._choices(role)
        suggested = {code: self._suggestion(role, code, label) for code, label in choices.items()}
        if sum(map(len, self._asked.values())) + len(choices) > MAX_LISTS:
            about = "One to a line: code = meaning. Leave the meaning out if it has none."
            kind = CODES._replace(read=_read_lines)
            lines = Field(mark, f"{role.label}: choices", about, kind, section=MEANINGS, blank="No meanings")
            self._lines[role.name] = lines
            fields, answers = [lines], ["\n".join(f"{code} = {meaning}" for code, meaning in suggested.items())]
        else:
            self._asked[role.name] = {
                code: _meaning_field(role, f"{mark}-{index}", code, label)
                for index, (code, label) in enumerate(choices.items())
            }
            fields, answers = list(self._asked[role.name].values()), list(suggested.values())
        self._fields += fields
        if suggest:
            self.is_complete = False
            self._typed |= {each.name: answer for each, answer in zip(fields, answers, strict=True)}

    def _suggestion(self, role: FieldRole, code: str, label: str) -> str:
        place = self._chosen(role)
        if role.name == "eligibility":
            return "yes" if code in place.get("codes", ["1"]) else ""
        if place["field"] == GROUP:
            return next(group.site or "" for group in self._outline.groups or () if group.label == label)
        if code in place.get("codes", {}):
            return str(place["codes"][code])
        is_blank = code in place.get("missing_codes", ()) or bool(label and no_value(fold(label)))
        if role.name == "outcome":
            return "" if is_blank else code
        if role.may_be_unknown and is_blank:
            return _NO_VALUE
        return match(label, role.meanings) or ""

    def settings(self) -> dict[str, Any]:
        """What was entered, as a connection's settings without the address. Raises InvalidInput for faulty fields."""
        values = self.form.values()
        settings: dict[str, Any] = {"strata": {}, "covariates": {}, "wait_for_complete": values["wait_for_complete"]}
        if values["poll_seconds"] is not None:
            settings["poll_seconds"] = values["poll_seconds"]
        for role in self._roles:
            part, _, factor = role.name.partition(".")
            if factor and values[role.name]:
                settings[part][factor] = self._place(role, values)
            elif values[role.name]:
                settings[part] = self._place(role, values)
        return settings

    def _place(self, role: FieldRole, values: Mapping[str, Any]) -> dict[str, Any]:
        place = self._chosen(role)
        if role.name == "eligibility":
            place["form"] = values["eligibility.form"]
        if role.name in _MEASURED:
            instance = values[f"{role.name}.instance"]
            place["instance"] = int(instance) if instance and instance.isdecimal() else instance
        if role.name == "outcome" and self._has_times:
            place |= {"event_field": values["outcome.event_field"], "event_codes": values["outcome.event_codes"] or {}}
        if role.name in self._lines:
            answers = values[self._lines[role.name].name] or {}
            if role.name == "outcome":
                answers = {code: _outcome(text) for code, text in answers.items()}
        elif role.name in self._asked:
            answers = {code: values[each.name] for code, each in self._asked[role.name].items()}
        else:
            return place
        return place | _codes(role, answers, place.get("missing_codes", []))


def _key(name: str, event: str | None) -> str:
    return f"{name}@{event}" if event else name


def _caption(name: str, label: str, event: str | None) -> str:
    caption = name
    if event:
        caption += f" at {event}"
    if label and label != name:
        caption += f": {label[:60]}"
    return caption


def _meaning_field(role: FieldRole, name: str, code: str, label: str) -> Field:
    choice = f"“{label}”" if label == code else f"“{label}” ({code})"
    if role.name == "eligibility":
        return Field(name, f"{choice} means eligible", kind=CHECKBOX, section=MEANINGS)
    if role.name == "outcome":
        about = "A number, or blank for a missing outcome."
        return Field(name, f"Outcome {choice}", about, NUMBER, section=MEANINGS, blank="Missing")
    meanings = {meaning: meaning for meaning in role.meanings}
    if role.name == "treatment":
        meanings |= {OFF_PROTOCOL: "Something else (off protocol)"}
    if role.may_be_unknown:
        meanings[_NO_VALUE] = "Not known"
    return Field(name, f"{role.label} {choice}", "", SELECT, meanings, section=MEANINGS, blank="Nothing in this trial")


def _read_lines(text: str) -> dict[str, str | None]:
    meanings = {}
    for line in text.splitlines():
        code, equals, meaning = line.partition("=")
        if equals:
            meanings[code.strip()] = meaning.strip() or None
        elif line.strip():
            raise ValueError("Write each line like “code = meaning”.")
    return meanings


def _read_event_codes(text: str) -> dict[str, bool]:
    answers = {code: fold(answer) for code, answer in CODES.read(text).items()}
    if not set(answers.values()) <= {"yes", "no"}:
        raise ValueError("Write each line like “2 = yes” or “1 = no”.")
    return {code: answer == "yes" for code, answer in answers.items()}


def _write_event_codes(codes: Mapping[str, bool]) -> str:
    return "\n".join(f"{code} = {'yes' if happened else 'no'}" for code, happened in codes.items())


_EVENT_CODES = CODES._replace(read=_read_event_codes, write=_write_event_codes)


def _outcome(text: str | None) -> float | None:
    try:
        return None if text is None else float(NUMBER.read(text))
    except ValueError as error:
        raise InvalidInput(str(error), field="outcome") from None


def _codes(role: FieldRole, answers: Mapping[str, Any], stored_missing: list[str]) -> dict[str, Any]:
    """The settings that say what each of a field's choices means."""
    if role.name == "eligibility":
        eligible = [code for code, ticked in answers.items() if ticked]
        if not eligible:
            raise InvalidInput("Tick a choice that means eligible, below.", field="eligibility")
        return {"codes": eligible}
    codes = {code: answer for code, answer in answers.items() if answer not in (None, _NO_VALUE)}
    if role.name != "outcome" and not role.may_be_unknown:
        return {"codes": codes}
    blank = _NO_VALUE if role.may_be_unknown else None
    missing = [code for code in stored_missing if code not in answers]
    missing += [code for code, answer in answers.items() if answer == blank]
    return {"codes": codes, "missing_codes": missing}
