"""One trial's state, and the rules that need all of it: randomisation, dispensing, amendments, stopping."""
