"""Checks an admin's settings against a project's metadata, and fills in every event and code."""

import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import TypeVar

from pydantic import BaseModel

from iabtrial.domain.design import Design
from iabtrial.errors import InvalidInput
from iabtrial.files.cells import OutcomeReader, no_value
from iabtrial.files.mapping import FieldMapping, listed, name_key
from iabtrial.redcap.config import GROUP, Coded, Eligibility, Outcome, Place, RedcapSettings, Treatment
from iabtrial.redcap.wire import Api, Item, RedcapError
from iabtrial.stats.data import OFF_PROTOCOL
from iabtrial.text import choose, fold

AnyPlace = TypeVar("AnyPlace", bound=Place)

_FIXED_CHOICES = {"yesno": "1, Yes | 0, No", "truefalse": "1, True | 0, False"}
_VALIDATION = "text_validation_type_or_show_slider_number"


class Plan(BaseModel, frozen=True):
    """Checked settings, and what reading and writing need to know of the project.

    Codes are fixed when an admin connects, so relabelling a choice in REDCap cannot swap two arms unnoticed.
    """

    settings: RedcapSettings
    project_id: str
    project_title: str
    missing_codes: list[str]
    id_field: str
    forms: dict[str, str]
    """The form of each field to ask for."""
    choice_fields: list[str]
    numeric_outcome: bool
    """REDCap validates the outcome as a number, so a point or a comma in it is the decimal mark."""
    schedule: list[str]
    """The events of the REDCap arm, or visit schedule, to which the arm is written."""

    def arm_code(self, arm: str) -> str:
        for code, name in self.settings.arm.codes.items():
            if fold(name) == fold(arm):
                return code
        raise RedcapError(f"The trial's arm {arm!r} has no code in arm.codes. Send the connection again.")


def choices(text: str) -> dict[str, str]:
    """The label of each code in `1, Drug | 2, Placebo`."""
    parts = (part.partition(",") for part in re.split(r"\||\n|\\n", text))
    return {code.strip(): re.sub("<[^>]*>", "", label).strip() for code, _, label in parts if code.strip()}


def match(text: str, names: Sequence[str]) -> str | None:
    """The one name that a label or a group's unique name spells, as `north_clinic` spells `North Clinic`."""
    for key in (fold, _loose):
        if len(found := [name for name in names if key(name) == key(text)]) == 1:
            return found[0]
    return None


def _loose(text: str) -> str:
    """Only spaces, hyphens and underscores between words are dropped: `<65` is not `65+`, nor `HER2-` `HER2+`."""
    return re.sub(r"(?<=[^\W\d_])[ _-]+(?=\w)|(?<=\w)[ _-]+(?=[^\W\d_])", "", fold(text))


def check_against_design(design: Design, settings: RedcapSettings) -> None:
    if design.sites and settings.site is None:
        raise InvalidInput(f"site: The trial has sites. Name the field that holds them, or {GROUP!r}.", field="site")
    given = [choose(name, design.strata, "stratum factor", field="strata") for name in settings.strata]
    if sorted(given) != sorted(design.strata):
        raise InvalidInput(f"strata: Name one field for each of {listed(design.strata)}.", field="strata")


def make_plan(api: Api, design: Design, given: RedcapSettings) -> Plan:
    """Raises one InvalidInput that lists every setting at fault."""
    info = api.project()
    if design.mode == "simulation" and info.get("in_production") == "1":
        raise InvalidInput("The trial is a simulation, and this REDCap project is in production. Use a live trial.")
    project = _Project(api, info, design)
    eligibility = project.eligibility(given.eligibility)
    strata = {choose(name, design.strata, "stratum factor"): place for name, place in given.strata.items()}
    settings = RedcapSettings.model_construct(
        url=given.url,
        eligibility=eligibility,
        arm=project.arm(given.arm, eligibility.event),
        site=given.site and project.levels("site", given.site, design.sites, eligibility.event),
        strata={
            name: project.levels(f"strata.{name}", place, design.strata[name], eligibility.event)
            for name, place in strata.items()
        },
        treatment=given.treatment and project.treatment(given.treatment),
        outcome=given.outcome and project.outcome(given.outcome),
        wait_for_complete=given.wait_for_complete,
        poll_seconds=given.poll_seconds,
    )
    arm = settings.arm
    for place in (eligibility, settings.site, *settings.strata.values(), settings.treatment, settings.outcome):
        if place and (place.field, place.event) == (arm.field, arm.event):
            project.fault("arm", f"{arm.field!r} is also read for something else. Give the arm a field of its own.")
    if project.errors:
        message = "\n".join(f"{error['field']}: {error['message']}" for error in project.errors)
        raise InvalidInput(message, field=project.errors[0]["field"], errors=project.errors)
    outcome = project.fields[settings.outcome.field] if settings.outcome else {}
    return Plan(
        settings=RedcapSettings.model_validate(settings.model_dump()),
        project_id=info["project_id"],
        project_title=info.get("project_title", ""),
        missing_codes=project.missing_codes,
        id_field=project.id_field,
        forms=project.used,
        choice_fields=[name for name in project.used if project.choices(name)],
        numeric_outcome=outcome.get("field_type") in ("calc", "slider")
        or outcome.get(_VALIDATION, "").startswith(("number", "integer", "int", "float")),
        schedule=[event for event, number in project.schedules.items() if number == project.schedules.get(arm.event)],
    )


def project_missing_codes(info: Item) -> list[str]:
    return list(choices(info.get("missing_data_codes", "")))


class _Project:
    """Each check returns its setting filled in, and notes what is wrong in `errors`."""

    def __init__(self, api: Api, info: Item, design: Design) -> None:
        self.design = design
        self.missing_codes = project_missing_codes(info)
        self.fields = {item["field_name"]: item for item in api.items("metadata", "field_name", "form_name")}
        if not self.fields:
            raise RedcapError("REDCap lists no fields in this project.")
        self.id_field = next(iter(self.fields))
        self.events: dict[str, list[str]] = {}
        self.schedules: dict[str | None, str] = {}
        if info.get("is_longitudinal") == "1":
            for item in api.items("formEventMapping", "form", "unique_event_name", "arm_num"):
                self.events.setdefault(item["form"], []).append(item["unique_event_name"])
                self.schedules[item["unique_event_name"]] = item["arm_num"]
        self.repeating: set[tuple[str, str]] = set()
        if info.get("has_repeating_instruments_or_events") == "1":
            with suppress(RedcapError):  # It can need design rights. Without it, each record shows the fault instead.
                items = api.items("repeatingFormsEvents")
                self.repeating = {(item.get("event_name", ""), item.get("form_name", "")) for item in items}
        self.used: dict[str, str] = {}
        self.errors: list[dict[str, str]] = []

    def fault(self, role: str, message: str) -> None:
        self.errors.append({"field": role, "message": message})

    def choices(self, name: str) -> dict[str, str]:
        item = self.fields.get(name, {})
        kind = item.get("field_type", "")
        offered = item.get("select_choices_or_calculations", "") if kind in ("radio", "dropdown") else ""
        return choices(_FIXED_CHOICES.get(kind, offered))

    def eligibility(self, given: Eligibility) -> Eligibility:
        place = self._place("eligibility", given, None)
        if place is None:
            return given
        name = place.field.partition("___")[0] if place.field not in self.fields else place.field
        form = place.form or self.used[name]
        forms = dict.fromkeys(item["form_name"] for item in self.fields.values())
        if form not in forms:
            self.fault("eligibility", f"There is no form {form!r}. The project has {listed(forms)}.")
        elif place.event and place.event not in self.events.get(form, ()):
            self.fault("eligibility", f"The form {form!r} is not in the event {place.event!r}.")
        elif self._repeats(form, place.event):
            self.fault("eligibility", f"The form {form!r} repeats. Use one that each record has once.")
        self._known_codes("eligibility", place.field, place.codes)
        return place.model_copy(update={"form": form})

    def arm(self, given: Coded, enrolment_event: str | None) -> Coded:
        place = self._place("arm", given, enrolment_event)
        if place is None:
            return given
        item, arms = self.fields[place.field], self.design.arms
        if place.field == self.id_field:
            self.fault("arm", f"{place.field!r} is the record ID. Give the arm a field of its own.")
        elif item.get("field_type") not in ("text", *_FIXED_CHOICES, "radio", "dropdown") or "@CALC" in item.get(
            "field_annotation", ""
        ):
            self.fault("arm", f"{place.field!r} cannot be written to. Use a radio, dropdown or plain text field.")
        elif enrolment_event in self.schedules and self.schedules.get(place.event) != self.schedules[enrolment_event]:
            self.fault("arm", f"{place.event!r} is in another REDCap arm than {enrolment_event!r}.")
        else:
            codes = self._codes("arm", place, arms)
            if not codes and not self.choices(place.field):
                if item.get(_VALIDATION):
                    self.fault("arm", f"{place.field!r} is validated as {item[_VALIDATION]}, so give arm.codes.")
                codes = {arm: arm for arm in arms}
            if wrong := [arm for arm in arms if list(codes.values()).count(arm) != 1]:
                self._lacks_codes("arm", place, f"Each arm needs exactly one code, unlike {listed(wrong)}.")
            return place.model_copy(update={"codes": codes})
        return place

    def levels(self, role: str, given: Coded, levels: Sequence[str], enrolment_event: str | None) -> Coded:
        place = given if role == "site" and given.field == GROUP else self._place(role, given, enrolment_event)
        if place is None:
            return given
        if not levels:  # The trial takes any site.
            labels = {code: label or code for code, label in self.choices(place.field).items()}
            return place.model_copy(update={"codes": labels | place.codes})
        codes = self._codes(role, place, levels)
        lacking = [level for level in levels if level not in codes.values()]
        # Some sites may enrol outside REDCap.
        if self.choices(place.field) and lacking and (role != "site" or not codes):
            self._lacks_codes(role, place, f"No choice stands for {listed(lacking)}.")
        return place.model_copy(update={"codes": codes})

    def treatment(self, given: Treatment) -> Treatment:
        place = self._place("treatment", given, None)
        if place is None:
            return given
        codes = self._codes("treatment", place, [*self.design.arms, OFF_PROTOCOL], place.missing_codes)
        missing = self._missing(place, list(codes))
        known = {*codes, *missing, *self.missing_codes}
        if unknown := [code for code in self.choices(place.field) if code not in known]:
            advice = f"Give each an arm or {OFF_PROTOCOL!r}, or list it in treatment.missing_codes."
            self._lacks_codes("treatment", place, f"No treatment is known for the codes {listed(unknown)}. {advice}")
        return place.model_copy(update={"codes": codes, "missing_codes": missing})

    def outcome(self, given: Outcome) -> Outcome:
        place = self._place("outcome", given, None)
        if place is None:
            return given
        self._known_codes("outcome", place.field, list(place.codes))
        if self.fields[place.field].get(_VALIDATION, "").startswith(("date", "time")):
            self.fault("outcome", f"{place.field!r} holds a date or time. Use a calculated field that gives a number.")
        missing = self._missing(place, list(place.codes))
        mapping = FieldMapping.model_construct(outcome_codes=place.codes, missing_codes=missing + self.missing_codes)
        read = OutcomeReader(mapping, ())
        for code in self.choices(place.field) | place.codes:
            try:
                if (value := read(code)) is not None:
                    self.design.outcome.check(value)
            except InvalidInput:
                message = f"The code {code!r} is no valid outcome of this trial, and is not in outcome.missing_codes."
                self._lacks_codes("outcome", place, message)
                break
        return place.model_copy(update={"missing_codes": missing})

    def _place(self, role: str, place: AnyPlace, usual_event: str | None) -> AnyPlace | None:
        """The place with its event filled in, or None if there is no such place."""
        name = place.field
        if role == "eligibility" and name not in self.fields:
            box, _, code = name.partition("___")
            options = choices(self.fields.get(box, {}).get("select_choices_or_calculations", ""))
            if self.fields.get(box, {}).get("field_type") == "checkbox" and name_key(code) in map(name_key, options):
                name = box
        if name not in self.fields:
            near = get_close_matches(name, self.fields, 3)
            self.fault(role, f"There is no field {name!r}." + (f" Nearest: {listed(near)}." if near else ""))
            return None
        kind, form = self.fields[name].get("field_type"), self.fields[name]["form_name"]
        events, event = self.events.get(form, []), place.event
        if event is None and (len(events) == 1 or usual_event in events):
            event = events[0] if len(events) == 1 else usual_event
        if kind in ("descriptive", "file") or (kind == "checkbox" and name == place.field):
            advice = f"one of its boxes, as {name}___1" if (kind, role) == ("checkbox", "eligibility") else "another"
            self.fault(role, f"{name!r} is a {kind} field, which holds no single value. Use {advice}.")
        elif not self.schedules and event:
            self.fault(role, "The project has no events, so leave out event.")
        elif self.schedules and event not in events:
            wrong = f"is not in the event {event!r}" if event else "needs an event"
            self.fault(role, f"The form {form!r} of {name!r} {wrong}. Its events: {listed(events)}.")
        elif role not in ("treatment", "outcome") and self._repeats(form, event):
            self.fault(role, f"{name!r} is in a repeating form or event. Use a field that each record has once.")
        else:
            self.used[name] = form
            return place.model_copy(update={"event": event})
        return None

    def _repeats(self, form: str, event: str | None) -> bool:
        return any(name in (form, "") and (not event or where == event) for where, name in self.repeating)

    def _codes(self, role: str, place: Coded, names: Sequence[str], skipped: Sequence[str] = ()) -> dict[str, str]:
        """The codes that were given, and those whose label, or else whose code, is one of the names."""
        self._known_codes(role, place.field, list(place.codes))
        codes = {}
        for code, label in self.choices(place.field).items():
            by_label, by_code = match(label, names), match(code, names)
            if code in place.codes or code in skipped:
                continue
            if by_label and by_code and by_label != by_code:
                self.fault(role, f"The choice '{code}, {label}' could be either. Say which in {role}.codes.")
            if name := by_label or by_code:
                codes[code] = name
        for code, given in place.codes.items():
            try:
                codes[code] = choose(given, names, f"meaning of the code {code!r}:")
            except InvalidInput as error:
                self.fault(role, error.message)
        return codes

    def _missing(self, place: Treatment | Outcome, taken: list[str]) -> list[str]:
        """With the choices that are labelled as no value, such as `9, Unknown`."""
        labelled = [code for code, label in self.choices(place.field).items() if label and no_value(fold(label))]
        return list(dict.fromkeys([*place.missing_codes, *(code for code in labelled if code not in taken)]))

    def _known_codes(self, role: str, name: str, codes: list[str]) -> None:
        offered = self.choices(name)
        if offered and (unknown := [code for code in codes if code not in offered]):
            self.fault(role, f"{name!r} has no code {listed(unknown)}. Its choices: {self._listed(name)}.")

    def _lacks_codes(self, role: str, place: Place, message: str) -> None:
        offered = f" The choices of {place.field!r}: {self._listed(place.field)}." if self.choices(place.field) else ""
        self.fault(role, f"{message}{offered} Set {role}.codes.")

    def _listed(self, name: str) -> str:
        return listed(f"{code}, {label}" for code, label in self.choices(name).items())
