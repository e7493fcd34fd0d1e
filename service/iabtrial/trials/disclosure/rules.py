"""Who sees what, and which of their reads are logged.

Whoever has a role in a trial sees its arms' names, sites, strata and status, and the worklist of their own sites.
"""

from enum import Enum

from iabtrial.domain.roles import Actor
from iabtrial.errors import Forbidden


class Sight(Enum):
    """What can be seen of a trial: the columns of `TABLE`."""

    CONDUCT = "the method of allocation, or how far enrolment has come"
    OWN_REPLY = "the arm, treatment or outcome of a participant whom they assign or change"
    ONE = "a participant's arm, treatment or outcome"
    MANY = "participants' arms, treatments or outcomes side by side"
    CONFLICTS = "the values on which REDCap and the trial disagree"
    RESULTS = "unblinded results, exports or the audit trail"


class Blinded(Enum):
    """What can be seen through the blind: the columns of `BLINDED_TABLE`, for double-blind trials."""

    ARM_NAMES = "the names of the arms"
    ARMS = "the arm behind a participant's kit, wherever the first table shows that participant"
    KITS = "the arms of kits, or the stock by arm"


class Rule(Enum):
    HIDDEN = "hidden"
    SHOWN = "shown"
    LOGGED = "shown, once the read is in the ledger"


HIDDEN, SHOWN, LOGGED = Rule.HIDDEN, Rule.SHOWN, Rule.LOGGED

# fmt: off
TABLE = {
    #                       CONDUCT OWN_REPLY ONE     MANY    CONFLICTS RESULTS
    "coordinator":         (HIDDEN, SHOWN,    SHOWN,  HIDDEN, HIDDEN,   HIDDEN),
    "coordinator's token": (HIDDEN, SHOWN,    SHOWN,  SHOWN,  HIDDEN,   HIDDEN),
    "manager":             (SHOWN,  HIDDEN,   HIDDEN, HIDDEN, HIDDEN,   HIDDEN),
    "monitor":             (SHOWN,  HIDDEN,   LOGGED, LOGGED, HIDDEN,   LOGGED),
    "blinded admin":       (SHOWN,  SHOWN,    LOGGED, HIDDEN, LOGGED,   HIDDEN),
    "admin":               (SHOWN,  SHOWN,    LOGGED, LOGGED, LOGGED,   LOGGED),
    "pharmacist":          (HIDDEN, HIDDEN,   HIDDEN, HIDDEN, HIDDEN,   HIDDEN),
}

# An admin enrols and records, so even one who may open the results gets kit codes wherever staff would.
BLINDED_TABLE = {
    #                       ARM_NAMES ARMS    KITS
    "coordinator":         (HIDDEN,   HIDDEN, HIDDEN),
    "coordinator's token": (HIDDEN,   HIDDEN, HIDDEN),
    "manager":             (SHOWN,    HIDDEN, HIDDEN),
    "monitor":             (SHOWN,    SHOWN,  LOGGED),
    "blinded admin":       (SHOWN,    HIDDEN, HIDDEN),
    "admin":               (SHOWN,    HIDDEN, LOGGED),
    "pharmacist":          (SHOWN,    HIDDEN, SHOWN),
}
# fmt: on

_RULES = {
    viewer: dict(zip([*Sight, *Blinded], row + BLINDED_TABLE[viewer], strict=True)) for viewer, row in TABLE.items()
}


def viewer(actor: Actor) -> str:
    """The actor's row of the table."""
    if actor.role == "admin" and actor.blinded:
        return "blinded admin"
    if actor.role == "coordinator" and actor.is_token:  # A site's own software keeps a copy of its participants.
        return "coordinator's token"
    return actor.role


def rule(actor: Actor, sight: Sight | Blinded) -> Rule:
    """Whether the actor sees this, and whether that is logged. A role with no row sees nothing."""
    return _RULES.get(viewer(actor), {}).get(sight, HIDDEN)


def require(actor: Actor, sight: Sight | Blinded) -> Rule:
    """The rule for this actor. It raises Forbidden if the rule is to hide the sight."""
    found = rule(actor, sight)
    if found is HIDDEN:
        raise Forbidden(f"A {viewer(actor)} may not see {sight.value}.")
    return found
