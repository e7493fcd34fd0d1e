"""Simulated trials with a time to an event.

A `population` has event times, a calendar and loss to follow-up. `trials` takes a plan's looks as the reports come in.
"""
