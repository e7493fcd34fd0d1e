"""Use cases and their rules, shared by the API, the console and the command line."""
