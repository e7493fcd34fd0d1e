"""What an admin says about a REDCap project: where it is, and which field holds what."""

import ipaddress
import re
from typing import Annotated, Any, Literal

import httpx
from pydantic import AfterValidator, ConfigDict, Field, SecretStr, field_validator, model_validator

from iabtrial.domain.design.covariates import MAX_COVARIATES
from iabtrial.domain.design.eligibility import MAX_CRITERIA
from iabtrial.domain.design.spec import MAX_FACTORS, MAX_SITES
from iabtrial.files.tables.mapping import MAX_CODES, Instance
from iabtrial.values import Count, Flag, Input, Name, Number, Reason

GROUP = "redcap_data_access_group"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Place(Input):
    """Where a value is in REDCap: its field, and perhaps its event. Text alone is the field's name."""

    field: Name
    event: Name | None = Field(None, description="The unique event name. Needed if the form is in several events.")

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"field": value} if isinstance(value, str) else value


class Eligibility(Place):
    form: Name | None = Field(None, description="The form that must be Complete. Default: the field's own.")
    codes: list[Name] = Field(["1"], min_length=1, max_length=MAX_CODES, description="The codes that mean eligible.")
    criteria: list[Name] = Field(
        [], max_length=MAX_CRITERIA, description="The checklist that the field stands for. The service fills this in."
    )


class Coded(Place):
    codes: dict[Name, Name] = Field({}, max_length=MAX_SITES, description="What each code means. Default: its label.")


class Covariate(Coded):
    missing_codes: list[Name] = Field([], max_length=MAX_CODES, description="Besides the project's own.")


class _Measured(Place):
    instance: Instance | None = Field(None, description="Of a repeating form or event: first, last or a number.")
    missing_codes: list[Name] = Field([], max_length=MAX_CODES, description="Besides the project's own.")


class Treatment(_Measured, Coded):
    pass


class Outcome(_Measured):
    codes: dict[Name, Number] = Field({}, max_length=MAX_CODES, description="The number that each code means.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark of a field with no validation.")
    event_field: Name | None = Field(
        None,
        description="For a time to an event, where `field` is the time or the date: what says whether it happened.",
        exclude_if=lambda name: name is None,
    )
    event_codes: dict[Name, Flag] = Field(
        {}, max_length=MAX_CODES, description="Whether each code means the event.", exclude_if=lambda codes: not codes
    )


class _Address(Input):
    url: str = Field(max_length=500, description="The API's address, which usually ends in /api/.")

    @field_validator("url")
    @classmethod
    def _check_url(cls, text: str) -> str:
        try:
            url = httpx.URL(text.strip())
            secure = url.scheme == "https" or (url.scheme == "http" and is_loopback(url.host))
            valid = secure and url.host and 0 < (url.port or 1) < 2**16
        except (httpx.InvalidURL, ValueError):
            valid = False
        if not valid:
            raise ValueError("Give an https address that ends in /api/. Plain http is only for this machine.")
        if url.userinfo or url.query or url.fragment:
            raise ValueError("Give the API's address alone, with no user name, password, ? or #.")
        return str(url) + "/" if url.path.endswith("/api") else str(url)


class RedcapSettings(_Address):
    eligibility: Eligibility
    arm: Coded = Field(description="The field that receives the arm.")
    site: Coded | None = Field(None, description=f"A field, or `{GROUP}`.")
    strata: dict[Name, Coded] = Field({}, max_length=MAX_FACTORS, description="A field for each factor of the design.")
    covariates: dict[Name, Covariate] = Field(
        {}, max_length=MAX_COVARIATES, description="A field for any of the design's covariates."
    )
    treatment: Treatment | None = None
    outcome: Outcome | None = None
    wait_for_complete: Flag = Field(True, description="Take treatments and outcomes only from Complete forms.")
    poll_seconds: Annotated[Count, Field(ge=10, le=86_400)] = 300

    def measured(self) -> dict[str, Treatment | Outcome]:
        """The mapped places of what is recorded after assignment."""
        places = {"treatment": self.treatment, "outcome": self.outcome}
        return {role: place for role, place in places.items() if place is not None}


def _checked_token(token: SecretStr) -> SecretStr:
    text = token.get_secret_value().strip()
    if not re.fullmatch("[0-9A-Fa-f]{32}", text):
        raise ValueError("A REDCap project's API token is 32 characters from 0-9 and A-F.")
    return SecretStr(text)


_Token = Annotated[SecretStr, AfterValidator(_checked_token)]


class RedcapConnection(RedcapSettings):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "url": "https://redcap.example.org/api/",
                    "token": "PASTE-THE-TOKEN-HERE",
                    "eligibility": {"field": "eligible"},
                    "arm": {"field": "allocation", "codes": {"0": "control", "1": "low", "2": "high"}},
                    "treatment": {"field": "dose_taken"},
                    "outcome": {"field": "score", "event": "week_12_arm_1"},
                }
            ]
        }
    )

    token: _Token | None = Field(None, description="The API token. Leave it out to keep the stored one.")
    reason: Reason | None = Field(None, description="Needed to change the settings of a connection.")


class RedcapAccess(_Address):
    """The address and token that open a project."""

    token: _Token | None = None
