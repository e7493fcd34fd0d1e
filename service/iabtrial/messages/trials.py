"""Requests and replies about a whole trial."""

from typing import Any

from pydantic import ConfigDict, Field

from iabtrial.domain.design.outcome import OutcomeSpec
from iabtrial.messages.base import Reasoned, Reply, example
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.values import Count, Name


class ArmClosure(Reasoned):
    model_config = example(arm="high", reason="Safety signal")

    arm: Name


class Amendment(Reasoned):
    model_config = example(changes={"max_participants": 800}, reason="Protocol version 2")

    changes: dict[str, Any] = Field(description="Design fields and their new values.")


class Locking(Reasoned):
    pending: Count | None = Field(
        None, description="The most who may still be pending. If more are, nothing is locked, and 409 says how many."
    )


class TrialView(Reply):
    """A coordinator gets only the fields up to `created_at`."""

    # A design field that is not listed here is passed on as it is stored.
    model_config = ConfigDict(extra="allow")

    id: str
    title: str | None
    arms: list[str] = Field(description="Empty for a coordinator in a double-blind trial.")
    outcome: dict[str, Any]
    outcome_due: dict[str, int] | None = None
    sites: list[str]
    strata: dict[str, list[str]]
    covariates: dict[str, dict[str, Any]] | None = None
    eligibility: dict[str, str] | None = None
    id_pattern: str | None = None
    blinding: str | None = None
    mode: str
    status: str = Field(description="draft, open, paused, closed or locked.")
    created_at: str
    enrolled: int | None = None
    amendment: int | None = Field(None, description="The number of the latest amendment.")
    closed_arms: list[str] | None = None
    plan: dict[str, Any] | None = None
    policy: dict[str, Any] | None = None
    burn_in: int | None = None
    min_probability: float | None = None
    update_every: int | None = None
    max_participants: int | None = None
    planned_size: int | None = None
    stratify_by_site: bool | None = None
    balance: str | dict[str, Any] | None = None
    off_protocol: str | None = None
    stopping: dict[str, Any] | None = None
    low_stock: int | None = None
    seed: int | None = None
    warnings: list[str] | None = Field(
        None, description="Ways in which staff could foresee the assignments, or harm could go unnoticed."
    )
    service_warnings: list[str] | None = Field(None, description="Risks to the trial from how the service is set up.")
    ledger_length: int | None = Field(None, description="For a manager, less any entries for a stopping rule.")
    ledger_head: str | None = Field(None, description="Note this down, and later give it to `iabtrial verify --head`.")

    @property
    def outcome_kind(self) -> OutcomeKind:
        return OutcomeSpec.model_validate(self.outcome).make_kind()


class Estimates(Reply):
    """Lists are in arm order.

    `treatment_means` are treatment effects only if assignment acts only through the treatment taken, effects do not
    depend on compliance type, and `compliance` is invertible.
    """

    arms: list[str]
    assigned: list[int]
    completed: list[int] = Field(description="Those with both a treatment and an outcome.")
    counts: list[list[int]] = Field(description="The completed, by assigned arm and then by treatment taken.")
    off_protocol: list[int] = Field(description="The completed who are in `itt_means` but not in `counts`.")
    compliance: list[list[float]]
    itt_means: list[float | None]
    treatment_means: list[float] | None = Field(description="The 2SLS estimate, or null when it is not estimable.")
    probabilities: list[float] = Field(description="For the next assignment. For blocks, their target ratio.")


class LedgerEntry(Reply):
    position: int
    at: str
    actor: str
    actor_id: str
    kind: str
    data: dict[str, Any]
    hash: str
