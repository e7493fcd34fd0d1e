"""Checks an admin's settings against a project's metadata, and fills in every event and code."""

from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import TypeVar

from iabtrial.domain.design.covariates import checked_covariates
from iabtrial.domain.design.spec import Design
from iabtrial.errors import Fault, InvalidInput, invalid_fields
from iabtrial.files.reading.follow_up import event_reader
from iabtrial.files.tables.cells import NumberReader, no_value
from iabtrial.files.tables.mapping import FieldMapping, listed
from iabtrial.redcap.api import Api
from iabtrial.redcap.config import GROUP, Coded, Covariate, Eligibility, Outcome, Place, RedcapSettings, Treatment
from iabtrial.redcap.groups import list_groups
from iabtrial.redcap.project import Project, column_name, match, missing_codes
from iabtrial.redcap.project_map import ProjectMap
from iabtrial.stats.data import OFF_PROTOCOL
from iabtrial.text import choose, fold

AnyPlace = TypeVar("AnyPlace", bound=Place)
MayBeMissing = TypeVar("MayBeMissing", Treatment, Covariate)


def check_against_design(design: Design, settings: RedcapSettings) -> None:
    if design.sites and settings.site is None:
        raise InvalidInput(f"site: The trial has sites. Name the field that holds them, or {GROUP!r}.", field="site")
    given = [choose(name, design.strata, "stratum factor", field="strata") for name in settings.strata]
    if sorted(given) != sorted(design.strata):
        raise InvalidInput(f"strata: Name one field for each of {listed(design.strata)}.", field="strata")
    checked_covariates(design.covariate_specs, dict.fromkeys(settings.covariates))


def make_project_map(api: Api, design: Design, given: RedcapSettings, earlier: ProjectMap | None) -> ProjectMap:
    """Check the settings against the project, and complete them. One InvalidInput lists every setting at fault."""
    project = Project(api)
    if design.mode == "simulation" and project.info.get("in_production") == "1":
        raise InvalidInput("The trial is a simulation, and this REDCap project is in production. Use a live trial.")
    checker = _Checker(project, design)
    settings = checker.settings(given)
    if checker.faults:
        raise invalid_fields(checker.faults, "\n")
    schedule = project.schedules.get(settings.arm.event)
    project_map = ProjectMap(
        settings=RedcapSettings.model_validate(settings.model_dump()),
        project_id=project.info["project_id"],
        project_title=project.info.get("project_title", ""),
        missing_codes=checker.missing_codes,
        id_field=project.id_field,
        forms=checker.used,
        choice_fields=[name for name in checker.used if project.choices(name)],
        numeric_outcome=settings.outcome is not None and project.is_numeric(settings.outcome.field),
        dated_outcome=settings.outcome is not None and project.validation(settings.outcome.field).startswith("date"),
        numeric_covariates=[each.field for each in settings.covariates.values() if project.is_numeric(each.field)],
        schedule=[event for event, number in project.schedules.items() if event and number == schedule],
    )
    if project_map.uses_groups:
        project_map = _with_groups(api, design, project_map, earlier)
    return project_map


def _with_groups(api: Api, design: Design, project_map: ProjectMap, earlier: ProjectMap | None) -> ProjectMap:
    if earlier is not None and earlier.settings.site == project_map.settings.site:
        # The same codes keep their meaning, though a unique name among them may have shifted since.
        project_map = project_map.model_copy(update={"groups": earlier.groups})
    project_map = project_map.with_groups(list_groups(api), design.sites)
    if project_map.groups is not None and design.sites and not any(group.site for group in project_map.groups):
        labels = listed(group.label for group in project_map.groups)
        cause = f"No data access group stands for any of the sites. The groups: {labels}."
        raise invalid_fields([_codes_needed("site", cause)])
    return project_map


def _codes_needed(role: str, cause: str) -> Fault:
    return Fault(role, f"{cause} Set {role}.codes.", "codes_needed", {"cause": cause})


class _Checker:
    """Each check returns its setting filled in, and notes what is wrong in `faults`."""

    def __init__(self, project: Project, design: Design) -> None:
        self.project, self.design = project, design
        self.missing_codes = missing_codes(project.info)
        self.used: dict[str, str] = {}
        self.faults: list[Fault] = []

    def fault(self, role: str, message: str) -> None:
        self.faults.append(Fault(role, message))

    def settings(self, given: RedcapSettings) -> RedcapSettings:
        eligibility = self.eligibility(given.eligibility)
        arm = self.arm(given.arm, eligibility.event)
        site = given.site and self.levels("site", given.site, self.design.sites, eligibility.event)
        strata = {}
        for name, place in given.strata.items():
            factor = choose(name, self.design.strata, "stratum factor")
            strata[factor] = self.levels(f"strata.{factor}", place, self.design.strata[factor], eligibility.event)
        covariates = {}
        for spelling, covariate in given.covariates.items():
            name = choose(spelling, self.design.covariate_specs, "covariate")
            covariates[name] = self.covariate(name, covariate, eligibility.event)
        treatment = given.treatment and self.treatment(given.treatment)
        outcome = given.outcome and self.outcome(given.outcome)
        for read in (eligibility, site, *strata.values(), *covariates.values(), treatment, outcome):
            if read and (read.field, read.event) == (arm.field, arm.event):
                self.fault("arm", f"{arm.field!r} is also read for something else. Give the arm a field of its own.")
        later = {(place.field, place.event) for place in (treatment, outcome) if place}
        if outcome and outcome.event_field:
            later.add((outcome.event_field, outcome.event))
            if (outcome.event_field, outcome.event) == (arm.field, arm.event):
                self.fault("arm", f"{arm.field!r} is also read as the event. Give the arm a field of its own.")
        for name, covariate in covariates.items():
            if (covariate.field, covariate.event) in later:
                message = f"{covariate.field!r} is the treatment or outcome, so it is not from before randomisation."
                self.fault(f"covariates.{name}", message)
        return RedcapSettings.model_construct(
            url=given.url,
            eligibility=eligibility,
            arm=arm,
            site=site,
            strata=strata,
            covariates=covariates,
            treatment=treatment,
            outcome=outcome,
            wait_for_complete=given.wait_for_complete,
            poll_seconds=given.poll_seconds,
        )

    def eligibility(self, given: Eligibility) -> Eligibility:
        if column_name(given.field) in self.project.boxes:
            given = given.model_copy(update={"field": column_name(given.field)})
        place = self._place("eligibility", given, None)
        if place is None:
            return given
        form = place.form or self.used[self._field_of(place.field)]
        forms = self.project.forms
        if form not in forms:
            self.fault("eligibility", f"There is no form {form!r}. The project has {listed(forms)}.")
        elif place.event and place.event not in self.project.events.get(form, ()):
            self.fault("eligibility", f"The form {form!r} is not in the event {place.event!r}.")
        elif self.project.repeats(form, place.event):
            self.fault("eligibility", f"The form {form!r} repeats. Use one that each record has once.")
        self._known_codes("eligibility", place.field, place.codes)
        return place.model_copy(update={"form": form, "criteria": sorted(self.design.eligibility or ())})

    def arm(self, given: Coded, enrolment_event: str | None) -> Coded:
        place = self._place("arm", given, enrolment_event)
        if place is None:
            return given
        arms, validation = self.design.arms, self.project.validation(place.field)
        if place.field == self.project.id_field:
            self.fault("arm", f"{place.field!r} is the record ID. Give the arm a field of its own.")
        elif not self.project.is_writable(place.field):
            self.fault("arm", f"{place.field!r} cannot be written to. Use a radio, dropdown or plain text field.")
        elif (
            enrolment_event in self.project.schedules
            and self.project.schedules.get(place.event) != self.project.schedules[enrolment_event]
        ):
            self.fault("arm", f"{place.event!r} is in another REDCap arm than {enrolment_event!r}.")
        elif self.design.blinding is not None:
            if place.codes or validation or self.project.choices(place.field):
                advice = "Use a text field with no validation, and give no arm.codes."
                self.fault("arm", f"The trial is blinded, so {place.field!r} gets a kit's code. {advice}")
        else:
            codes = self._codes("arm", place, arms)
            if not codes and not self.project.choices(place.field):
                if validation:
                    self.fault("arm", f"{place.field!r} is validated as {validation}, so give arm.codes.")
                codes = {arm: arm for arm in arms}
            if wrong := [arm for arm in arms if list(codes.values()).count(arm) != 1]:
                self._ask_for_codes("arm", place, f"Each arm needs exactly one code, unlike {listed(wrong)}.")
            return place.model_copy(update={"codes": codes})
        return place

    def levels(self, role: str, given: Coded, levels: Sequence[str], enrolment_event: str | None) -> Coded:
        place = given if role == "site" and given.field == GROUP else self._place(role, given, enrolment_event)
        if place is None:
            return given
        if not levels:  # The trial takes any site.
            labels = {code: label or code for code, label in self.project.choices(place.field).items()}
            return place.model_copy(update={"codes": labels | place.codes})
        codes = self._codes(role, place, levels)
        lacking = [level for level in levels if level not in codes.values()]
        # Some sites may enrol outside REDCap.
        if self.project.choices(place.field) and lacking and (role != "site" or not codes):
            self._ask_for_codes(role, place, f"No choice stands for {listed(lacking)}.")
        return place.model_copy(update={"codes": codes})

    def covariate(self, name: str, given: Covariate, enrolment_event: str | None) -> Covariate:
        role, levels = f"covariates.{name}", self.design.covariate_specs[name].levels
        place = self._place(role, given, enrolment_event)
        if place is None:
            return given
        if levels is None:
            if place.codes:
                self.fault(role, f"{name} is a number, so leave out codes.")
            if self.project.validation(place.field).startswith(("date", "time")):
                self.fault(role, f"{place.field!r} holds a date or time. Use a calculated field that gives a number.")
            return place.model_copy(update={"missing_codes": self._missing(place, [])})
        return self._with_every_code(role, place, levels, "level")

    def treatment(self, given: Treatment) -> Treatment:
        place = self._place("treatment", given, None)
        if place is None:
            return given
        is_blinded = self.design.blinding is not None
        if is_blinded and self.project.choices(place.field):
            self.fault("treatment", f"The trial is blinded, so {place.field!r} must be text, for the kit taken.")
            return place
        names = [OFF_PROTOCOL] if is_blinded else [*self.design.arms, OFF_PROTOCOL]
        return self._with_every_code("treatment", place, names, "treatment")

    def _with_every_code(self, role: str, place: MayBeMissing, names: Sequence[str], what: str) -> MayBeMissing:
        """The place with its codes filled in. Each of the field's choices must mean one of the names, or no value."""
        codes: dict[str, str] = self._codes(role, place, names, place.missing_codes)
        missing: list[str] = self._missing(place, list(codes))
        known = {*codes, *missing, *self.missing_codes}
        if unknown := [code for code in self.project.choices(place.field) if code not in known]:
            advice = f"Give each one of {listed(names)}, or list it in {role}.missing_codes."
            self._ask_for_codes(role, place, f"No {what} is known for the codes {listed(unknown)}. {advice}")
        return place.model_copy(update={"codes": codes, "missing_codes": missing})

    def outcome(self, given: Outcome) -> Outcome:
        place = self._place("outcome", given, None)
        if place is None:
            return given
        self._known_codes("outcome", place.field, list(place.codes))
        if self.design.outcome_kind.time_unit is not None:
            return self._follow_up(place)
        if place.event_field or place.event_codes:
            self.fault("outcome", "The trial's outcome is not a time to an event, so leave out event_field.")
        if self.project.validation(place.field).startswith(("date", "time")):
            self.fault("outcome", f"{place.field!r} holds a date or time. Use a calculated field that gives a number.")
        missing = self._missing(place, list(place.codes))
        mapping = FieldMapping.model_construct(outcome_codes=place.codes, missing_codes=missing + self.missing_codes)
        read = NumberReader(mapping, ())
        for code in self.project.choices(place.field) | place.codes:
            try:
                if (value := read(code)) is not None:
                    self.design.outcome_kind.check_value(value)
            except InvalidInput:
                message = f"The code {code!r} is no valid outcome of this trial, and is not in outcome.missing_codes."
                self._ask_for_codes("outcome", place, message)
                break
        return place.model_copy(update={"missing_codes": missing})

    def _follow_up(self, place: Outcome) -> Outcome:
        project, role, name = self.project, "outcome.event_field", place.event_field
        if project.validation(place.field).startswith("time"):
            self.fault("outcome", f"{place.field!r} holds a time of day. Use a date, or a number.")
        if name is None or name == place.field:
            self.fault(role, "A time to an event needs a second field, which says whether the event happened.")
            return place
        form = self.used[place.field]
        if project.fields.get(name, {}).get("form_name") != form or not project.holds_one_value(name):
            self.fault(role, f"The form {form!r}, which has the time, has no field {name!r} with a single value.")
            return place
        self.used[name] = form
        self._known_codes(role, name, list(place.event_codes))
        labels = project.choices(name)
        codes = _events_by_label(labels) | place.event_codes
        known = {*codes, *place.missing_codes, *self.missing_codes}
        if unknown := [code for code, label in labels.items() if code not in known and not no_value(fold(label))]:
            message = f"Say whether the codes {listed(unknown)} mean the event. The choices: {self._listed(name)}."
            self.fault("outcome.event_codes", message)
        return place.model_copy(update={"event_codes": codes, "missing_codes": self._missing(place, list(place.codes))})

    def _field_of(self, column: str) -> str:
        return self.project.boxes[column][0] if column in self.project.boxes else column

    def _place(self, role: str, place: AnyPlace, usual_event: str | None) -> AnyPlace | None:
        """The place with its event filled in, or None if there is no such place."""
        name = self._field_of(place.field) if role == "eligibility" else place.field
        if name not in self.project.fields:
            near = get_close_matches(name, [*self.project.fields, *self.project.boxes], 3)
            self.fault(role, f"There is no field {name!r}." + (f" Nearest: {listed(near)}." if near else ""))
            return None
        kind, form = self.project.fields[name].get("field_type"), self.project.fields[name]["form_name"]
        events, event = self.project.events.get(form, []), place.event
        if event is None and len(events) == 1:
            event = events[0]
        elif event is None and usual_event in events:
            event = usual_event
        if name == place.field and not self.project.holds_one_value(name):
            advice = f"one of its boxes, as {name}___1" if (kind, role) == ("checkbox", "eligibility") else "another"
            self.fault(role, f"{name!r} is a {kind} field, which holds no single value. Use {advice}.")
        elif not self.project.schedules and event:
            self.fault(role, "The project has no events, so leave out event.")
        elif self.project.schedules and event not in events:
            wrong = f"is not in the event {event!r}" if event else "needs an event"
            self.fault(role, f"The form {form!r} of {name!r} {wrong}. Its events: {listed(events)}.")
        elif role not in ("treatment", "outcome") and self.project.repeats(form, event):
            self.fault(role, f"{name!r} is in a repeating form or event. Use a field that each record has once.")
        else:
            self.used[name] = form
            return place.model_copy(update={"event": event})
        return None

    def _codes(self, role: str, place: Coded, names: Sequence[str], skipped: Sequence[str] = ()) -> dict[str, str]:
        """The codes that were given, and those whose label, or else whose code, is one of the names."""
        self._known_codes(role, place.field, list(place.codes))
        codes = {}
        for code, label in self.project.choices(place.field).items():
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

    def _missing(self, place: Treatment | Outcome | Covariate, taken: list[str]) -> list[str]:
        """The place's missing-data codes, with any choices that are labelled as no value, such as `9, Unknown`."""
        labelled = [
            code for code, label in self.project.choices(place.field).items() if label and no_value(fold(label))
        ]
        return list(dict.fromkeys([*place.missing_codes, *(code for code in labelled if code not in taken)]))

    def _known_codes(self, role: str, name: str, codes: list[str]) -> None:
        offered = self.project.choices(name)
        if offered and (unknown := [code for code in codes if code not in offered]):
            self.fault(role, f"{name!r} has no code {listed(unknown)}. Its choices: {self._listed(name)}.")

    def _ask_for_codes(self, role: str, place: Place, message: str) -> None:
        if self.project.choices(place.field):
            message += f" The choices of {place.field!r}: {self._listed(place.field)}."
        self.faults.append(_codes_needed(role, message))

    def _listed(self, name: str) -> str:
        return listed(f"{code}, {label}" for code, label in self.project.choices(name).items())


def _events_by_label(labels: dict[str, str]) -> dict[str, bool]:
    """Whether each choice means the event, if its label says yes or no. Its code cannot, as 1 may be alive or dead."""
    read, codes = event_reader(FieldMapping()), {}
    for code, label in labels.items():
        with suppress(InvalidInput):
            meaning = read(label)
            if meaning is not None:
                codes[code] = meaning
    return codes
