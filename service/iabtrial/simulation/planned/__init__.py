"""Simulated planned trials.

`enrolment` assigns a `cohort` a stage at a time, `trials` takes the looks between stages, and `measures` scores the
result against the `truth`. `study` sets a plan beside the conventional trial and the null case, and finds its size.
"""
