"""Writing a trial's participants, audit trail or kits as a file."""
