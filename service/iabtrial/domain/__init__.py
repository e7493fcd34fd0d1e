"""A trial and its rules, with no SQL: the design, participants, events and roles."""
