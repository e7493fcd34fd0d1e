"""REDCap connections and their outbox."""
