"""The columns that stratum factors and covariates get in an export, which must not clash with its own."""

import re

from iabtrial.domain.design.spec import Design
from iabtrial.text import fold

OWN_COLUMNS = (
    "sequence",
    "participant_id",
    "site",
    "assigned",
    "received",
    "outcome",
    "status",
    "assigned_at",
    "first_look",
    "look_notes",
    "baseline_corrections",
    "as_randomised",
)
KIT_COLUMNS = ("first_kit", "kit_taken")
"""Only a double-blind trial's exports have these."""


def column_key(name: str) -> str:
    """A heading without case, spaces or punctuation, which programs that read an export drop or change."""
    folded = fold(name)
    return "".join(filter(str.isalnum, folded)) or folded


def clash(name: str, design: Design) -> str | None:
    """The export's own column that this name would be read as."""
    if re.match(r"p[_ .].", name, re.IGNORECASE):
        return "p_<arm>"
    for own in (*OWN_COLUMNS, *design.outcome_kind.columns):
        if column_key(own) == column_key(name):
            return own
    return None


def baseline_columns(design: Design) -> dict[str, str]:
    """The column of each factor and then each covariate. It is their own name, unless an older design's clashes."""
    names = [*design.factors, *design.covariate_specs]
    taken = set(map(column_key, names))
    columns = {}
    for name in names:
        column = name
        if clash(name, design):
            while column_key(column) in taken:
                column = f"stratum_{column}"
            taken.add(column_key(column))
        columns[name] = column
    return columns
