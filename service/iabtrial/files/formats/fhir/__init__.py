"""HL7 FHIR resources as a table: Observations give outcomes, and ResearchSubjects give the treatment received.

`bundles` lists the resources, `versions` keeps the latest state of each, `subjects` says whose it is, and only
then does `observations` read a value. `table` takes these steps in turn.
"""
