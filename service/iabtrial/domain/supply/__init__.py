"""The kits of a double-blind trial."""
