"""Simulates R trials side by side, through the allocation and analysis code that the service runs.

A `scenario` is a design on a population, and `arrivals` are its participants. Without a group-sequential design,
`one_by_one` assigns them and `open_ended` follows the trials. With one, `group_sequential` takes each analysis when
the `calendar` of reports makes it due, from the `estimates` then, and `stages` assigns people between analyses.
`measures` scores either against the truth, and `batches` shares the replicates among workers.
"""
