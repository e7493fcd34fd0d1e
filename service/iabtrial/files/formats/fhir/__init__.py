"""HL7 FHIR resources as a table: Observations give outcomes, and ResearchSubjects give the treatment received.

`bundles` lists the resources, `versions` keeps the latest state of each, `subjects` says whose it is, and only
then does `observations` read a value. `table` takes these steps in turn.
"""

from iabtrial.files.formats.fhir.elements import resources_from_xml
from iabtrial.files.formats.fhir.table import ANY_VALUE, read_fhir
from iabtrial.files.formats.fhir.versions import is_later_version

__all__ = ["ANY_VALUE", "is_later_version", "read_fhir", "resources_from_xml"]
