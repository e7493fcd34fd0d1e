"""The design form's fields for the statistician: the plan, stopping and allocation, with what each choice costs."""

from collections.abc import Iterator, Mapping

from iabtrial.console.controls import CHECKBOX, NUMBER, NUMBER_CODES, RADIO, RATIO, SELECT, WHOLE, WHOLES, Control
from iabtrial.console.design.sections import PLANNED, UNPLANNED, FormSection, design_field
from iabtrial.console.forms import Field
from iabtrial.reports.wording import METHODS
from iabtrial.stats.policies import PARAMETERS, POLICIES, POLICY_NAMES
from iabtrial.stats.policies.paper import DEFAULT_ALPHA
from iabtrial.stats.policies.parameters import PositiveNumber, WholeNumbers
from iabtrial.text import typed_number

USUAL = "usual"
_HAS_RULES = f"{UNPLANNED}&outcome.kind=continuous binary"
_POCOCK_SIMON = "balance.name=pocock-simon"
_WORDED_HERE = ("ratio", "block_sizes", "alpha", "gamma", "sd")
_CONTROLS = {PositiveNumber: NUMBER, WholeNumbers: WHOLES}


def _read_looks(text: str) -> int | list[float]:
    if text.isdecimal():
        count: int = WHOLE.read(text)
        return count
    return [NUMBER.read(part) for part in text.replace(",", " ").split()]


def _write_looks(looks: int | list[float]) -> str:
    return str(looks) if isinstance(looks, int) else ", ".join(map(str, looks))


def _write_weights(weights: Mapping[str, float]) -> str:
    return "\n".join(f"{factor} = {typed_number(weight)}" for factor, weight in weights.items())


def _parameter(name: str, help: str, kind: Control, label: str = "") -> Field:
    """It is shown for the policies that take it."""
    takers = [policy.name for policy in POLICIES if name in policy.parameters()]
    return design_field(f"policy.{name}", help, kind, label=label, when=f"policy.name={' '.join(takers)}")


def _other_parameters() -> Iterator[Field]:
    """A parameter with no wording in this file is offered in its policy's own words."""
    for name, parameter in PARAMETERS.items():
        if name not in _WORDED_HERE:
            label = name.replace("_", " ").capitalize()
            yield _parameter(name, parameter.description, _CONTROLS[type(parameter)], label)


_PLAN = (
    design_field(
        "plan.estimand",
        "Taking a treatment is judged by assuming that assignment acts only through what is taken, and that the "
        "effect is the same in those who would refuse. Intention to treat assumes neither, but refusals dilute it.",
        RADIO,
        {"effect": "The effect of taking the treatment", "itt": "Intention to treat"},
        when=PLANNED,
    ),
    design_field(
        "plan.looks",
        "How many, or fractions of the size such as 0.5, 0.75, 1. More looks stop sooner on average, and need a "
        "slightly larger maximum size.",
        Control("text", _read_looks, _write_looks),
        when=PLANNED,
    ),
    design_field(
        "plan.alpha",
        "The chance of showing a treatment that does not work: one-sided, over all treatments and looks. "
        "A smaller one needs more people.",
        NUMBER,
        when=PLANNED,
    ),
    design_field(
        "plan.margin",
        "The advantage over the control that must be beaten, in the outcome's units. Negative for non-inferiority.",
        NUMBER,
        when=PLANNED,
    ),
    design_field(
        "plan.spending",
        "obrien-fleming stops early only on strong evidence. pocock stops sooner, but needs a larger maximum size. "
        "Or a family, such as hwang-shih-decani:gamma=-4 or power:rho=2.",
        when=PLANNED,
    ),
    design_field(
        "plan.futility",
        "A look advises stopping when no treatment is likely to be shown to work. That ends a hopeless trial much "
        "sooner, and costs a few points of power.",
        CHECKBOX,
        when=PLANNED,
    ),
    design_field(
        "plan.drop_arms",
        "Its places go to the other arms. It can then never be shown to work.",
        CHECKBOX,
        when=PLANNED,
    ),
)

_RULES = (
    design_field(
        "stopping.superiority",
        "Advise stopping when one treatment is clearly better than every other.",
        CHECKBOX,
        when=_HAS_RULES,
    ),
    design_field(
        "stopping.futility_margin",
        "Advise stopping when no treatment can beat the control by more than this, in the outcome's units.",
        NUMBER,
        when=_HAS_RULES,
    ),
    design_field(
        "stopping.equivalence_margin",
        "Advise stopping when all treatments are within this of one another.",
        NUMBER,
        when=_HAS_RULES,
    ),
    design_field("stopping.alpha", "The error rate over all looks together.", NUMBER, required=True, when=UNPLANNED),
    design_field("stopping.min_outcomes", "No rule can be met sooner.", WHOLE, required=True, when=UNPLANNED),
    design_field("stopping.look_every", "If empty, the planned size ÷ 40.", WHOLE, when=UNPLANNED),
)

_AUTO_PAUSE = design_field(
    "stopping.auto_pause",
    "A plan's look counts as a rule. Everyone can then tell that one was met. Otherwise only monitors see the "
    "advice, and enrolment goes on.",
    CHECKBOX,
)

_ALLOCATION = (
    design_field(
        "policy.name",
        "“Fewest participants” is usual with a plan: each look moves the ratio, to reach a conclusion soonest. A fixed "
        "ratio is simplest to explain, and with three or more arms needs more people. The others favour the treatment "
        "that is ahead: they starve the control arm, seldom reach a conclusion, and let staff guess the next arm. With "
        "no plan, “Most people on the best treatment” is usual, or equal chances for a time to an event.",
        SELECT,
        {name: f"{METHODS.get(name, name)} ({name})" for name in dict.fromkeys([*METHODS, *POLICY_NAMES])},
        blank="Usual",
    ),
    _parameter("ratio", "One number for each arm, such as 2:1. Equal if empty.", RATIO),
    _parameter(
        "block_sizes", "Multiples of the ratio's sum, such as 6, 9. Until you set them, they follow the ratio.", WHOLES
    ),
    _parameter(
        "alpha",
        f"Take it from a design study. Smaller keeps allocation equal for longer. {DEFAULT_ALPHA} if empty.",
        NUMBER,
    ),
    _parameter("gamma", "Smaller keeps allocation equal for longer. 20 if empty.", NUMBER),
    *_other_parameters(),
    design_field(
        "balance.name",
        "Usual means blocks for a ratio of your choice, and otherwise minimisation if there is a plan. Better "
        "balance makes draws easier to guess: under minimisation, about two in three for someone who knows every "
        "earlier one. Only blocks ever make a draw certain.",
        RADIO,
        {USUAL: "Usual", "minimisation": "Minimisation", "pocock-simon": "Pocock–Simon", "none": "None"},
    ),
    design_field(
        "balance.probability",
        "Higher balances better, and is easier to guess. 0.8 if empty.",
        NUMBER,
        when=_POCOCK_SIMON,
    ),
    design_field(
        "balance.weights",
        "One on each line, like “Age = 2”. 1 for any that is left out.",
        NUMBER_CODES._replace(write=_write_weights),
        when=_POCOCK_SIMON,
    ),
    design_field("balance.site_weight", "1 if empty.", NUMBER, when=_POCOCK_SIMON),
    design_field(
        "burn_in",
        "How many are assigned equally before any adapting. If empty, 10 per arm, or none for “Fewest participants”.",
        WHOLE,
    ),
    design_field(
        "min_probability",
        "No open arm's share falls below this. A low one leaves the next arm easy to guess. If empty, 0.2 ÷ the "
        "number of arms; “Fewest participants” has a floor of its own.",
        NUMBER,
    ),
    design_field("update_every", "Assignments between updates from outcomes.", WHOLE, required=True),
    design_field("policy.sd", "Of the outcome. Estimated if empty.", NUMBER),
)

_ANALYSIS = (
    design_field(
        "off_protocol",
        "They always count in intention to treat. Count them as control only if the control is no treatment.",
        RADIO,
        {"exclude": "Left out of treatment effects", "control": "Counted as control"},
        required=True,
    ),
    design_field("planned_size", "Tunes the anytime intervals. If empty, the maximum size or 1,000.", WHOLE),
)

SECTIONS = (
    FormSection("Stopping", "Do you want to change the plan's test or its looks?", _PLAN),
    FormSection("Stopping", "Do you want to change the stopping rules?", _RULES),
    FormSection("Stopping", "Should enrolment pause when stopping is advised?", (_AUTO_PAUSE,)),
    FormSection("Allocation", "Do you want to choose how arms are allocated?", _ALLOCATION),
    FormSection("Analysis", "Do you want to change the analysis?", _ANALYSIS),
)
