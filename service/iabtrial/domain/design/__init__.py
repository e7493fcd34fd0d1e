"""A trial's design: its fields, their defaults, and the checks on a new one."""
