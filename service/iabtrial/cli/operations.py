"""The operator's commands, which act on the service's own database: `serve`, `invite` and `backup`."""

import sqlite3
import threading
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from iabtrial.errors import InvalidInput

STARTUP_PATIENCE = 30
"""Seconds to wait for a database that is starting."""


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8000,
    workers: Annotated[int, typer.Option(min=1, max=64, help="Processes that answer requests.")] = 1,
    demo: Annotated[bool, typer.Option("--demo", help="Replay a simulated trial, then keep serving.")] = False,
) -> None:
    """Run the service on IABTRIAL_DATABASE_URL, which defaults to iabtrial.db here. Migrates it first."""
    from iabtrial.cli import hosting
    from iabtrial.cli.demo import run_demo
    from iabtrial.identity.tokens import ensure_admin
    from iabtrial.settings import load_settings
    from iabtrial.store.migrate import open_database
    from iabtrial.tls import certificates

    settings = load_settings()
    proxies = hosting.trusted_proxies(settings)
    if settings.ca_file:
        certificates(settings.ca_file)  # A bad file is reported now, and not at the first call.
    database = open_database(settings.database_url.get_secret_value(), patience=STARTUP_PATIENCE)
    listener, url = hosting.listen(host, port)
    configured = settings.admin_token.get_secret_value().strip() if settings.admin_token else None
    made = ensure_admin(database, configured or None)
    if made:
        print(f"Admin token, shown only this once: {made}")
    print(f"Serving at {url}", flush=True)
    if demo:
        threading.Thread(target=run_demo, args=(database, url, made or configured), daemon=True).start()
    else:
        database.close()
    hosting.run(listener, workers, "warning" if demo else settings.log_level, proxies)


def invite(
    username: Annotated[str, typer.Argument(metavar="USERNAME", help="To sign in with, such as an email address.")],
    name: Annotated[str, typer.Option(help="The person's full name, which the audit trail shows.")],
    role: Annotated[str, typer.Option(help="admin, manager, monitor, coordinator or pharmacist.")] = "admin",
    trial_id: Annotated[str | None, typer.Option(metavar="ID", help="The trial of anyone but an admin.")] = None,
    site: Annotated[str | None, typer.Option(help="Add this site for a coordinator or pharmacist.")] = None,
    url: Annotated[
        str, typer.Option(envvar="IABTRIAL_PUBLIC_URL", help="Where people reach the service.")
    ] = "http://127.0.0.1:8000",
    email: Annotated[str | None, typer.Option(help="Their address, for single sign-on.")] = None,
    reset_second_factor: Annotated[bool, typer.Option(help="For someone who has lost theirs.")] = False,
) -> None:
    """Print a one-time link to the console, using only the database. Run it again to replace a lost password."""
    from iabtrial.domain.roles import Actor
    from iabtrial.identity import links, people
    from iabtrial.messages.access import Invitation
    from iabtrial.settings import load_settings
    from iabtrial.store.migrate import open_database
    from iabtrial.values import parse

    given = {"username": username, "name": name, "role": role, "trial_id": trial_id, "site": site, "email": email}
    invitation = parse(Invitation, given)
    operator = Actor("operator", "iabtrial invite", "admin")
    with closing(open_database(load_settings().database_url.get_secret_value(), create=False)) as database:
        person = people.invite_with_link(database, operator, invitation, url)
        if reset_second_factor:
            people.reset_factor(database, operator, person.id)
    if person.replaced is not None:
        print(f"This replaces their role as {people.describe(person.replaced.role, person.replaced.sites)}.")
    if person.reclaimed:
        print("A manager had held this account's link, so its password, email address and second factor are ended.")
    print(f"Give this link to {name} alone. It sets their password once, within {links.LINK_LIFETIME.days} days.")
    print(person.link)


def backup(file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that does not exist yet.")]) -> None:
    """Copy a SQLite database, safely while the service runs. For PostgreSQL, use pg_dump."""
    from iabtrial.settings import load_settings
    from iabtrial.store.database import Database

    path = Database(load_settings().database_url.get_secret_value()).path
    if path is None:
        raise InvalidInput("This command copies SQLite databases. Back up PostgreSQL with pg_dump.")
    if not path.is_file():
        raise InvalidInput(f"There is no database at {path}. Set IABTRIAL_DATABASE_URL.")
    file.touch(mode=0o600, exist_ok=False)
    try:
        with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(file)) as copy:
            source.backup(copy)
    except sqlite3.Error as error:
        file.unlink()
        raise InvalidInput(f"Cannot copy {path}: {error}.") from None
    print(f"Copied {path} to {file}. It holds trial secrets, so guard it as you do the database.")
