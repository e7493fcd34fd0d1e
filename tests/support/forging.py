"""Rewriting a ledger with its hashes made good, as somebody with full access to a database or an archive could."""

import json
import zipfile

from iabtrial.store.ledger import GENESIS, entry_hash
from iabtrial.store.tables.trials import ledger, trials
from iabtrial.text import canonical
from iabtrial.verification.verify import verify_rows


def forgeries(data):
    """Every way to add, change or drop one field of an entry's data, at any depth.

    Each is (how, field, forged data), where `how` is "added", "changed" or "dropped", and `field` is like "after.arm".
    """
    yield "added", "extra", data | {"extra": 1}
    for name, value in data.items():
        yield "dropped", name, {other: data[other] for other in data if other != name}
        if isinstance(value, dict):
            for how, field, forged in forgeries(value):
                yield how, f"{name}.{field}", data | {name: forged}
        else:
            yield "changed", name, data | {name: another(value)}


def another(value):
    """A different value, of the same type where that can be told."""
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return value + 1
    if isinstance(value, str):
        return value + "0"
    if isinstance(value, dict):
        return {}
    if isinstance(value, list) and value:
        return [another(value[0]), *value[1:]]
    if isinstance(value, list):
        return ["forged"]
    return "forged"


def rehash(entries):
    """Number a chain's entries and redo their hashes, in place. Gives the columns that a trial's row then needs."""
    previous = GENESIS
    for position, entry in enumerate(entries, start=1):
        entry["position"] = position
        entry["hash"] = entry_hash(previous, entry)
        previous = entry["hash"]
    return {"ledger_length": len(entries), "ledger_head": previous}


def rewritten(entries, position, data, **columns):
    """A copy of a chain in which one entry has other data or columns. The position after the last adds an entry."""
    entries = [dict(entry) for entry in entries]
    if position == len(entries) + 1:
        entries.append(dict(entries[-1]))
    entries[position - 1].update(columns, data=canonical(data))
    return entries


def archive_tables(archive):
    """The rows of each table in an archive, which is a path or an open file."""
    tables = {}
    with zipfile.ZipFile(archive) as opened:
        for name in opened.namelist():
            if name.endswith(".jsonl"):
                tables[name.removesuffix(".jsonl")] = [json.loads(line) for line in opened.read(name).splitlines()]
    return tables


def forged_tables(tables, position, data, **columns):
    """A copy of an archive's tables with one entry rewritten or added, the chain rehashed and the head fixed."""
    copy = {name: [dict(row) for row in rows] for name, rows in tables.items()}
    copy["ledger"] = rewritten(tables["ledger"], position, data, **columns)
    copy["trials"][0].update(rehash(copy["ledger"]))
    return copy


def verify_tables(tables, head=None):
    return verify_rows(lambda name: iter(tables[name]), head)


def read_chain(database, chain):
    query = ledger.select().where(ledger.c.chain == chain).order_by(ledger.c.position)
    with database.read() as connection:
        return [dict(row) for row in connection.execute(query).mappings()]


def write_chain(database, chain, entries):
    """Put these entries in place of a chain, rehashed, and fix the head. It drops the ledger's triggers for good."""
    entries = [dict(entry) for entry in entries]
    end = rehash(entries)
    with database.write() as connection:
        if database.path:
            triggers = connection.exec_driver_sql("SELECT name FROM sqlite_master WHERE type = 'trigger'")
            for name in triggers.scalars().all():
                connection.exec_driver_sql(f"DROP TRIGGER {name}")
        else:
            connection.exec_driver_sql("ALTER TABLE ledger DISABLE TRIGGER USER")
        connection.execute(ledger.delete().where(ledger.c.chain == chain))
        if entries:
            connection.execute(ledger.insert(), entries)
        connection.execute(trials.update().where(trials.c.id == chain).values(end))
