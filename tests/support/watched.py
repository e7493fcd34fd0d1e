"""The real service, made to note in a file when each piece of work begins and ends.

What had begun and not ended when it died is the evidence of what a kill interrupted.

python -m tests.support.watched FILE serve
"""

import os
import statistics
import sys
import threading
import time
from collections import Counter, defaultdict
from contextlib import contextmanager

KINDS = ("assignment", "look", "import", "mail")
IMPORTER = "Importer"
"""The name of the token that records outcomes by import, and in no other way."""


class Watch:
    """Reads the notes."""

    def __init__(self, path):
        path.touch()
        self.command = (sys.executable, "-m", __name__, str(path), "serve")
        self._path, self._offset = path, 0
        self._begun, self._since, self._seconds = Counter(), {}, defaultdict(list)

    def begun(self, kind):
        """How many pieces of this kind of work have ever begun."""
        self._read()
        return self._begun[kind]

    def usual_seconds(self, kind):
        return statistics.median(self._seconds[kind] or [0])

    def interrupted(self):
        """The kinds of work that were under way. Ask once after each kill."""
        self._read()
        kinds = {kind for kind, thread in self._since}
        self._since.clear()
        return kinds

    def _read(self):
        with self._path.open("rb") as notes:
            notes.seek(self._offset)
            lines = [line for line in notes if line.endswith(b"\n")]
        for line in lines:
            self._offset += len(line)
            edge, kind, thread, at = line.decode().split()
            if edge == "begin":
                self._begun[kind] += 1
                self._since[kind, thread] = float(at)
            else:
                self._seconds[kind].append(float(at) - self._since.pop((kind, thread)))


class _Notes(threading.local):
    """Writes them. Each thread has its own work."""

    def __init__(self, descriptor):
        self._descriptor, self._under_way = descriptor, set()

    def begin(self, kind):
        if kind not in self._under_way:
            self._under_way.add(kind)
            self._write("begin", kind)

    def end(self, *kinds):
        for kind in self._under_way.intersection(kinds):
            self._under_way.remove(kind)
            self._write("end", kind)

    def _write(self, edge, kind):
        os.write(self._descriptor, f"{edge} {kind} {threading.get_ident()} {time.monotonic()}\n".encode())


def _take_notes(notes):
    """Waiting for a lock does not count. An assignment or import lasts from its first ledger entry to its commit, a
    look from the start of its analysis to its commit, and a letter until it has left the outbox."""
    from iabtrial.mail.sending import OutboxTurn
    from iabtrial.store.database import Database
    from iabtrial.store.ledger import Chain
    from iabtrial.trials import looks

    append, scheduled_analysis, write, settle = (
        Chain.append,
        looks.scheduled_analysis,
        Database.write,
        OutboxTurn._settle,
    )

    def noted_append(chain, actor, actor_id, kind, *more):
        if kind == "assigned":
            notes.begin("assignment")
        if (kind, actor) == ("recorded", IMPORTER):
            notes.begin("import")
        append(chain, actor, actor_id, kind, *more)

    def noted_look(*arguments, **options):
        notes.begin("look")
        return scheduled_analysis(*arguments, **options)

    @contextmanager
    def noted_write(database):
        try:
            with write(database) as connection:
                yield connection
        finally:
            notes.end("assignment", "look", "import")

    def noted_settle(*arguments):
        notes.begin("mail")
        try:
            settle(*arguments)
        finally:
            notes.end("mail")

    Chain.append, looks.scheduled_analysis, Database.write, OutboxTurn._settle = (
        noted_append,
        noted_look,
        noted_write,
        noted_settle,
    )


if __name__ == "__main__":
    from iabtrial.cli import main

    _take_notes(_Notes(os.open(sys.argv.pop(1), os.O_WRONLY | os.O_APPEND)))
    main()
