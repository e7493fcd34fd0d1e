"""Which study and participant a resource belongs to.

The ID in the study outranks the hospital's, which outranks the server's.
"""

from collections import defaultdict
from collections.abc import Iterable

from iabtrial.errors import InvalidInput, mentioning
from iabtrial.files.formats.fhir.bundles import Address, Resource, at_entry
from iabtrial.files.formats.fhir.elements import find, refuse_modifiers, text
from iabtrial.files.formats.fhir.references import Identifier, References, Target, identifiers_of, person_reference
from iabtrial.files.formats.selection import choose_study
from iabtrial.files.tables.decoding import Note
from iabtrial.files.tables.mapping import FieldMapping, listed

_EXTENSION = "http://hl7.org/fhir/StructureDefinition/workflow-researchStudy"
_MAX_ENROLMENTS = 20

Key = Address | Identifier
"""Something by which a person is known."""


class Studies:
    """Which study a file is read for. One person may be in several, under a different ID in each."""

    def __init__(self, resources: list[Resource], references: References, wanted: str | None) -> None:
        self._references = references
        self._names: dict[str, set[str]] = defaultdict(set)
        self._of: dict[Resource, set[str]] = {}
        for each in resources:
            with at_entry(each.number):
                if studies := self._studies_of(each):
                    self._of[each] = studies
        self._chosen = choose_study(self._names, wanted)
        self.several = len(self._names) > 1

    def names_ours(self, resource: Resource) -> bool:
        return self._chosen in self._of.get(resource, ())

    def names_only_others(self, resource: Resource) -> bool:
        return resource in self._of and not self.names_ours(resource)

    def _studies_of(self, resource: Resource) -> set[str]:
        if resource.kind == "ResearchSubject":
            references = find(resource.body, "study")
        elif resource.kind == "Observation":
            extensions = [each for each in find(resource.body, "extension") if text(each, "url") == _EXTENSION]
            references = find(extensions, "valueReference")
        else:
            return set()
        if len(references) > 10:
            raise InvalidInput("It names more than 10 studies.")
        studies = {self._add(reference, resource) for reference in references}
        return studies - {""}

    def _add(self, reference: object, source: Resource) -> str:
        """The study's label. It can also be chosen by its id, its title or an identifier."""
        if isinstance(reference, dict) and "type" not in reference:
            reference = reference | {"type": "ResearchStudy"}
        study = self._references.follow(reference, source)
        identifiers = [*study.stated, *study.identifiers]
        place = study.place or Address()
        label = "/".join(filter(None, place))
        if not label and identifiers:
            label = "|".join(filter(None, identifiers[0]))
        label = label or text(reference, "display")
        if label and label not in self._names:
            self._names[label] = {place.id, text(study.body, "title"), *(each.value for each in identifiers)}
        return label


class Subjects:
    """Finds each resource's participant ID. `participant_column` can list the identifier systems to take it from."""

    def __init__(self, resources: list[Resource], mapping: FieldMapping) -> None:
        self._references = References(resources)
        self._studies = Studies(resources, self._references, mapping.study)
        self._wanted = mapping.participant_column
        self._enrolments: dict[Key, list[Resource]] = defaultdict(list)
        self._study_ids: dict[Resource, list[Identifier]] = {}
        self._has_identifiers = False
        for each in resources:
            with at_entry(each.number):
                self._add(each)
        self._study_systems = {
            identifier.system
            for subject, identifiers in self._study_ids.items()
            for identifier in identifiers
            if not self._studies.names_only_others(subject)
        }
        self._used_systems: dict[str, None] = {}
        self._person_with: dict[str, Address] = {}
        self._by_patient = False
        self._by_server_id = False

    def participant(self, resource: Resource) -> str | None:
        """The participant ID of an Observation or ResearchSubject. None if it belongs to another study."""
        if self._studies.names_only_others(resource):
            return None
        person = self._references.follow(person_reference(resource), resource)
        if person.kind not in ("", "Patient", "ResearchSubject"):
            raise InvalidInput(f"The subject is a {person.kind[:60]}, not a Patient.")
        refuse_modifiers(person.body)
        if resource.kind == "ResearchSubject":
            return self._of_subject(resource, person)
        self._check_focus(resource, person)
        subjects = self._subjects(_keys(person))
        ours = [each for each in subjects if not self._studies.names_only_others(each)]
        if subjects and not ours:
            return None
        if self._studies.several and not self._studies.names_ours(resource):
            self._check_study(person, ours, subjects)
        refuse_modifiers(*(each.body for each in ours))
        return self._of_person(
            person, [identifier for each in ours for identifier in self._study_ids[each]], bool(ours)
        )

    def conclude(self, note: Note) -> None:
        """Call it last. It refuses IDs from different systems, and notes which sort of ID was taken."""
        systems = listed(self._used_systems)
        if len(self._used_systems) > 1 and not self._wanted:
            raise InvalidInput(
                f"The participants' identifiers are of several systems: {systems}. Set the option "
                + mentioning("{participant_column} to the system of this trial's IDs, or list several with spaces."),
                field="participant_column",
            )
        if self._by_server_id:
            note("No subject has an identifier in the file, so the ID in Patient/ID was taken as the participant ID.")
        if self._by_patient and not self._wanted:
            note(f"With no ID from a ResearchSubject, a Patient's identifier was taken as one (system: {systems}).")

    def _add(self, resource: Resource) -> None:
        if resource.kind == "Patient":
            self._has_identifiers |= bool(identifiers_of(resource.body))
        if resource.kind not in ("Observation", "ResearchSubject"):
            return
        try:
            person = self._references.follow(person_reference(resource), resource)
        except InvalidInput:
            if resource.kind == "Observation":
                return  # It is refused when it is used, if ever.
            raise
        self._has_identifiers |= bool(person.stated or person.identifiers)
        if resource.kind == "ResearchSubject":
            own = self._study_ids[resource] = identifiers_of(resource.body)
            self._has_identifiers |= bool(own)
            for key in {*_keys(person), *own, self._references.place_of(resource)}:
                self._enrolments[key].append(resource)

    def _subjects(self, keys: Iterable[Key]) -> list[Resource]:
        subjects: dict[Resource, None] = {}
        for key in keys:
            subjects |= dict.fromkeys(self._enrolments.get(key, [])[: _MAX_ENROLMENTS + 1])
        if len(subjects) > _MAX_ENROLMENTS:
            raise InvalidInput(f"More than {_MAX_ENROLMENTS} ResearchSubjects share this subject's identifiers.")
        return list(subjects)

    def _check_focus(self, observation: Resource, person: Target) -> None:
        for reference in find(observation.body, "focus")[:_MAX_ENROLMENTS]:
            focus = self._references.follow(reference, observation)
            if focus.kind in ("Patient", "RelatedPerson") and set(_keys(focus)).isdisjoint(_keys(person)):
                raise InvalidInput("The Observation's focus is another person, so the value is not its subject's.")

    def _check_study(self, person: Target, ours: list[Resource], subjects: list[Resource]) -> None:
        """Refuse a subject who may be in another study. Studies often use the same numbers for their participants."""
        is_ours = any(map(self._studies.names_ours, ours))
        if not is_ours or (person.place is None and self._share_an_id(person, subjects)):
            raise InvalidInput(
                "The file holds several studies, and nothing shows that this subject is in the chosen one."
            )

    def _share_an_id(self, person: Target, subjects: list[Resource]) -> bool:
        others = [each for each in subjects if self._studies.names_only_others(each)]
        return any(identifier in person.stated for each in others for identifier in self._study_ids[each])

    def _of_subject(self, subject: Resource, person: Target) -> str:
        if self._studies.several and not self._studies.names_ours(subject):
            raise InvalidInput("The file holds several studies, and this ResearchSubject names none.")
        participant = self._of_person(person, self._study_ids[subject], enrolled=True)
        if person.place and self._person_with.setdefault(participant, person.place) != person.place:
            raise InvalidInput(f"The ID {participant[:60]!r} is given to two different Patients.")
        return participant

    def _of_person(self, person: Target, study_ids: list[Identifier], enrolled: bool) -> str:
        if self._wanted:
            systems = (self._wanted, *self._wanted.split())
            chosen = [each for each in (*study_ids, *person.stated, *person.identifiers) if each.system in systems]
            if not chosen:
                raise _nameless(f"an identifier of the system {self._wanted!r}")
            return self._only(chosen)
        if study_ids:
            return self._only(study_ids)
        if person.stated or person.identifiers:
            return self._only(self._stand_ins(person))
        if not person.place or person.place.kind != "Patient":
            raise _nameless("identifier.value or Patient/ID")
        if self._has_identifiers or self._references.several_servers:
            lacking = "an identifier" if enrolled else "its ResearchSubject or Patient"
            raise InvalidInput(
                f"Patient/{person.place.id[:64]} is a server's own ID, which cannot stand beside participant IDs or "
                f"another server's. Add {lacking} to the file, or leave this out."
            )
        self._by_server_id = True
        return person.place.id

    def _stand_ins(self, person: Target) -> list[Identifier]:
        """The person's own identifiers, in place of a study ID. If others have study IDs, the system must match."""
        candidates = person.stated or person.identifiers
        if not self._study_systems:
            self._by_patient |= not person.stated
            return candidates
        alike = [each for each in candidates if each.system and each.system in self._study_systems]
        alike = alike or [each for each in person.stated if not each.system]
        if not alike:
            raise InvalidInput(
                f"The subject {candidates[0].value[:60]!r} has no ID from a ResearchSubject, as others have, so this "
                "may be a hospital's number. "
                + mentioning("Add one, or set the option {participant_column} to the IDs' system.")
            )
        return alike

    def _only(self, identifiers: list[Identifier]) -> str:
        values = dict.fromkeys(each.value for each in identifiers)
        systems = dict.fromkeys(each.system for each in identifiers)
        if len(values) > 1 and len(systems) == 1:
            raise InvalidInput(f"The subject has several IDs: {listed(values, 5)}. Keep one.")
        if len(values) > 1:
            message = mentioning("The subject has several identifiers. Set {participant_column} to a system: ")
            raise InvalidInput(message + f"{listed(systems, 5)}.")
        if identifiers[0].system:
            self._used_systems[min(filter(None, systems))] = None
        return identifiers[0].value


def _keys(person: Target) -> list[Key]:
    """What links a person to their ResearchSubjects. A Patient's identifier with no system could be any number."""
    keys: list[Key] = [*person.stated, *(each for each in person.identifiers if each.system)]
    return [*keys, person.place] if person.place else keys


def _nameless(needed: str) -> InvalidInput:
    return InvalidInput(f"The subject does not name a participant. It needs {needed}.")
