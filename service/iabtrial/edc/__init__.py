"""Outside formats in, use-case calls out: spreadsheets, REDCap, CDISC ODM and FHIR."""
