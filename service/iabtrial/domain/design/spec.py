"""A trial's design: the document that `POST /trials` takes and that a design study simulates."""

from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, ValidationError, ValidationInfo, field_validator, model_validator

from iabtrial.domain.design.balance import NamedBalance
from iabtrial.domain.design.covariates import MAX_COVARIATES, MAX_LEVELS, CovariateSpec
from iabtrial.domain.design.due_dates import MAX_DAYS, OutcomeDue
from iabtrial.domain.design.eligibility import MAX_CRITERIA
from iabtrial.domain.design.outcome import OutcomeSpec, can_adapt_unplanned
from iabtrial.domain.design.plan import PlanSpec
from iabtrial.domain.design.policy import PolicySpec
from iabtrial.errors import InvalidInput
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.stats.allocation import AllocationRules
from iabtrial.stats.data import MAX_ARMS, OFF_PROTOCOL
from iabtrial.stats.plan import Plan
from iabtrial.stats.policies import make_policy
from iabtrial.stats.stopping import StoppingRule
from iabtrial.text import fold
from iabtrial.values import Count, Flag, Input, Name, Number, Positive, Reason, Size, TrialId, distinct

MAX_SITES = 2000
MAX_FACTORS = 20
DEFAULT_PLANNED_SIZE = 1000
LOOKS = 40
PLANNED_POLICY = "2sls-optimal"
FIXED_POLICY = "uniform"
"""The default where nothing can adapt: with no plan, and outcomes that running sums cannot hold."""
_NULL_IN_FORMAT_1 = ("title", "max_participants", "seed")


class StoppingSpec(Input):
    """When to recommend stopping. Reaching `max_participants` always ends enrolment."""

    superiority: Flag = Field(True, description="Stop when one treatment beats every other.")
    futility_margin: Annotated[Number, Field(ge=0)] | None = Field(
        None, description="Stop when no treatment can be better than control by more than this."
    )
    equivalence_margin: Positive | None = Field(
        None, description="Stop when all treatments are within this of one another."
    )
    alpha: Annotated[Number, Field(ge=1e-9, le=0.5)] = 0.05
    min_outcomes: Annotated[Count, Field(ge=100)] = 100
    look_every: Size | None = Field(None, description="Outcomes between looks. Default: planned_size / 40.")
    auto_pause: Flag = Field(False, description="Pause enrolment when a rule is met, as well as recommending it.")


class Design(Input):
    """Only `id` and `arms` are needed. A saved design has every default filled in, so later releases cannot move it."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "id": "dose-finding",
                    "arms": ["control", "low", "high"],
                    "outcome": {"kind": "continuous", "higher_is_better": True, "min": 0, "max": 100},
                    "max_participants": 600,
                    "plan": {},
                }
            ]
        }
    )

    id: TrialId
    title: Name | None = None
    arms: list[Name] = Field(max_length=MAX_ARMS, description="At least two. The first is the control.")
    plan: PlanSpec | None = Field(
        None, description="Planned looks, in place of the rules in `stopping`. It needs `max_participants`."
    )
    policy: PolicySpec = Field(PolicySpec(), description="With a `plan`, the default is `2sls-optimal`.")
    outcome: OutcomeSpec = OutcomeSpec()
    outcome_due: OutcomeDue | None = Field(None, description="With this, the worklist says who is overdue.")
    burn_in: Count | None = Field(
        None, description="Equal assignments first. Default: 10 for each arm, or 0 for `2sls-optimal`."
    )
    min_probability: Annotated[Number, Field(ge=0)] | None = Field(
        None, description="The floor under every open arm. Default: 0.2 / arms, or 0 for `2sls-optimal`."
    )
    update_every: Size = Field(1, description="Assignments between refreshes of what comes from outcomes.")
    max_participants: Size | None = None
    planned_size: Size | None = Field(None, description="Tunes anytime intervals. Default: max_participants or 1,000.")
    sites: list[Name] = Field([], max_length=MAX_SITES, description="When given, every participant needs one.")
    strata: dict[Name, Annotated[list[Name], Field(min_length=1, max_length=MAX_LEVELS)]] = Field(
        {}, max_length=MAX_FACTORS, description="The levels of each factor that draws are balanced on."
    )
    covariates: Annotated[dict[Name, CovariateSpec], Field(max_length=MAX_COVARIATES)] | None = Field(
        None, description="Facts from before the draw that the analysis adjusts for. Any may be absent."
    )
    eligibility: Annotated[dict[Name, Reason], Field(max_length=MAX_CRITERIA)] | None = Field(
        None, description="The wording of each criterion, by name. `assign` must affirm them all."
    )
    id_pattern: Name | None = Field(None, description="The form of IDs, with `#` for a digit and `@` for a letter.")
    blinding: Literal["double"] | None = Field(None, description="With `double`, staff get a kit's code, and no arm.")
    low_stock: Count | None = Field(
        None, description="A site's kits of an arm are low at this many or fewer. Default: 3. It needs `blinding`."
    )
    stratify_by_site: Flag = Field(False, description="Default: true if there are both `sites` and a `balance`.")
    balance: NamedBalance | None = Field(
        None, description="With a `plan`, the default is minimisation, except under `permuted-block`."
    )
    off_protocol: Literal["exclude", "control"] = Field(
        "exclude", description="How `off_protocol` enters treatment effects. It always counts in ITT."
    )
    stopping: StoppingSpec = StoppingSpec()
    mode: Literal["live", "simulation"] = "live"
    seed: Annotated[int, Field(strict=True, ge=0, lt=2**64)] | None = Field(None, description="Simulations only.")

    @model_validator(mode="before")
    @classmethod
    def _dependent_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        document = dict(given)
        if document.get("plan") is not None:
            _add_plan_defaults(document)
        elif not can_adapt_unplanned(document.get("outcome")):
            _add_unplanned_defaults(document)
        if document.get("balance") is not None and document.get("sites"):
            document.setdefault("stratify_by_site", True)
        return document

    @field_validator("arms")
    @classmethod
    def _check_arms(cls, arms: list[str]) -> list[str]:
        if len(arms) < 2:
            raise ValueError("A trial needs at least two arms.")
        distinct(arms, "arm")
        if OFF_PROTOCOL in map(fold, arms):
            raise ValueError(f"{OFF_PROTOCOL!r} is reserved for none of the trial's treatments. Rename that arm.")
        return arms

    @field_validator("policy")
    @classmethod
    def _check_policy(cls, policy: PolicySpec, info: ValidationInfo) -> PolicySpec:
        try:
            if "arms" in info.data:
                make_policy(len(info.data["arms"]), **policy.model_dump(exclude_none=True))
        except InvalidInput as error:
            raise ValueError(error.message) from None
        return policy

    @field_validator("min_probability")
    @classmethod
    def _check_floor(cls, floor: float | None, info: ValidationInfo) -> float | None:
        m = len(info.data.get("arms", ()))
        if floor is not None and floor * m > 1:
            raise ValueError(f"With {m} arms it can be at most 1/{m}.")
        return floor

    @field_validator("sites")
    @classmethod
    def _check_sites(cls, sites: list[str]) -> list[str]:
        distinct(sites, "site")
        return sites

    @field_validator("strata")
    @classmethod
    def _check_strata(cls, strata: dict[str, list[str]]) -> dict[str, list[str]]:
        distinct(strata, "stratum factor")
        for factor, levels in strata.items():
            distinct(levels, f"level of {factor}")
        return strata

    @field_validator("covariates", "eligibility")
    @classmethod
    def _check_names(cls, named: dict[str, Any] | None) -> dict[str, Any] | None:
        distinct(named or {}, "name")
        return named or None

    @field_validator("seed")
    @classmethod
    def _check_seed(cls, seed: int | None, info: ValidationInfo) -> int | None:
        if seed is not None and info.data.get("mode") == "live":
            raise ValueError('A seed would make a live trial predictable. Leave it out, or set mode to "simulation".')
        return seed

    @cached_property
    def outcome_kind(self) -> OutcomeKind:
        return self.outcome.make_kind()

    @cached_property
    def factors(self) -> list[str]:
        """The stratum factors, in an order that does not depend on how the design was written."""
        return sorted(self.strata)

    @cached_property
    def covariate_specs(self) -> dict[str, CovariateSpec]:
        """The covariates, if any, in the same kind of order."""
        return dict(sorted((self.covariates or {}).items()))

    @property
    def low_stock_level(self) -> int:
        return DEFAULT_LOW_STOCK if self.low_stock is None else self.low_stock

    @property
    def level_counts(self) -> tuple[int, ...]:
        """How many levels the site has, if draws are balanced on it, and then each factor. Unlisted sites are one."""
        sites = [max(len(self.sites), 1)] if self.stratify_by_site else []
        return (*sites, *(len(self.strata[factor]) for factor in self.factors))

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        """The baseline columns that a plan's looks adjust for."""
        if self.plan is None:
            return ()
        site = ["site"] if self.stratify_by_site else []
        return (*site, *self.factors, *self.covariate_specs)

    @cached_property
    def rules(self) -> AllocationRules:
        m = len(self.arms)
        policy = make_policy(m, **self.policy.model_dump(exclude_none=True))
        # A policy that follows looks is equal until the first, and has a floor of its own.
        usual_burn_in, usual_floor = (0, 0.0) if policy.follows_looks else (10 * m, 0.2 / m)
        return AllocationRules(
            policy=policy,
            burn_in=usual_burn_in if self.burn_in is None else self.burn_in,
            min_probability=usual_floor if self.min_probability is None else self.min_probability,
            update_every=self.update_every,
            higher_is_better=self.outcome.higher_is_better,
            balancing=None if self.balance is None else self.balance.make(self.factors, self.stratify_by_site),
        )

    @cached_property
    def stopping_rule(self) -> StoppingRule:
        planned_size = self.planned_size or self.max_participants or DEFAULT_PLANNED_SIZE
        return StoppingRule(
            **self.stopping.model_dump(exclude={"look_every", "auto_pause"}),
            look_every=self.stopping.look_every or max(1, round(planned_size / LOOKS)),
            planned_size=planned_size,
            burn_in=self.rules.burn_in,
            higher_is_better=self.outcome.higher_is_better,
        )

    @property
    def void_margins(self) -> dict[str, float]:
        """Stopping margins that any two rates are within. A new design may not have one, but a stored one stands."""
        margins = {name: getattr(self.stopping, name) for name in ("futility_margin", "equivalence_margin")}
        return {
            name: margin for name, margin in margins.items() if self.outcome_kind.is_proportion and (margin or 0) >= 1
        }

    @cached_property
    def plan_rule(self) -> Plan | None:
        """The plan as the statistics take it. A trial has a size if it has a plan, but a design under study may not."""
        if self.plan is None:
            return None
        size = self.max_participants or self.stopping_rule.planned_size
        plan = self.plan.plan(arms=len(self.arms), size=size, higher_is_better=self.outcome.higher_is_better)
        return self.outcome_kind.guarded(plan)

    def resolved(self) -> dict[str, Any]:
        """The design as JSON, with every default written out and the policy's version pinned."""
        document = self.model_dump()
        document["stopping"]["look_every"] = self.stopping_rule.look_every
        document["policy"] = self.rules.policy.spec()
        document["outcome"] = self.outcome.resolved()
        days = self.outcome_kind.days_until_due
        if self.outcome_due is None and days is not None:
            document["outcome_due"] = OutcomeDue(days=min(days, MAX_DAYS)).model_dump()
        document["burn_in"] = self.rules.burn_in
        document["min_probability"] = self.rules.min_probability
        document["planned_size"] = self.stopping_rule.planned_size
        if self.balance is not None:
            document["balance"] = self.balance.resolved(self.factors, self.stratify_by_site)
        for name, spec in self.covariate_specs.items():
            document["covariates"][name] = spec.model_dump(exclude_none=True)
        return self.stored_form(document)

    @staticmethod
    def stored_form(document: dict[str, Any]) -> dict[str, Any]:
        """Without the null fields that format 1 lacks, so that a design which uses none of them is stored as it was."""
        return {name: value for name, value in document.items() if value is not None or name in _NULL_IN_FORMAT_1}


def _add_plan_defaults(document: dict[str, Any]) -> None:
    policy = document.get("policy")
    if policy is None:
        document["policy"] = PLANNED_POLICY
    elif isinstance(policy, dict):
        document["policy"] = {"name": PLANNED_POLICY} | policy
    if document.get("balance") is None and not _is_in_blocks(document["policy"]):
        document["balance"] = "minimisation"


def _add_unplanned_defaults(document: dict[str, Any]) -> None:
    """Turn off adaptive allocation and the stopping rules, which both need running sums."""
    policy = document.get("policy") or {}
    if isinstance(policy, dict):
        document["policy"] = {"name": FIXED_POLICY} | policy
    stopping = document.get("stopping", {})
    if isinstance(stopping, dict):
        document["stopping"] = {"superiority": False} | stopping


def _is_in_blocks(policy: object) -> bool:
    try:
        name = PolicySpec.model_validate(policy).name
    except ValidationError:
        return False  # The field's own check reports it.
    return fold(name) == "permuted-block"


BLINDED = "blinded"
"""What stands in for an arm that the reader may not see."""
DEFAULT_LOW_STOCK = 3
