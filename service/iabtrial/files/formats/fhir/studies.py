"""Which study a file is read for. One person may be in several, under a different ID in each."""

from collections import defaultdict

from iabtrial.errors import InvalidInput
from iabtrial.files.formats.fhir.bundles import Address, Resource, at_entry
from iabtrial.files.formats.fhir.elements import find, text
from iabtrial.files.formats.fhir.references import References
from iabtrial.files.formats.selection import choose_study

_EXTENSION = "http://hl7.org/fhir/StructureDefinition/workflow-researchStudy"


class Studies:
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
