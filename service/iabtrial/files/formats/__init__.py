"""From a file's bytes to a table: delimited text, Excel, CDISC ODM, FHIR and DataFrames."""
