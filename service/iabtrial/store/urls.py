"""Reads a database's URL as PostgreSQL's own tools write it. No message here quotes it, since it holds a password."""

import re

import sqlalchemy as sa

from iabtrial.errors import InvalidInput

POSTGRES = ("postgres", "postgresql")

# The password runs on to the last @ before the hosts, so it may hold one itself.
_PARTS = re.compile(
    r"(?P<scheme>postgres(ql)?(\+\w+)?)://((?P<user>[^:/]*)(:(?P<password>.*?))?@)?(?P<hosts>[^@/?]*)(?P<rest>[/?].*)?"
)
_HOST = re.compile(r"(\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:]+))(:(?P<port>\d+))?")
_TEXT_OPTION = re.compile(r"[?&](user|password|passfile|host|application_name|options|ssl\w+)=[^&]*")


def unusable() -> InvalidInput:
    return InvalidInput(
        "The database URL must look like sqlite:///path/to/file.db or postgresql://user:password@host/name."
    )


def read_url(text: str) -> sa.URL:
    parts = _PARTS.fullmatch(text)
    try:
        return _postgres_url(parts) if parts else sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise unusable() from None


def _postgres_url(parts: re.Match[str]) -> sa.URL:
    rest = parts["rest"] or ""
    if "@" in _TEXT_OPTION.sub("", rest):
        raise InvalidInput("It is unclear where the database URL's password ends. Write each @ within a part as %40.")
    login = parts["user"] or ""
    if parts["password"] is not None:
        login += ":" + parts["password"].replace("@", "%40")
    start = f"{parts['scheme']}://"
    if login:
        start += f"{login}@"
    if "," not in parts["hosts"]:
        return sa.make_url(start + parts["hosts"] + rest)
    url = sa.make_url(start + rest)
    # Without this, a standby that comes first in the list would be taken, and refuse every write.
    options = {"target_session_attrs": "read-write", **url.query}
    return url.set(query=options | _host_options(parts["hosts"]))


def _host_options(hosts: str) -> dict[str, str]:
    names, ports = [], []
    for text in hosts.split(","):
        host = _HOST.fullmatch(text)
        if host is None:
            raise unusable()
        names.append(host["ipv6"] or host["name"])
        ports.append(host["port"] or "5432")
    return {"host": ",".join(names), "port": ",".join(ports)}
