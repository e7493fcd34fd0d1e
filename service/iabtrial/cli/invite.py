"""`iabtrial invite`."""

from typing import Annotated

import typer


def invite(
    username: Annotated[str, typer.Argument(metavar="USERNAME", help="To sign in with, such as an email address.")],
    name: Annotated[str, typer.Option(help="The person's full name, which the audit trail shows.")],
    role: Annotated[str, typer.Option(help="admin, monitor or coordinator.")] = "admin",
    trial_id: Annotated[str | None, typer.Option(metavar="ID", help="The trial of a monitor or coordinator.")] = None,
    site: Annotated[str | None, typer.Option(help="Limit a coordinator to one site.")] = None,
    url: Annotated[
        str, typer.Option(envvar="IABTRIAL_PUBLIC_URL", help="Where people reach the service.")
    ] = "http://127.0.0.1:8000",
) -> None:
    """Print a one-time link to the console, using only the database. Run it again to replace a lost password."""
    from contextlib import closing

    from iabtrial.domain.roles import Actor
    from iabtrial.domain.values import parse
    from iabtrial.identity import links, people
    from iabtrial.settings import load_settings
    from iabtrial.store.migrate import open_database

    given = {"username": username, "name": name, "role": role, "trial_id": trial_id, "site": site}
    invitation = parse(people.Invitation, given)
    operator = Actor("operator", "iabtrial invite", "admin")
    with closing(open_database(load_settings().database_url.get_secret_value(), create=False)) as database:
        link = people.invite_with_link(database, operator, invitation, url)
    print(f"Give this link to {name} alone. It sets their password once, within {links.LINK_LIFETIME.days} days.")
    print(link)
