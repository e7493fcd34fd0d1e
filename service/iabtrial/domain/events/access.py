"""Entries about tokens, people and roles."""

from iabtrial.domain.events.base import Event

EVENTS: tuple[type[Event], ...] = ()
