"""Seeded mutation of valid files, in their bytes and in their structure. The parsers are in `fuzz_targets.py`."""

import copy
import io
import json
import random
import traceback
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from xml.etree import ElementTree

from iabtrial.errors import InvalidInput
from tests.support.forging import rehash

MAX_REFUSAL = 50_000
"""Characters in a refusal's message and details."""

PIECES = [
    *(b"", b"\0", b"\xff", b"\xef\xbb\xbf", b"\xff\xfe", b"\xed\xa0\x80", b"\r", b"\n", b"\t", b" "),
    *(b'"', b"'", b",", b";", b":", b"[", b"]", b"{", b"}", b"<", b">", b"&", b"&#0;", b"<!--", b"\\", b"\\ud800"),
    *(b"null", b"-", b"1e999", b"9" * 5000, "²".encode(), "٣".encode()),
]
TEXTS = [
    *("", " ", "0", "-1", "1.5", "1,5", "1e999", "NaN", "²", "٣", "9" * 5000, "x" * 70_000, "#", "/", "|", "%", "a\nb"),
    *("0001-01-01T00:00:00+23:59", "9999-12-31T23:59:60Z", "2026-02-30", "2026", "Remove", "http://["),
]
VALUES = [None, True, 0, -1, 1.5, 1e308, 2**63, 10**400, [], {}, [[]], [None], {"": {}}, "\ud800", "\0", *TEXTS]


def in_bytes(data, numbers):
    """Replace, flip, repeat or cut off a few bytes."""
    start = numbers.randrange(len(data) + 1)
    end = start + numbers.choice((0, 1, 1, 2, 5, 30))
    elsewhere = numbers.randrange(len(data) + 1)
    if numbers.random() < 0.05:
        return data[:start]
    choices = (numbers.choice(PIECES), numbers.randbytes(len(data[start:end])), data[elsewhere : elsewhere + 20])
    return data[:start] + numbers.choice(choices) + data[end:]


def in_json(data, numbers):
    """Replace, drop, repeat or wrap one value of a document, or of one of its lines. The result is still JSON."""
    try:
        documents = [json.loads(data)]
    except ValueError:
        documents = [json.loads(line) for line in data.splitlines()]
    if documents:
        _change_json(documents, numbers)
    return "".join(json.dumps(document) + "\n" for document in documents).encode()


def _change_json(root, numbers):
    places = list(_places(root))
    parent, key = numbers.choice(places)
    other_parent, other_key = numbers.choice(places)
    value = parent[key]
    action = numbers.choice(("odd", "odd", "borrow", "drop", "repeat", "wrap"))
    if isinstance(value, str) and value.startswith('{"') and action != "drop":  # As an archive holds its ledger.
        parent[key] = in_json(value.encode(), numbers).decode().strip()
    elif action == "odd":
        parent[key] = numbers.choice(VALUES)
    elif action == "borrow":
        parent[key] = copy.deepcopy(other_parent[other_key])
    elif action == "drop":
        del parent[key]
    elif action == "repeat" and isinstance(parent, list):
        parent.append(value)
    else:
        parent[key] = numbers.choice(([value], [value, value], {"value": value}))


def _places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _places(node[key])


def in_xml(data, numbers):
    """Change an attribute or text, or drop, copy or rename an element. The result is still XML."""
    root = ElementTree.fromstring(data)
    elements = list(root.iter())
    element, other = numbers.choice(elements), numbers.choice(elements)
    action = numbers.choice(("odd", "odd", "borrow", "unset", "text", "drop", "copy", "rename"))
    if action == "odd" and element.attrib:
        element.set(numbers.choice(list(element.attrib)), numbers.choice(TEXTS))
    elif action == "borrow":
        element.attrib.update(other.attrib)
    elif action == "unset" and element.attrib:
        del element.attrib[numbers.choice(list(element.attrib))]
    elif action == "drop" and len(element):
        element.remove(numbers.choice(list(element)))
    elif action == "copy":
        element.append(copy.deepcopy(other))
    elif action == "rename":
        element.tag = other.tag
    else:
        element.text = numbers.choice(TEXTS)
    return ElementTree.tostring(root)


def in_zip(*mutations):
    """A mutation that changes or drops one member of a zip file, and packs the file again."""

    def mutate(data, numbers):
        members = _unzipped(data)
        chosen = numbers.choice(list(members))
        if numbers.random() < 0.05:
            del members[chosen]
        else:
            members[chosen] = numbers.choice(mutations)(members[chosen], numbers)
        return _zipped(members)

    return mutate


def in_ledger(data, numbers):
    """Change, drop, repeat or move an entry of an archive's ledger, and rehash it, so that replay sees it."""
    members = _unzipped(data)
    entries = [json.loads(line) for line in members["ledger.jsonl"].splitlines()]
    kind = numbers.choice(sorted({entry["kind"] for entry in entries}))  # Rare kinds get as many turns as common ones.
    entry = numbers.choice([entry for entry in entries if entry["kind"] == kind])
    action = numbers.choice(("data", "data", "data", "data", "column", "kind", "drop", "repeat", "move"))
    if action == "data":
        entry["data"] = in_json(entry["data"].encode(), numbers).decode().strip()
    elif action == "column":
        entry[numbers.choice(list(entry))] = numbers.choice(VALUES)
    elif action == "kind":
        entry["kind"] = numbers.choice(entries)["kind"]
    if action in ("drop", "move"):
        entries.remove(entry)
    if action in ("repeat", "move"):
        entries.insert(numbers.randrange(len(entries) + 1), dict(entry))
    end = rehash(entries)
    members["ledger.jsonl"] = "".join(json.dumps(each) + "\n" for each in entries)
    members["trials.jsonl"] = json.dumps(json.loads(members["trials.jsonl"]) | end)
    members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]) | {"head": end["ledger_head"]})
    return _zipped(members)


def _unzipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return file.getvalue()


@dataclass(frozen=True)
class Target:
    files: Callable[[], Sequence[bytes]]
    """Makes valid files, each of which `read` accepts."""
    read: Callable[[bytes], object]
    mutations: Sequence[Callable[[bytes, random.Random], bytes]] = (in_bytes,)
    refusals: tuple[type[Exception], ...] = (InvalidInput,)
    share: float = 1
    """How many inputs it gets for each of a quick parser's."""


@dataclass
class Findings:
    counts: Counter = field(default_factory=Counter)
    """Of inputs that were `read`, `refused` or `failed`."""
    failures: dict[str, int] = field(default_factory=dict)
    """Each distinct failure, and the number of the first input that shows it."""


def mutant(target, files, number):
    """The input of this number, which is the same in every run."""
    numbers = random.Random(number)
    data = numbers.choice(target.mutations)(numbers.choice(files), numbers)
    if numbers.random() < 0.3:
        try:
            return numbers.choice(target.mutations)(data, numbers)
        except Exception:  # The first mutation left no structure for the second.
            return in_bytes(data, numbers)
    return data


def fuzz(target, inputs):
    """Read the mutants whose numbers are in `inputs`."""
    files, findings = target.files(), Findings()
    for data in files:
        target.read(data)
    for number in inputs:
        result, failure = _try(target, mutant(target, files, number))
        findings.counts[result] += 1
        if failure:
            findings.failures.setdefault(failure, number)
    return findings


def _try(target, data):
    try:
        target.read(data)
    except target.refusals as error:
        if len(error.message) + len(repr(error.details)) > MAX_REFUSAL:
            return "failed", f"A refusal that is too long: {error.message[:50]!r}"
        return "refused", None
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return "failed", f"{type(error).__name__} at {place.filename}:{place.lineno}"
    return "read", None
