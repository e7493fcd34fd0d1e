"""A trial's design as a form, with a sentence of help for each choice."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from iabtrial.console.forms import (
    CHECKBOX,
    LINES,
    NUMBER,
    RADIO,
    RATIO,
    SELECT,
    STRATA,
    WHOLE,
    WHOLES,
    YES_NO,
    Field,
    Form,
    written,
)
from iabtrial.domain.amendments import FROZEN, NEVER_CHANGE
from iabtrial.domain.design import Design
from iabtrial.messages.trials import TrialView
from iabtrial.stats.policies import PARAMETERS, POLICIES, POLICY_NAMES
from iabtrial.stats.policies.paper import DEFAULT_ALPHA
from iabtrial.stats.policies.parameters import PositiveNumber, WholeNumbers

_METHODS = {
    "2sls-directed": "Adaptive, allowing for non-compliance",
    "permuted-block": "Fixed: permuted blocks",
    "uniform": "Fixed: simple randomisation",
    "2sls-epsilon-decay": "Adaptive, with a falling share at random",
    "2sls-fixed-schedule": "Adaptive, with a minimum for each arm",
    "2sls-adaptive": "Adaptive, with a self-tuning minimum",
    "thompson-itt": "Response-adaptive by arm assigned",
    "ucb-itt": "Highest upper limit by arm assigned",
    "ucb-at": "Highest upper limit by treatment taken",
}
_CONTINUOUS = "outcome.kind=continuous"
_WORDED_HERE = ("ratio", "block_sizes", "alpha", "gamma", "sd")
_CONTROLS = {PositiveNumber: NUMBER, WholeNumbers: WHOLES}


def _when_it_applies(parameter: str) -> str:
    names = [policy.name for policy in POLICIES if parameter in policy.parameters()]
    return f"policy.name={' '.join(names)}"


def _other_parameters() -> Iterator[Field]:
    """A parameter with no wording in this file is offered in its policy's own words."""
    for name, parameter in PARAMETERS.items():
        if name not in _WORDED_HERE:
            label = name.replace("_", " ").capitalize()
            kind = _CONTROLS[type(parameter)]
            yield Field(f"policy.{name}", label, parameter.description, kind, when=_when_it_applies(name))


_SECTIONS = {
    "The trial": (
        Field("title", "Title", "The name that staff see on every page."),
        Field(
            "id", "Short ID", "Used in addresses and file names, such as knee-pain. It never changes.", required=True
        ),
        Field(
            "mode",
            "Purpose",
            "A simulated trial is marked on every page, and can never become a real one.",
            RADIO,
            {"live": "Real participants", "simulation": "Simulation or training"},
            required=True,
        ),
        Field("arms", "Arms", "One on each line, and at least two. The first is the control.", LINES, required=True),
        Field("max_participants", "Maximum size", "Enrolment stops at this many. Leave it empty for no limit.", WHOLE),
    ),
    "Primary outcome": (
        Field("outcome.name", "Name", "What is measured and when, such as “Pain score at 12 weeks”."),
        Field(
            "outcome.kind",
            "Type",
            "What coordinators will enter for each participant.",
            RADIO,
            {"continuous": "A number", "binary": "Yes or no"},
            required=True,
        ),
        Field(
            "outcome.higher_is_better",
            "Which is better for the participant?",
            "Allocation moves towards the better treatment, so check this twice.",
            YES_NO,
            {"yes": "Higher, or yes", "no": "Lower, or no"},
            required=True,
        ),
        Field("outcome.min", "Lowest possible value", "Anything lower is refused as a slip.", NUMBER, when=_CONTINUOUS),
        Field("outcome.max", "Highest possible value", "Anything higher is refused too.", NUMBER, when=_CONTINUOUS),
    ),
    "Sites and strata": (
        Field("sites", "Sites", "One on each line. If you list any, every participant needs one.", LINES),
        Field("stratify_by_site", "Stratify by site", "Blocks then balance the arms within each site.", CHECKBOX),
        Field(
            "strata",
            "Strata",
            "One factor on each line, like “Age: under 65, 65 or over”. They balance block allocation only.",
            STRATA,
        ),
    ),
    "Allocation": (
        Field(
            "policy.name",
            "Method",
            "The first suits most trials: it favours the treatment that works best when taken.",
            SELECT,
            {name: f"{_METHODS.get(name, name)} ({name})" for name in dict.fromkeys([*_METHODS, *POLICY_NAMES])},
            required=True,
        ),
        Field(
            "policy.ratio",
            "Allocation ratio",
            "One number for each arm, such as 2:1. Equal if empty.",
            RATIO,
            when=_when_it_applies("ratio"),
        ),
        Field(
            "policy.block_sizes",
            "Block sizes",
            "Multiples of the ratio's sum, such as 6, 9. Until you set them, they follow the ratio.",
            WHOLES,
            when=_when_it_applies("block_sizes"),
        ),
        Field(
            "policy.alpha",
            "Tuning value alpha",
            f"Take it from a design study. Smaller keeps allocation equal for longer. {DEFAULT_ALPHA} if empty.",
            NUMBER,
            when=_when_it_applies("alpha"),
        ),
        Field(
            "policy.gamma",
            "Tuning value gamma",
            "Smaller keeps allocation equal for longer. 20 if empty.",
            NUMBER,
            when=_when_it_applies("gamma"),
        ),
        *_other_parameters(),
        Field(
            "burn_in",
            "Balanced start (burn-in)",
            "How many go into balanced blocks before any adapting. 10 per arm if empty.",
            WHOLE,
        ),
        Field(
            "min_probability",
            "Minimum probability",
            "No open arm falls below this, so the next arm cannot be foreseen. If empty, 0.2 ÷ the number of arms.",
            NUMBER,
        ),
    ),
    "Stopping rules": (
        Field(
            "stopping.superiority",
            "Recommend stopping for superiority",
            "When one treatment is clearly better than every other.",
            CHECKBOX,
        ),
        Field(
            "stopping.futility_margin",
            "Futility margin",
            "Recommend stopping when no treatment can beat the control by more than this, in the outcome's units.",
            NUMBER,
        ),
        Field(
            "stopping.equivalence_margin",
            "Equivalence margin",
            "Recommend stopping when all treatments are within this of one another.",
            NUMBER,
        ),
        Field("stopping.alpha", "Significance level", "The error rate over all looks together.", NUMBER, required=True),
        Field(
            "stopping.auto_pause",
            "Pause enrolment when a rule is met",
            "Otherwise monitors see the recommendation, and enrolment goes on.",
            CHECKBOX,
        ),
    ),
    "For the statistician": (
        Field(
            "off_protocol",
            "Those who take none of the treatments",
            "They always count in intention to treat. Count them as control only if the control is no treatment.",
            RADIO,
            {"exclude": "Leave out of treatment effects", "control": "Count as control"},
            required=True,
        ),
        Field(
            "planned_size", "Planned size", "Tunes the anytime intervals. If empty, the maximum size or 1,000.", WHOLE
        ),
        Field("update_every", "Update interval", "Assignments between updates from outcomes.", WHOLE, required=True),
        Field("policy.sd", "Standard deviation", "Of the outcome, for allocation. Estimated if empty.", NUMBER),
        Field("stopping.min_outcomes", "First look", "Outcomes before a rule can be met.", WHOLE, required=True),
        Field("stopping.look_every", "Look interval", "Outcomes between looks. If empty, planned size ÷ 40.", WHOLE),
    ),
}
FIELDS = [replace(each, section=section) for section, fields in _SECTIONS.items() for each in fields]


def defaults() -> dict[str, str]:
    """The design's own, except that which direction is better has to be chosen."""
    typed = written(FIELDS, Design(id="new", arms=["a", "b"]).model_dump())
    return typed | {"id": "", "arms": "", "outcome.higher_is_better": ""}


def changeable(trial: TrialView) -> list[Field]:
    return [each for each in FIELDS if each.name not in (*NEVER_CHANGE, *(FROZEN if trial.enrolled else ()))]


def changes(form: Form, trial: TrialView) -> dict[str, Any]:
    """Only what was edited, so that everything else keeps its value, or goes on following its default."""
    values = form.read()
    before = written(FIELDS, dict(trial))
    found: dict[str, Any] = {}
    for each in changeable(trial):
        typed = form.typed[each.name].replace("\r\n", "\n").strip()
        if typed == before[each.name]:
            continue
        part, dot, name = each.name.partition(".")
        if dot:
            # An emptied field is sent as None, which resets it.
            found.setdefault(part, {})[name] = values.get(part, {}).get(name)
        else:
            found[part] = values.get(part, Design.model_fields[part].default)
    if "name" in found.get("policy", {}):
        # Naming a policy replaces the old one whole, so the parameters that were left as they stood are sent too.
        found["policy"] = values["policy"]
    return found


def summary(trial: TrialView) -> Iterator[tuple[Field, str]]:
    """Each choice that has a value, in the form's words."""
    typed = written(FIELDS, dict(trial))
    for each in FIELDS:
        if text := (typed[each.name] or "no").capitalize() if each.kind is CHECKBOX else typed[each.name]:
            yield each, each.choices.get(text, text)
