"""Who has access, and what each ledger entry does to that. The service and replay both call `Access.apply`."""

from dataclasses import dataclass, field, replace

from iabtrial.domain.access.holders import HeldRole, Person, Token, is_managed
from iabtrial.domain.events import access as events
from iabtrial.domain.events.base import require_same
from iabtrial.domain.roles import SITE_ROLES
from iabtrial.errors import VerificationFailed

RECOVERY_CODES = 10


@dataclass
class Access:
    """Tokens, people and roles. A replay holds them all, and the service only the one that it is changing."""

    tokens: dict[str, Token] = field(default_factory=dict)
    people: dict[str, Person] = field(default_factory=dict)
    roles: dict[tuple[str, str], HeldRole] = field(default_factory=dict)
    """By person and trial."""
    factor_required_of_all: bool = False

    def apply(self, event: events.AccessEvent, at: str) -> None:
        """Raises VerificationFailed for an event that cannot follow from what came before."""
        match event:
            case events.TokenIssued():
                self._issue_token(event, at)
            case events.TokenRevoked():
                self._revoke_token(event, at)
            case events.EveryoneEvent():
                required = isinstance(event, events.FactorRequiredOfAll)
                _require(required != self.factor_required_of_all, "it changes nothing")
                self.factor_required_of_all = required
            case events.PersonInvited():
                _require(event.id not in self.people, "the person was invited before")
                self.people[event.id] = Person(event.id, event.name, event.username, created_at=at)
            case events.RoleEvent():
                self._change_role(event)
            case events.AccountEntrusted():
                self._entrust(event)
            case events.PersonEvent():
                self.people[event.id] = _person_after(self._person(event), event, at)
            case _:
                raise VerificationFailed("no rule says what it does to access")

    def change_trial_role(self, event: events.RoleEvent, trial_id: str) -> None:
        """The part of `apply` that a trial's own chain can replay, since it has roles but no invitations."""
        _require_scope(event)
        key = (event.id, trial_id)
        named = HeldRole(event.id, trial_id, event.role, event.site)
        if isinstance(event, events.RoleGranted):
            _require(self.roles.get(key) != named, "the person already has that role")
            self.roles[key] = named
        else:
            held = self.roles.get(key)
            if held is None or held.role != event.role:
                raise VerificationFailed("the person does not have that role")
            if isinstance(event, events.RoleRemoved):
                _require(held.site == event.site, "the person does not have that role")
                del self.roles[key]
            elif isinstance(event, events.CodeBreakGranted):
                _require(held.site == event.site, "the person does not have that role")
                _require(held.role in SITE_ROLES and not held.code_break, "the role has that right, or cannot have it")
                self.roles[key] = replace(held, code_break=True)
            else:
                self.roles[key] = _with_site_changed(held, event)

    def _entrust(self, event: events.AccountEntrusted) -> None:
        person = self._person(event)
        _require(person.entrusted_to is None, "the account was entrusted before")
        _require((person.id, event.trial_id) in self.roles, "the person has no role in that trial")
        held = [each for each in self.roles.values() if each.person_id == person.id]
        managed = all(is_managed(each.role, each.trial_id, event.trial_id, each.code_break) for each in held)
        _require(managed and not person.admin, "the person has a role that a manager may not give")
        self.people[event.id] = replace(person, entrusted_to=event.trial_id)

    def _issue_token(self, event: events.TokenIssued, at: str) -> None:
        _require(event.id not in self.tokens, "the token was issued before")
        _require_scope(event)
        _require(not event.code_break or event.role in SITE_ROLES, "the role cannot be given the code-break")
        token = Token(event.id, event.name, event.role, event.trial_id, event.site, created_at=at)
        self.tokens[event.id] = replace(token, code_break=bool(event.code_break))

    def _revoke_token(self, event: events.TokenRevoked, at: str) -> None:
        _require(event.id in self.tokens, f"no earlier entry issues the token {event.id!r}")
        token = self.tokens[event.id]
        require_same("name", event.name, token.name)
        _require(token.revoked_at is None, "the token was revoked before")
        self.tokens[event.id] = replace(token, revoked_at=at)

    def _person(self, event: events.PersonEvent) -> Person:
        _require(event.id in self.people, f"no earlier entry invites the person {event.id!r}")
        person = self.people[event.id]
        require_same("name", event.name, person.name)
        require_same("username", event.username, person.username)
        return person

    def _change_role(self, event: events.RoleEvent) -> None:
        person = self._person(event)
        granted = isinstance(event, events.RoleGranted)
        if granted:
            _require_enabled(person)
            _require(not person.admin, "the person is already an admin")
            if person.entrusted_to is not None:
                managed = is_managed(event.role, event.trial_id, person.entrusted_to)
                _require(managed, "a manager may still be able to sign in to the account")
        if isinstance(event, events.CodeBreakGranted):
            _require(person.entrusted_to is None, "a manager may still be able to sign in to the account")
        if event.trial_id is not None:
            self.change_trial_role(event, event.trial_id)
            return
        _require_scope(event)
        _require(granted or isinstance(event, events.RoleRemoved), "an admin has no sites")
        _require(granted or person.admin, "the person is not an admin")
        self.people[event.id] = replace(person, admin=granted)


def _with_site_changed(held: HeldRole, event: events.RoleEvent) -> HeldRole:
    if event.site is None or not held.sites:
        raise VerificationFailed("it names no site, or the person works at every site")
    if isinstance(event, events.SiteAdded):
        _require(not held.lists(event.site), "the person already works at that site")
        sites = [*held.sites, event.site]
    else:
        _require(event.site in held.sites, "the person does not work at that site")
        sites = [site for site in held.sites if site != event.site]
        _require(bool(sites), "it is the person's only site")
    return replace(held, site=sites[0], more_sites=tuple(sites[1:]))


def _person_after(person: Person, event: events.PersonEvent, at: str) -> Person:
    match event:
        case events.LinkIssued():
            _require_enabled(person)
            return replace(person, link_expires_at=event.expires_at)
        case events.PasswordSet():
            _require_way_in(person)
            return replace(person, has_password=True, link_expires_at=None)
        case events.PersonDisabled():
            _require_enabled(person)
            return replace(person, disabled_at=at, has_password=False, link_expires_at=None)
        case events.PersonEnabled():
            _require(person.disabled_at is not None, "the person is not disabled")
            return replace(person, disabled_at=None)
        case events.SignedIn():
            _require_way_in(person)
            return person
        case events.SignedOn():
            _require_enabled(person)
            _require(person.email is not None, "the person has no email address")
            return person
        case events.SignedInAgain():
            _require_enabled(person)
            return person
        case events.EmailSet():
            _require(event.email != person.email, "it changes nothing")
            if person.email is not None:
                person = replace(person, link_expires_at=None)
            return replace(person, email=event.email)
        case events.AccountReclaimed():
            _require(person.entrusted_to is not None, "the account is not entrusted")
            person = replace(person, has_password=False, link_expires_at=None, email=None, entrusted_to=None)
            return replace(person, has_factor=False, recovery_codes=0)
        case events.SignedOut() | events.SignInFailed() | events.SessionsRevoked():
            return person
    return _factor_after(person, event)


def _factor_after(person: Person, event: events.PersonEvent) -> Person:
    match event:
        case events.FactorSet():
            _require_enabled(person)
            return replace(person, has_factor=True, recovery_codes=RECOVERY_CODES)
        case events.FactorRemoved():
            _require(person.has_factor, "the person has no second factor")
            return replace(person, has_factor=False, recovery_codes=0)
        case events.FactorRequired() | events.FactorMadeOptional():
            required = isinstance(event, events.FactorRequired)
            _require(required != person.factor_required, "it changes nothing")
            return replace(person, factor_required=required)
        case events.RecoveryCodeUsed():
            _require(person.recovery_codes > 0, "the person has no recovery code")
            return replace(person, recovery_codes=person.recovery_codes - 1)
        case events.CodeAccepted() | events.CodeRefused():
            _require(person.has_factor, "the person has no second factor")
            return person
    raise VerificationFailed("no rule says what it does to a person")


def _require_scope(event: events.TokenIssued | events.RoleEvent) -> None:
    if event.role == "admin":
        _require(event.trial_id is None and event.site is None, "it limits an admin to a trial or a site")
    else:
        _require(event.trial_id is not None, f"it gives a {event.role} no trial")


def _require_enabled(person: Person) -> None:
    _require(person.disabled_at is None, "the person is disabled")


def _require_way_in(person: Person) -> None:
    _require(person.has_password or person.link_expires_at is not None, "the person has no password and no link")


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise VerificationFailed(otherwise)
