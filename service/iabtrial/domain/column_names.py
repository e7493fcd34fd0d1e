"""The names under which stratum factors and covariates stand beside an export's own columns."""

from iabtrial.domain.design import Design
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


def column_key(name: str) -> str:
    """Programs that read an export drop or change a heading's case, spaces and punctuation."""
    folded = fold(name)
    return "".join(filter(str.isalnum, folded)) or folded


def own_columns(design: Design) -> dict[str, str]:
    """By key."""
    names = [*OWN_COLUMNS, *(f"p_{arm}" for arm in design.arms)]
    return {column_key(name): name for name in names}


def baseline_columns(design: Design) -> dict[str, str]:
    """The column of each factor and then each covariate. It is their own name, unless an older design's clashes."""
    names = [*design.factors, *design.covariate_specs]
    own = own_columns(design)
    taken = {*own, *map(column_key, names)}
    columns = {}
    for name in names:
        column = name
        if column_key(name) in own:
            while column_key(column) in taken:
                column = f"stratum_{column}"
            taken.add(column_key(column))
        columns[name] = column
    return columns
