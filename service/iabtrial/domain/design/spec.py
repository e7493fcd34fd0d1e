"""A trial's design: the document that `POST /trials` takes and that a design study simulates."""

from functools import cached_property, partial
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, ValidationError, ValidationInfo, field_validator, model_validator

from iabtrial.described import About, SeenBy, Topic, Until
from iabtrial.domain.design.balance import NamedBalance
from iabtrial.domain.design.covariates import MAX_COVARIATES, MAX_LEVELS, CovariateSpec
from iabtrial.domain.design.due_dates import MAX_DAYS, OutcomeDue
from iabtrial.domain.design.eligibility import MAX_CRITERIA
from iabtrial.domain.design.outcome import OutcomeSpec, can_adapt_unplanned
from iabtrial.domain.design.plan import PlanSpec, StoppingSpec
from iabtrial.domain.design.policy import PolicySpec
from iabtrial.errors import InvalidInput
from iabtrial.outcomes.base import OutcomeKind
from iabtrial.stats.allocation import AllocationRules
from iabtrial.stats.data import MAX_ARMS, OFF_PROTOCOL
from iabtrial.stats.plan.schedule import Plan
from iabtrial.stats.policies import make_policy
from iabtrial.stats.stopping import StoppingRule
from iabtrial.text import fold
from iabtrial.values import (
    Count,
    DesignPart,
    Flag,
    Name,
    NotNegative,
    Reason,
    Size,
    TrialId,
    distinct,
)

MAX_SITES = 2000
MAX_FACTORS = 20
DEFAULT_PLANNED_SIZE = 1000
DEFAULT_CHECKS = 40
"""How often the stopping rules are checked over the planned sample size."""
PLANNED_POLICY = "2sls-optimal"
FIXED_POLICY = "uniform"
"""The default where nothing can adapt: with no plan, and outcomes that running sums cannot hold."""
DEFAULT_LOW_STOCK = 3
BLINDED = "blinded"
"""What stands in for an arm that the reader may not see."""
_STORED_NULLS = {"title", "max_participants", "seed", "outcome.name", "outcome.min", "outcome.max"}
_STORED_NULLS |= {"stopping.futility_margin", "stopping.equivalence_margin"}
_RULE_FIELDS = {"superiority", "futility_margin", "equivalence_margin", "alpha", "min_outcomes"}

Arms = Annotated[list[Name], Field(max_length=MAX_ARMS)]
Sites = Annotated[list[Name], Field(max_length=MAX_SITES)]
Levels = Annotated[list[Name], Field(min_length=1, max_length=MAX_LEVELS)]
Strata = Annotated[dict[Name, Levels], Field(max_length=MAX_FACTORS)]
Covariates = Annotated[dict[Name, CovariateSpec], Field(max_length=MAX_COVARIATES)]
Criteria = Annotated[dict[Name, Reason], Field(max_length=MAX_CRITERIA)]
Seed = Annotated[int, Field(strict=True, ge=0, lt=2**64)]


_for_everyone = partial(About, seen_by=SeenBy.EVERYONE, until=Until.CLOSING)
_for_office = partial(About, seen_by=SeenBy.TRIAL_OFFICE)
_allocation = partial(_for_office, topic=Topic.ALLOCATION, until=Until.FIRST_ANALYSIS)
_analysis = partial(_for_office, topic=Topic.ANALYSIS, until=Until.ENROLMENT)
_BLINDINGS = {"double": "Double-blind"}
_OFF_PROTOCOL = {"exclude": "Left out of treatment effects", "control": "Counted as control"}
_MODES = {"live": "Real participants", "simulation": "Simulation or training"}


class Design(DesignPart):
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

    id: Annotated[TrialId, _for_everyone("Short ID", topic=Topic.TRIAL, until=Until.CREATION, required=True)]
    """For addresses and file names, such as knee-pain. It never changes."""
    title: Annotated[Name | None, _for_everyone("Title", topic=Topic.TRIAL)] = None
    """The name that staff see on every page."""
    arms: Annotated[Arms, _for_everyone("Arms", topic=Topic.TRIAL, until=Until.ENROLMENT, required=True)]
    """At least two. The first is the control."""
    plan: PlanSpec | None = None
    """A group-sequential design, in place of the rules in `stopping`. It needs `max_participants`."""
    policy: PolicySpec = PolicySpec()
    """With a `plan`, the default is `2sls-optimal`."""
    outcome: OutcomeSpec = OutcomeSpec()
    outcome_due: OutcomeDue | None = None
    burn_in: Annotated[Count | None, _allocation("Balanced start (burn-in)")] = None
    """How many are assigned equally before any adapting. By default 10 for each arm, or none for 2sls-optimal."""
    min_probability: Annotated[NotNegative | None, _allocation("Minimum probability")] = None
    """No open arm's share falls below this. A low one leaves the next arm easy to guess. By default 0.2 ÷ the number
    of arms, but 2sls-optimal has a floor of its own."""
    update_every: Annotated[Size, _allocation("Update interval", required=True)] = 1
    """Assignments between updates from outcomes."""
    max_participants: Annotated[Size | None, _allocation("Maximum sample size", topic=Topic.TRIAL)] = None
    """Enrolment stops at this many. A group-sequential design needs it, and “iabtrial design” can find it."""
    planned_size: Annotated[Size | None, _analysis("Planned sample size")] = None
    """Confidence sequences are tuned for this many. By default the maximum sample size, or 1,000."""
    sites: Annotated[Sites, _for_everyone("Sites", topic=Topic.SITES)] = Field([])
    """If any are listed, every participant needs one."""
    strata: Annotated[Strata, _for_everyone("Strata", topic=Topic.STRATA)] = Field({})
    """The factors on which the arms are balanced, with their levels. Staff give each before randomisation."""
    covariates: Annotated[Covariates | None, _for_everyone("Covariates", topic=Topic.COVARIATES)] = None
    """Facts from before randomisation. Adjusting for them saves participants. Any may be unknown."""
    eligibility: Annotated[Criteria | None, _for_everyone("Eligibility checklist", topic=Topic.ELIGIBILITY)] = None
    """The name and wording of each criterion. Staff must affirm them all before randomisation."""
    id_pattern: Annotated[Name | None, _for_everyone("Form of participant IDs", topic=Topic.IDS)] = None
    """Such as LDS-###, with # for a digit and @ for a letter."""
    blinding: Annotated[
        Literal["double"] | None,
        _for_everyone("Blinding", topic=Topic.BLINDING, until=Until.ENROLMENT, choices=_BLINDINGS),
    ] = None
    """In a double-blind trial, staff are given a kit's code and no arm. A pharmacist supplies the kits."""
    low_stock: Annotated[
        Count | None, _for_office("Low stock", topic=Topic.BLINDING, until=Until.CLOSING, only_if="blinding=double")
    ] = None
    """Pharmacists are warned when a site has this many kits of an arm, or fewer. By default 3."""
    stratify_by_site: Annotated[Flag, _for_office("Stratify by site", topic=Topic.SITES, until=Until.ENROLMENT)] = False
    """Balance the arms within each site, which helps staff there to guess the next. It is the default when there are
    both sites and a method of balance."""
    balance: NamedBalance | None = None
    off_protocol: Annotated[
        Literal["exclude", "control"],
        _analysis("Those who take none of the treatments", choices=_OFF_PROTOCOL, required=True),
    ] = "exclude"
    """They always count in intention to treat. Count them as control only if the control is no treatment."""
    stopping: StoppingSpec = StoppingSpec()
    mode: Annotated[
        Literal["live", "simulation"],
        _for_everyone("Purpose", topic=Topic.MODE, until=Until.OPENING, choices=_MODES, required=True),
    ] = "live"
    """A simulated trial is marked on every page, and once opened can never become a real one."""
    seed: Annotated[Seed | None, _for_office("Seed", topic=None, until=Until.CREATION)] = None
    """Makes a simulated trial's allocations repeatable. A live trial cannot have one."""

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
        """The covariates, sorted by name."""
        return dict(sorted((self.covariates or {}).items()))

    @property
    def low_stock_level(self) -> int:
        return DEFAULT_LOW_STOCK if self.low_stock is None else self.low_stock

    @property
    def level_counts(self) -> tuple[int, ...]:
        """The number of levels of the site, if it is stratified by, and of each factor. Unlisted sites are one."""
        sites = [max(len(self.sites), 1)] if self.stratify_by_site else []
        return (*sites, *(len(self.strata[factor]) for factor in self.factors))

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        """The baseline columns that interim and final analyses adjust for."""
        if self.plan is None:
            return ()
        site = ["site"] if self.stratify_by_site else []
        return (*site, *self.factors, *self.covariate_specs)

    @cached_property
    def rules(self) -> AllocationRules:
        m = len(self.arms)
        policy = make_policy(m, **self.policy.model_dump(exclude_none=True))
        # A policy that interim analyses steer is equal until the first, and has a floor of its own.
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
            **self.stopping.model_dump(include=_RULE_FIELDS),
            look_every=self.stopping.look_every or max(1, round(planned_size / DEFAULT_CHECKS)),
            planned_size=planned_size,
            burn_in=self.rules.burn_in,
            higher_is_better=self.outcome.higher_is_better,
        )

    @property
    def void_margins(self) -> tuple[float, ...]:
        """Stopping margins that any two rates are within. A new design may not have one, but a stored one stands."""
        margins = (self.stopping.futility_margin, self.stopping.equivalence_margin)
        return tuple(margin for margin in margins if margin and margin >= 1 and self.outcome_kind.is_proportion)

    @cached_property
    def plan_rule(self) -> Plan | None:
        """The plan as the statistics take it. A design under study may have no maximum sample size yet."""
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
    def stored_form(document: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        """Drop null fields that format 1 lacks, so that a design which uses none is stored as it was then."""
        kept = {}
        for name, value in document.items():
            if isinstance(value, dict):
                kept[name] = Design.stored_form(value, f"{prefix}{name}.")
            elif value is not None or prefix + name in _STORED_NULLS:
                kept[name] = value
        return kept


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
