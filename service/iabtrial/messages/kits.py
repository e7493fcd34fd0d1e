"""Requests and replies about kits, and about breaking the code."""

from typing import Annotated, Literal

from pydantic import Field

from iabtrial.domain.design.spec import MAX_SITES
from iabtrial.domain.supply.kit_lists import MAX_KITS
from iabtrial.messages.base import Reasoned, Reply, example
from iabtrial.values import Flag, Input, Name, Reason

MAX_CODES = 1000
_EXPIRES = "A date such as 2031-06-30, which lasts to its end in UTC, a month, or a time."


class NewKit(Input):
    code: Name
    arm: Name
    site: Name | None = Field(None, description="Needed if the design lists sites.")
    expires: Name | None = Field(None, description=_EXPIRES)


class KitList(Input):
    model_config = example(kits=[{"code": "K-4821", "arm": "low", "site": "North", "expires": "2031-06-30"}])

    kits: list[NewKit] = Field(min_length=1, max_length=MAX_KITS)


class KitOrder(Input):
    """Kits for the service to give random codes to."""

    model_config = example(per_arm=20, sites=["North"], expires="2031-06-30")

    per_arm: Annotated[int, Field(strict=True, ge=1, le=MAX_KITS)] = Field(
        description="The number of kits of each arm, at each site."
    )
    sites: list[Name] | None = Field(None, min_length=1, max_length=MAX_SITES, description="Default: all of yours.")
    expires: Name | None = Field(None, description=_EXPIRES)
    in_stock: Flag = Field(False, description="They can be dispensed at once. Otherwise they are on order.")


class KitDelivery(Reasoned):
    model_config = example(site="North", reason="Delivery note 17")

    site: Name | None = None


class _SomeKits(Reasoned):
    codes: list[Name] = Field(min_length=1, max_length=MAX_CODES)


class KitMove(_SomeKits):
    model_config = example(codes=["K-4821"], site="South", reason="Resupply")

    site: Name


class KitMark(_SomeKits):
    model_config = example(codes=["K-4821"], status="damaged", reason="Fridge failure")

    status: Literal["damaged", "lost", "in_stock"]


class CodeBreak(Input):
    model_config = example(participant_id="P-001", reason="Suspected overdose")

    participant_id: Name
    reason: Reason


class Dispensing(Input):
    model_config = example(participant_id="P-001", last_kit="K-4821", last_kit_was="lost", reason="Left on a bus")

    participant_id: Name
    last_kit: Name = Field(description="The code of their latest kit, which makes a repeat of this request safe.")
    last_kit_was: Literal["used", "lost", "damaged"] = Field(description="`used` asks for a further kit.")
    reason: Reason


class KitView(Reply):
    code: str
    arm: str
    site: str | None
    expires: str | None
    status: str = Field(description="on_order, in_stock, dispensed, damaged, lost, expired, or taken by mistake.")


class LoadedKits(Reply):
    loaded: int
    warnings: list[str] = Field(description="Ways in which the labels could give the arms away.")


class GeneratedKits(Reply):
    kits: list[KitView] = Field(description="For the packer, in order of site and code.")


class ChangedKits(Reply):
    changed: int = Field(description="How many kits changed. Any others were already as asked.")


class StockLevel(Reply):
    site: str | None
    arm: str
    usable: int
    expiring: int = Field(description="Those among them that expire within 30 days.")
    on_order: int
    low: bool = Field(description="The arm is open, and has no more than the design's `low_stock`.")


class StockReport(Reply):
    levels: list[StockLevel]
    warnings: list[str]


class Dispensed(Reply):
    participant_id: str
    kit: str
    new: bool = Field(
        description="False if this kit had already followed `last_kit`, so that nothing more was dispensed."
    )


class BrokenCode(Reply):
    participant_id: str
    arm: str
    treatment: str | None = Field(description="The contents of the kit that they are recorded as having taken.")
