"""From a trial's data to its analysis document. The modules give figures and codes, and `sentences` words them."""
