"""From a trial's data to its analysis, and the words that go with it."""
