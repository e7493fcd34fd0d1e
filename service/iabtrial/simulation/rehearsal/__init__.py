"""Rehearsals: one simulated trial, run against the real service over HTTP, as its sites would run it."""
