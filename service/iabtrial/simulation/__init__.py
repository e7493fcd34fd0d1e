"""Populations, regrets, design studies and replay over HTTP."""
