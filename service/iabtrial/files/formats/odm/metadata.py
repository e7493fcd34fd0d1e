"""What an ODM file's Study elements say about its data: the units of items, and which version builds on which."""

from iabtrial.errors import TooLarge

MAX_DEFINITIONS = 100_000
_MAX_INCLUDES = 20

Version = tuple[str, str]
"""A StudyOID and a MetaDataVersionOID."""


class Metadata:
    def __init__(self) -> None:
        self.studies: set[str] = set()
        self._units: dict[tuple[Version, str], list[str]] = {}
        self._includes: dict[Version, Version] = {}
        self._parents: dict[str, str] = {}
        self._version: Version = ("", "")
        self._item_units: list[str] = []
        self._count = 0

    def add(self, tag: str, parent_tag: str, attributes: dict[str, str]) -> None:
        oid = attributes.get("OID", "")
        if tag == "Study":
            self.studies.add(oid)
            self._version = (oid, "")
        elif tag == "MetaDataVersion":
            self._version = (self._version[0], oid)
        elif tag == "Include":
            study = attributes.get("StudyOID", "")
            self._includes[self._version] = (study, attributes.get("MetaDataVersionOID", ""))
            if study != self._version[0]:
                self._parents[self._version[0]] = study
        elif tag == "ItemDef":
            self._item_units = self._units[self._version, oid] = []
        elif tag == "MeasurementUnitRef" and parent_tag == "ItemDef":  # One in a RangeCheck is the limit's unit.
            self._item_units.append(attributes.get("MeasurementUnitOID", ""))
        else:
            return
        self._count += 1
        if self._count > MAX_DEFINITIONS:
            raise TooLarge(f"The ODM file has more than {MAX_DEFINITIONS:,} definitions. Export fewer forms.")

    def units(self, version: Version, oid: str) -> list[str]:
        """The units that an item may have. If there is one, it is that of every value that names none."""
        for _ in range(_MAX_INCLUDES):
            if (version, oid) in self._units or version not in self._includes:
                break
            version = self._includes[version]
        return self._units.get((version, oid), [])

    def parent(self, study: str) -> str:
        """The study whose definitions this one includes, as a site does in OpenClinica. Else the study itself."""
        return self._parents.get(study, study)
