"""Reading and writing tables, CDISC ODM and FHIR."""
