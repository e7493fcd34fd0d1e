"""Adaptive allocation for clinical trials in which people do not always take what they are assigned."""

__version__ = "1.1.0"
