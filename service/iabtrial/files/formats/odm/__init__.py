"""CDISC ODM 1.3 ClinicalData as a table whose columns are ItemOIDs. Few vendors pass the XSD, so it is lenient.

`document` applies the file's transactions. `table` then finds the study, each subject's ID and the order of their
repeated forms, and makes the rows.
"""
