"""Loading a kit list from a file."""

from collections.abc import Sequence

from iabtrial.domain.roles import Actor, Permission
from iabtrial.domain.supply.kit_lists import MAX_KITS
from iabtrial.errors import InvalidInput, TooLarge
from iabtrial.files.formats.reader import read_table
from iabtrial.files.tables.cells import unescape
from iabtrial.files.tables.columns import Columns, MissingColumn
from iabtrial.files.tables.decoding import NAME_THE_ENCODING, UNDECODED
from iabtrial.files.tables.mapping import FieldMapping, listed, name_key
from iabtrial.messages.kits import LoadedKits, NewKit
from iabtrial.store.database import Database
from iabtrial.trials.kits import BadRow, load_rows
from iabtrial.values import Input, Name, parse

KIT_HEADINGS = {
    "code": ("code", "kit", "kit_code", "kit_id", "kit_number", "kit_no", "pack", "pack_id", "pack_number"),
    "arm": ("arm", "treatment", "treatment_arm", "kit_type"),
    "site": ("site", "centre", "center", "site_name"),
    "expires": ("expires", "expiry", "expiry_date", "expiration", "expiration_date", "use_by"),
    "status": ("status",),
}
"""Each column of a kit list, with the headings that it may have."""
_ROLES = {name_key(name): role for role, names in KIT_HEADINGS.items() for name in names}


class KitFileOptions(Input):
    encoding: Name | None = None
    sheet: Name | None = None


class _KitColumns(Columns):
    def may_use(self, name: str) -> bool:
        return name_key(name) in _ROLES

    def locate(self, header: Sequence[str]) -> dict[str, int]:
        positions: dict[str, int] = {}
        for index, name in enumerate(header):
            role = _ROLES.get(name_key(name))
            if role is not None and positions.setdefault(role, index) != index:
                raise InvalidInput(f"Both {header[positions[role]][:60]!r} and {name[:60]!r} could be the {role}.")
        for role in ("code", "arm"):
            if role not in positions:
                raise MissingColumn(f"There is no column {role!r}. Found: {listed(header)}.", None, len(positions))
        return positions

    def remarks(self, header: Sequence[str]) -> list[str]:
        if "expires" in self.locate(header):
            return []
        return ["The file has no column 'expires', so these kits never expire."]


def load_kit_file(database: Database, actor: Actor, trial_id: str, data: bytes, options: KitFileOptions) -> LoadedKits:
    """Load kits from the columns code, arm, site and expires. If any row is bad, it is named and nothing is saved."""
    actor.require(Permission.SUPPLY, trial_id)
    notes: list[str] = []
    table = read_table(data, _KitColumns(FieldMapping(**dict(options))), notes.append)
    if len(table.lines) > MAX_KITS:
        raise TooLarge(f"The file has more than {MAX_KITS:,} kits. Split it.")
    rows = []
    unreadable = [BadRow(problem.line, problem.message) for problem in table.problems]
    for line, cells in map(table.row, range(len(table.lines))):
        try:
            if cells:
                rows.append((line, _kit(cells)))
        except InvalidInput as error:
            unreadable.append(BadRow(line, error.message))
    if not rows and not unreadable:
        raise InvalidInput("The file has no kits. It needs a row for each, with the columns code, arm and site.")
    loaded = load_rows(database, actor, trial_id, rows, table.unit, unreadable)
    undated = sum(kit.expires is None for _, kit in rows)
    if undated and "expires" in table.roles:
        notes.append(f"{undated:,} kit(s) have a blank expiry, so they never expire.")
    return loaded.model_copy(update={"warnings": [*loaded.warnings, *notes]})


def _kit(cells: dict[str, str]) -> NewKit:
    values = {role: unescape(str(text)) for role, text in cells.items()}
    if any(UNDECODED.search(text) for text in values.values()):
        raise InvalidInput("Some letters cannot be read. " + NAME_THE_ENCODING)
    status = values.pop("status", "in_stock")
    if name_key(status) not in ("instock", "available"):
        raise InvalidInput(f"Its status is {status[:60]!r}. List only kits that can be dispensed.")
    for role in ("code", "arm"):
        if role not in values:
            raise InvalidInput(f"The {role} is blank.")
    return parse(NewKit, values)
