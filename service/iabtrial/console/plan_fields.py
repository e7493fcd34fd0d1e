"""The fields of a `plan` that the form asks for in parts: futility with its threshold, and the harm boundary."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from iabtrial.console import controls
from iabtrial.console.forms import Field
from iabtrial.domain.design.plan import HarmSpec
from iabtrial.errors import InvalidInput

HARM_CHOICES = {"usual": "The usual one, as advice", "named": "The protocol’s own", "none": "None"}
WHOLE_OF = {"futility_threshold": "futility", "harm_alpha": "harm", "harm_spending": "harm"}
"""The field of the plan that each extra field of the form is a part of."""


def parts_of(field: Field) -> list[Field]:
    """The form's fields that stand for one of the design's."""
    if field.name == "plan.futility":
        threshold = replace(
            field,
            name="plan.futility_threshold",
            label="Futility threshold",
            help="A treatment is futile when its predictive power is below this, such as 0.1. By default 0.03, or "
            "0.01 for each arm. A higher one stops sooner and costs power, but never raises the type I error rate.",
            kind=controls.NUMBER,
        )
        return [field, threshold]
    if field.name == "plan.harm":
        if_named = replace(field, choices={}, when=f"{field.when}&plan.harm=named")
        help = {name: f"{each.description} By default {each.default}." for name, each in HarmSpec.model_fields.items()}
        alpha = replace(
            if_named, name="plan.harm_alpha", label="One-sided level for harm", help=help["alpha"], kind=controls.NUMBER
        )
        spending = replace(
            if_named, name="plan.harm_spending", label="Spending for harm", help=help["spending"], kind=controls.TEXT
        )
        return [field, alpha, spending]
    return [field]


def as_shown(plan: Mapping[str, Any]) -> dict[str, Any]:
    """A plan, by the form's fields."""
    futility, harm = plan["futility"], plan.get("harm")
    choice = "usual"
    if harm is not None:
        choice = "named" if harm else "none"
    boundary = harm or {}
    return {
        **plan,
        "futility": bool(futility),
        "futility_threshold": None if isinstance(futility, bool) else futility,
        "harm": choice,
        "harm_alpha": boundary.get("alpha"),
        "harm_spending": boundary.get("spending"),
    }


def as_sent(shown: Mapping[str, Any]) -> dict[str, Any]:
    """The plan that the form's fields stand for."""
    plan = {name: value for name, value in shown.items() if name not in WHOLE_OF}
    if "futility_threshold" in shown:
        if not shown.get("futility"):
            raise InvalidInput("A threshold needs futility to be on. Tick that, or clear this.", field="plan.futility")
        plan["futility"] = shown["futility_threshold"]
    boundary = {name: shown[f"harm_{name}"] for name in HarmSpec.model_fields if f"harm_{name}" in shown}
    plan["harm"] = {"usual": None, "named": boundary, "none": False}[shown.get("harm", "usual")]
    return plan
