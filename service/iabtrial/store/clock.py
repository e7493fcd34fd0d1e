"""Moments before and after now, as they are stored."""

from datetime import UTC, datetime, timedelta

from iabtrial.store.tables.base import timestamp


def ago(span: timedelta) -> str:
    return timestamp(datetime.now(UTC) - span)


def from_now(span: timedelta) -> str:
    return timestamp(datetime.now(UTC) + span)
