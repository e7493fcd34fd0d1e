"""Simulated `populations`, the `engine` that runs trials on them, design studies, and rehearsals over HTTP."""
