"""From a table's rows to each participant's values, and to a whole trial's data."""
