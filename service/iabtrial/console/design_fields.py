"""The fields of the design form, with a sentence of help for each choice."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from iabtrial.console.forms import (
    CHECKBOX,
    COVARIATES,
    CRITERIA,
    LINES,
    NUMBER,
    NUMBER_CODES,
    RADIO,
    RATIO,
    SELECT,
    SITES,
    STRATA,
    WHOLE,
    WHOLES,
    YES_NO,
    Field,
    Kind,
)
from iabtrial.console.words import number
from iabtrial.reports.wording import METHODS
from iabtrial.stats.policies import PARAMETERS, POLICIES, POLICY_NAMES
from iabtrial.stats.policies.paper import DEFAULT_ALPHA
from iabtrial.stats.policies.parameters import PositiveNumber, WholeNumbers

_CONTINUOUS = "outcome.kind=continuous"
_TIMED = "outcome.kind=time_to_event"
PLANNED, UNPLANNED = "planned=yes", "planned=no"
_POCOCK_SIMON = "balance.name=pocock-simon"
OPEN = "open"
USUAL = "usual"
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
    return "\n".join(f"{factor} = {number(weight)}" for factor, weight in weights.items())


_LOOKS = Kind("text", _read_looks, _write_looks)
_WEIGHTS = NUMBER_CODES._replace(write=_write_weights)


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


SECTIONS = {
    "The trial": (
        Field("title", "Title", "The name that staff see on every page."),
        Field(
            "id", "Short ID", "Used in addresses and file names, such as knee-pain. It never changes.", required=True
        ),
        Field(
            "mode",
            "Purpose",
            "A simulated trial is marked on every page, and once opened can never become a real one.",
            RADIO,
            {"live": "Real participants", "simulation": "Simulation or training"},
            required=True,
        ),
        Field("arms", "Arms", "One on each line, and at least two. The first is the control.", LINES, required=True),
        Field(
            "blinding",
            "Blinding",
            "In a double-blind trial, staff are given a kit's code and no arm. A pharmacist supplies the kits.",
            Kind("radio", lambda text: None if text == OPEN else text),
            {OPEN: "Open-label", "double": "Double-blind"},
        ),
        Field(
            "low_stock",
            "Low stock",
            "Pharmacists are warned when a site has this many kits of an arm, or fewer. Empty means 3.",
            WHOLE,
            when="blinding=double",
        ),
        Field(
            "max_participants",
            "Maximum size",
            "Enrolment stops at this many. A planned trial needs it, and a design study (iabtrial design) can find it.",
            WHOLE,
            blank="No limit, which only a trial with no plan may have",
        ),
    ),
    "Primary outcome": (
        Field("outcome.name", "Name", "What is measured and when, such as “Pain score at 12 weeks”."),
        Field(
            "outcome.kind",
            "Type",
            "What coordinators will enter for each participant.",
            RADIO,
            {"continuous": "A number", "binary": "Yes or no", "time_to_event": "The time to an event"},
            required=True,
        ),
        Field(
            "outcome.higher_is_better",
            "Which is better for the participant?",
            "It decides which treatment can be named the best, so check it twice. For the time to a harmful event, "
            "such as relapse, higher is better.",
            YES_NO,
            {"yes": "Higher, or yes", "no": "Lower, or no"},
            required=True,
        ),
        Field(
            "outcome.unit",
            "Unit",
            "For a number, such as mmHg or points. For times and the horizon: days (if empty), weeks, months or years.",
            when="outcome.kind=continuous time_to_event",
        ),
        Field("outcome.min", "Lowest possible value", "Anything lower is refused as a slip.", NUMBER, when=_CONTINUOUS),
        Field("outcome.max", "Highest possible value", "Anything higher is refused too.", NUMBER, when=_CONTINUOUS),
        Field("outcome.horizon", "Horizon", "How long each participant is followed.", NUMBER, when=_TIMED),
        Field(
            "outcome.measure",
            "What is compared",
            "If neither is chosen, the mean.",
            RADIO,
            {
                "restricted_mean": "Mean event-free time, up to the horizon",
                "event_free": "Share event-free at the horizon",
            },
            when=_TIMED,
        ),
        Field(
            "outcome_due.days", "Days until it is due", "From assignment. The worklist then says who is overdue.", WHOLE
        ),
        Field("outcome_due.grace_days", "Days of grace", "After these it is overdue. 7 if empty.", WHOLE),
    ),
    "Plan": (
        Field(
            "planned",
            "Does the trial have a plan?",
            "A plan tests each treatment against the control at set looks, and ends in a conclusion. Its size is fixed "
            "from the first look. With no plan you may stop at any time, but a conclusion takes far more people.",
            YES_NO,
            {"yes": "Yes: a planned trial", "no": "No: open-ended"},
        ),
        Field(
            "plan.estimand",
            "What is tested",
            "Taking a treatment is judged by assuming that assignment acts only through what is taken, and that the "
            "effect is the same in those who would refuse. Intention to treat assumes neither, but refusals dilute it.",
            RADIO,
            {"effect": "The effect of taking it", "itt": "Intention to treat"},
            when=PLANNED,
        ),
        Field(
            "plan.looks",
            "Looks",
            "How many, or fractions of the size such as 0.5, 0.75, 1. More looks stop sooner on average, and need a "
            "slightly larger maximum size.",
            _LOOKS,
            when=PLANNED,
        ),
        Field(
            "plan.alpha",
            "Error rate",
            "The chance of showing a treatment that does not work: one-sided, over all treatments and looks. "
            "A smaller one needs more people.",
            NUMBER,
            when=PLANNED,
        ),
        Field(
            "plan.margin",
            "Margin",
            "The advantage over the control that must be beaten, in the outcome's units. Negative for non-inferiority.",
            NUMBER,
            when=PLANNED,
        ),
        Field(
            "plan.futility",
            "Advise stopping when no treatment is likely to be shown",
            "It ends a hopeless trial much sooner, and costs a few points of power.",
            CHECKBOX,
            when=PLANNED,
        ),
        Field(
            "plan.drop_arms",
            "Close a futile arm automatically",
            "Its places go to the other arms. It can then never be shown to work.",
            CHECKBOX,
            when=PLANNED,
        ),
    ),
    "Sites and strata": (
        Field("sites", "Sites", "One on each line. If you list any, every participant needs one.", SITES),
        Field(
            "stratify_by_site",
            "Stratify by site",
            "The arms are then balanced within each site, which helps staff there to guess the next.",
            CHECKBOX,
        ),
        Field(
            "strata",
            "Strata",
            "One factor on each line, like “Age: under 65, 65 or over”. The arms are balanced on each.",
            STRATA,
        ),
    ),
    "Enrolment": (
        Field(
            "covariates",
            "Covariates",
            "Facts from before the draw that predict the outcome. Adjusting for them saves participants. One on each "
            "line, like “Age: number”, “Weight: number from 30 to 250” or “Smoker: no, yes”.",
            COVARIATES,
        ),
        Field(
            "eligibility",
            "Eligibility checklist",
            "One on each line, like “Consent: Has given written consent”. Staff must tick them all before a draw.",
            CRITERIA,
        ),
        Field("id_pattern", "Form of participant IDs", "Such as LDS-###, with # for a digit and @ for a letter."),
    ),
    "Allocation": (
        Field(
            "policy.name",
            "Method",
            "The first moves the ratio at each look, to reach a conclusion soonest. A fixed ratio is simplest to "
            "explain, and with three or more arms needs more people. The others favour the treatment that is ahead: "
            "they starve the control arm, seldom reach a conclusion, and let staff guess the next arm.",
            SELECT,
            {name: f"{METHODS.get(name, name)} ({name})" for name in dict.fromkeys([*METHODS, *POLICY_NAMES])},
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
            "balance.name",
            "Balance",
            "Usual means blocks for a ratio of your choice, and otherwise minimisation if there is a plan. Better "
            "balance makes draws easier to guess: under minimisation, about two in three for someone who knows every "
            "earlier one. Only blocks ever make a draw certain.",
            RADIO,
            {USUAL: "Usual", "minimisation": "Minimisation", "pocock-simon": "Pocock–Simon", "none": "None"},
        ),
        Field(
            "balance.probability",
            "Chance of the arm that balances best",
            "Higher balances better, and is easier to guess. 0.8 if empty.",
            NUMBER,
            when=_POCOCK_SIMON,
        ),
        Field(
            "balance.weights",
            "Weights of the strata",
            "One on each line, like “Age = 2”. 1 for any that is left out.",
            _WEIGHTS,
            when=_POCOCK_SIMON,
        ),
        Field("balance.site_weight", "Weight of the site", "1 if empty.", NUMBER, when=_POCOCK_SIMON),
        Field(
            "burn_in",
            "Balanced start (burn-in)",
            "How many are assigned equally before any adapting. If empty, 10 per arm, or none for the first method.",
            WHOLE,
        ),
        Field(
            "min_probability",
            "Minimum probability",
            "No open arm's share falls below this. A low one leaves the next arm easy to guess. If empty, 0.2 ÷ the "
            "number of arms; the first method has a floor of its own.",
            NUMBER,
        ),
    ),
    "Stopping rules": (
        Field(
            "stopping.superiority",
            "Recommend stopping for superiority",
            "When one treatment is clearly better than every other.",
            CHECKBOX,
            when=UNPLANNED,
        ),
        Field(
            "stopping.futility_margin",
            "Futility margin",
            "Recommend stopping when no treatment can beat the control by more than this, in the outcome's units.",
            NUMBER,
            when=UNPLANNED,
        ),
        Field(
            "stopping.equivalence_margin",
            "Equivalence margin",
            "Recommend stopping when all treatments are within this of one another.",
            NUMBER,
            when=UNPLANNED,
        ),
        Field(
            "stopping.alpha",
            "Significance level",
            "The error rate over all looks together.",
            NUMBER,
            required=True,
            when=UNPLANNED,
        ),
        Field(
            "stopping.auto_pause",
            "Pause enrolment when a rule is met",
            "A plan's look counts as a rule. Otherwise monitors see the recommendation, and enrolment goes on.",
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
        Field(
            "plan.spending",
            "Spending function",
            "obrien-fleming stops early only on strong evidence. pocock stops sooner, but needs a larger maximum size. "
            "Or a family, such as hwang-shih-decani:gamma=-4 or power:rho=2.",
            when=PLANNED,
        ),
        Field("policy.sd", "Standard deviation", "Of the outcome, for allocation. Estimated if empty.", NUMBER),
        Field(
            "stopping.min_outcomes",
            "First look",
            "Outcomes before a rule can be met.",
            WHOLE,
            required=True,
            when=UNPLANNED,
        ),
        Field(
            "stopping.look_every",
            "Look interval",
            "Outcomes between looks. If empty, planned size ÷ 40.",
            WHOLE,
            when=UNPLANNED,
        ),
    ),
}
FIELDS = [replace(each, section=section) for section, fields in SECTIONS.items() for each in fields]
