"""REDCap, both ways.

Triggers, polls and ledger entries only mark records as due (`queue`). One replica at a time (`sync`) reads the due
records afresh, makes the trial agree with them (`reconcile`) and writes the arms that are owed (`batch`). Every step
can be repeated, so a crash at any point costs only time.
"""
