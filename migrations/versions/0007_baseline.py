"""Each participant's covariates and eligibility, what was corrected of their baseline, and the key of near twins."""

import re
import unicodedata

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_CYRILLIC = str.maketrans("авекмнорстухѕіјԁԛԝүһӏз", "abekmhopctyxsijdqwyhl3")
_GREEK = str.maketrans("αβεζηικμνορτυχ", "abezhikmnoptyx")
_AS_DIGITS = str.maketrans("oil", "011")


def upgrade() -> None:
    op.add_column("assignments", sa.Column("covariates", sa.Text, nullable=False, server_default="{}"))
    op.add_column("assignments", sa.Column("eligibility", sa.Text, nullable=False, server_default="{}"))
    op.add_column("assignments", sa.Column("superseded", sa.Text, nullable=False, server_default="[]"))
    key = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
    op.add_column("assignments", sa.Column("twin_key", key, nullable=False, server_default=""))
    _fill_twin_keys(op.get_bind())
    op.create_index("ix_assignments_twin", "assignments", ["trial_id", "twin_key"])
    op.add_column("trials", sa.Column("corrected_ids", sa.Integer, nullable=False, server_default="0"))
    op.create_table(
        "former_ids",
        sa.Column("trial_id", key, sa.ForeignKey("trials.id"), primary_key=True),
        sa.Column("lookalike_key", key, primary_key=True),
        sa.Column("sequence", sa.BigInteger, primary_key=True),
    )


def _fill_twin_keys(connection: sa.Connection) -> None:
    table = sa.table("assignments", *map(sa.column, ("trial_id", "sequence", "lookalike_key", "twin_key")))
    query = sa.select(table.c.trial_id, table.c.sequence, table.c.lookalike_key)
    rows = []
    for trial, number, lookalike_key in connection.execute(query):
        rows.append({"trial": trial, "number": number, "twin_key": _twin_key(lookalike_key)})
    if rows:
        one = sa.and_(table.c.trial_id == sa.bindparam("trial"), table.c.sequence == sa.bindparam("number"))
        connection.execute(table.update().where(one), rows)


def _twin_key(lookalike_key: str) -> str:
    """The ID without accents, punctuation or zeros, and with one spelling of characters that are easily confused."""
    letters = unicodedata.normalize("NFD", lookalike_key)
    unaccented = "".join(each for each in letters if not unicodedata.combining(each))
    latin = unaccented.translate(_CYRILLIC).translate(_GREEK)
    unpunctuated = "".join(re.findall(r"\d+|[^\W\d_]+", latin))
    return unpunctuated.translate(_AS_DIGITS).replace("0", "")
