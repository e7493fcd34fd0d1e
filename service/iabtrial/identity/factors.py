"""The second factor: codes from an authenticator app (TOTP, RFC 6238), and recovery codes. Each works once."""

import hmac
import json
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import pyotp
import sqlalchemy as sa
from pydantic import SecretStr

from iabtrial.domain.access.holders import Person
from iabtrial.domain.access.state import RECOVERY_CODES
from iabtrial.domain.events import access as events
from iabtrial.errors import Conflict, Forbidden, InvalidInput, TooManyAttempts
from iabtrial.identity.attempts import count_attempt, forget_attempts
from iabtrial.identity.sessions import Session, account_of, update_session
from iabtrial.identity.tokens import new_secret, secret_hash
from iabtrial.identity.transaction import Account, factor_required_of_all, known_person
from iabtrial.store import vault
from iabtrial.store.database import Database
from iabtrial.store.tables.people import people, sessions
from iabtrial.text import canonical, fold

STEP_SECONDS = 30
_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"
"""The letters of recovery codes, none easily misread. Sixteen hold 79 bits, so a fast hash is enough."""


class OfferedKey(NamedTuple):
    """What the person gives to their app."""

    key: str
    uri: str


def own_person(database: Database, session: Session) -> Person:
    with database.read() as connection:
        return known_person(connection, session.person_id)


def required_of_all(database: Database) -> bool:
    with database.read() as connection:
        return factor_required_of_all(connection)


def offer_key(database: Database, session: Session, secret_key: SecretStr | None) -> OfferedKey:
    """Offer a key for the person's app. It is kept until adopted, so that a mistyped code needs no second scan."""
    _require_may_change(session)
    with account_of(database, session) as account:
        stored = _offered_key(account, session)
        if stored is None:
            stored = _sealed(secret_key, pyotp.random_base32(), account.id)
            update_session(account.connection, session.hash, offered_factor=stored)
    key = _unsealed(secret_key, stored, session.person_id)
    return OfferedKey(key, pyotp.TOTP(key).provisioning_uri(session.username, issuer_name="iabtrial"))


def adopt_key(database: Database, session: Session, code: str, secret_key: SecretStr | None) -> list[str]:
    """Turn on the offered key, and end the person's other sessions. Gives the recovery codes, this once."""
    _require_may_change(session)
    with account_of(database, session) as account:
        stored = _offered_key(account, session)
        step = None if stored is None else _step_of(_unsealed(secret_key, stored, account.id), _normalised(code))
        if stored is None or step is None:
            raise InvalidInput("That is not the code that the app shows for this key. Try the next one.", field="code")
        codes = [_new_recovery_code() for _ in range(RECOVERY_CODES)]
        hashes = canonical([secret_hash(_normalised(each)) for each in codes])
        account.transaction.apply(events.FactorSet(**account.names()), factor_secret=stored, recovery_hashes=hashes)
        _use_step(account, step)
        forget_attempts(account.connection, _attempts_key(session))
        others = sessions.delete().where(sessions.c.person_id == account.id, sessions.c.hash != session.hash)
        account.connection.execute(others)
        update_session(account.connection, session.hash, offered_factor=None)
        return codes


def remove(database: Database, session: Session) -> None:
    _require_may_change(session)
    with account_of(database, session) as account:
        person = account.person()
        if person.factor_required or factor_required_of_all(account.connection):
            raise Conflict("Your admin requires a second factor, so you can replace it but not turn it off.")
        if person.has_factor:
            account.transaction.apply(events.FactorRemoved(**account.names()))


def finish_sign_in(
    database: Database, session: Session, code: str, client_ip: str, secret_key: SecretStr | None
) -> str:
    """Accept the code that a session owes, and give it a new secret in place of the one from before the code."""
    with authenticated(database, session, code, client_ip, secret_key) as account:
        secret = new_secret()
        update_session(account.connection, session.hash, hash=secret_hash(secret), awaits_code=False)
        return secret


@contextmanager
def authenticated(
    database: Database, session: Session, code: str, client_ip: str, secret_key: SecretStr | None
) -> Iterator[Account]:
    """The account, if the code is right and unused. The service's lock stops two replicas accepting one code."""
    try:
        count_attempt(database, _attempts_key(session), client_ip)
    except TooManyAttempts as error:
        raise TooManyAttempts("Too many wrong codes. Try again in 15 minutes.", **error.details) from None
    with account_of(database, session) as account:
        if not account.person().has_factor:
            raise Conflict("You have no second factor.")
        if _use_code(account, _normalised(code), secret_key):
            forget_attempts(account.connection, _attempts_key(session))
            yield account
            return
        account.transaction.apply(events.CodeRefused(**account.names()))
    raise InvalidInput("That code is wrong, or has been used. Wait for the app's next one.", field="code")


def _use_code(account: Account, code: str, secret_key: SecretStr | None) -> bool:
    row = account.connection.execute(people.select().where(people.c.id == account.id)).one()
    unused = json.loads(row.recovery_hashes)
    if secret_hash(code) in unused:
        unused.remove(secret_hash(code))
        account.transaction.apply(events.RecoveryCodeUsed(**account.names()), recovery_hashes=canonical(unused))
        return True
    step = _step_of(_unsealed(secret_key, row.factor_secret, account.id), code)
    if step is None or step <= (row.factor_step or 0):
        return False
    # A key from before IABTRIAL_SECRET_KEY was set is sealed now.
    stored = _sealed(secret_key, row.factor_secret, account.id)
    account.transaction.apply(events.CodeAccepted(**account.names()), factor_secret=stored)
    _use_step(account, step)
    return True


def _step_of(key: str, code: str) -> int | None:
    """The time step that has this code. A phone's clock may be one step out, either way."""
    now = int(time.time()) // STEP_SECONDS
    for step in (now + 1, now, now - 1):
        if hmac.compare_digest(pyotp.HOTP(key).at(step).encode(), code.encode(errors="replace")):
            return step
    return None


def _use_step(account: Account, step: int) -> None:
    account.connection.execute(people.update().where(people.c.id == account.id).values(factor_step=step))


def _offered_key(account: Account, session: Session) -> str | None:
    query = sa.select(sessions.c.offered_factor).where(sessions.c.hash == session.hash)
    key: str | None = account.connection.scalar(query)
    return key


def _require_may_change(session: Session) -> None:
    if session.began == "demo":
        raise Forbidden("A visitor to the demo cannot change how this account signs in.")
    if not (session.is_reauthenticated or session.owes == "factor"):
        raise Forbidden("Sign in again before you change your second factor.")


def _attempts_key(session: Session) -> str:
    """The key under which wrong codes are counted. It is no username, or a right password would clear the count."""
    return f"code\n{session.person_id}"


def _new_recovery_code() -> str:
    groups = ["".join(secrets.choice(_LETTERS) for _ in range(4)) for _ in range(4)]
    return "-".join(groups)


def _normalised(code: str) -> str:
    return "".join(fold(code).replace("-", " ").split())


def _sealed(secret_key: SecretStr | None, key: str, person_id: str) -> str:
    """The key as it is stored: encrypted if the service has a secret key. `key` may be encrypted already."""
    if secret_key is None or vault.is_sealed(key):
        return key
    return vault.seal(vault.require_key(secret_key, "second factors"), SecretStr(key), _vault_context(person_id))


def _unsealed(secret_key: SecretStr | None, stored: str, person_id: str) -> str:
    if not vault.is_sealed(stored):
        return stored
    key = None if secret_key is None else vault.unseal(secret_key, stored, _vault_context(person_id))
    if key is None:
        raise Conflict(
            "The service cannot check your app's codes: IABTRIAL_SECRET_KEY is not the key that yours was saved with. "
            "Use a recovery code, and tell your admin."
        )
    return key.get_secret_value()


def _vault_context(person_id: str) -> list[str]:
    return ["second factor", person_id]
