"""`iabtrial invite`."""

from typing import Annotated

import typer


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
    from contextlib import closing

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
