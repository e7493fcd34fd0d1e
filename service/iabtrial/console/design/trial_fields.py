"""The design form's fields for what is studied, in whom and where."""

from iabtrial.console.controls import (
    CHECKBOX,
    COVARIATES,
    CRITERIA,
    LINES,
    NUMBER,
    RADIO,
    SITES,
    STRATA,
    WHOLE,
    YES_NO,
    Control,
)
from iabtrial.console.design.sections import FormSection, design_field
from iabtrial.domain.design.spec import DEFAULT_LOW_STOCK

OPEN_LABEL = "open"
_CONTINUOUS = "outcome.kind=continuous"
_TIMED = "outcome.kind=time_to_event"

_ESSENTIALS = (
    design_field("id", "For addresses and file names, such as knee-pain. It never changes.", required=True),
    design_field("title", "The name that staff see on every page."),
    design_field("arms", "One on each line, and at least two. The first is the control.", LINES, required=True),
    design_field(
        "outcome.higher_is_better",
        "It decides which treatment can be named the best, so check it twice. For the time to a harmful event, such "
        "as relapse, higher is better.",
        YES_NO,
        {"yes": "Higher, or yes", "no": "Lower, or no"},
        label="Which outcome is better?",
        required=True,
    ),
    design_field(
        "planned",
        "A plan ends in a conclusion, and its size is fixed from the first look. With none you may stop at any time, "
        "but a conclusion takes far more people.",
        YES_NO,
        {"yes": "Yes: a planned trial", "no": "No: open-ended"},
        label="Does the trial have a plan?",
        required=True,
    ),
    design_field(
        "max_participants",
        "Enrolment stops at this many. A plan needs it, and “iabtrial design” can find it.",
        WHOLE,
        blank="No limit, which only a trial with no plan may have",
    ),
)

_OUTCOME = (
    design_field(
        "outcome.kind",
        "What coordinators will enter for each participant.",
        RADIO,
        {"continuous": "A number", "binary": "Yes or no", "time_to_event": "Time to an event"},
        required=True,
    ),
    design_field("outcome.name", "What is measured and when, such as “Pain score at 12 weeks”."),
    design_field(
        "outcome.unit",
        "For a number, such as mmHg or points. For times and the horizon: days (if empty), weeks, months or years.",
        when="outcome.kind=continuous time_to_event",
    ),
    design_field("outcome.min", "Anything lower is refused as a slip.", NUMBER, when=_CONTINUOUS),
    design_field("outcome.max", "Anything higher is refused too.", NUMBER, when=_CONTINUOUS),
    design_field("outcome.horizon", "How long each participant is followed.", NUMBER, required=True, when=_TIMED),
    design_field(
        "outcome.measure",
        "The mean counts all the time up to the horizon. The share counts only who reaches it.",
        RADIO,
        {"restricted_mean": "Mean event-free time", "event_free": "Share event-free"},
        when=_TIMED,
    ),
)

_DUE = (
    design_field("outcome_due.days", "From assignment. The list of participants then says who is overdue.", WHOLE),
    design_field("outcome_due.grace_days", "After these it is overdue. 7 if empty.", WHOLE),
)

_BLINDING = (
    design_field(
        "blinding",
        "In a double-blind trial, staff are given a kit's code and no arm. A pharmacist supplies the kits.",
        Control("radio", lambda text: None if text == OPEN_LABEL else text),
        {OPEN_LABEL: "Open-label", "double": "Double-blind"},
    ),
    design_field(
        "low_stock",
        f"Pharmacists are warned when a site has this many kits of an arm, or fewer. {DEFAULT_LOW_STOCK} if empty.",
        WHOLE,
        when="blinding=double",
    ),
)

_SITES = (
    design_field("sites", "One on each line. If you list any, every participant needs one.", SITES),
    design_field(
        "stratify_by_site",
        "The arms are then balanced within each site, which helps staff there to guess the next.",
        CHECKBOX,
    ),
)

_STRATA = design_field(
    "strata", "One factor on each line, like “Age: under 65, 65 or over”. Staff give each before the draw.", STRATA
)
_COVARIATES = design_field(
    "covariates",
    "Facts from before the draw. Adjusting for them saves participants. One on each line, like “Age: number”, "
    "“Weight: number from 30 to 250” or “Smoker: no, yes”.",
    COVARIATES,
)
_ELIGIBILITY = design_field(
    "eligibility",
    "One on each line, like “Consent: Has given written consent”. Staff must tick them all before a draw.",
    CRITERIA,
)
_ID_PATTERN = design_field("id_pattern", "Such as LDS-###, with # for a digit and @ for a letter.")
_MODE = design_field(
    "mode",
    "A simulated trial is marked on every page, and once opened can never become a real one.",
    RADIO,
    {"live": "Real participants", "simulation": "Simulation or training"},
    required=True,
)

SECTIONS = (
    FormSection("The trial", "", _ESSENTIALS),
    FormSection("Outcome", "What is the outcome, and of what type?", _OUTCOME),
    FormSection("Outcome", "Is the outcome due at a set time?", _DUE),
    FormSection("Conduct", "Is the trial double-blind?", _BLINDING),
    FormSection("Conduct", "Is it only a rehearsal?", (_MODE,)),
    FormSection("Enrolment", "Is there more than one site?", _SITES),
    FormSection("Enrolment", "Should the arms be balanced on age, sex or the like?", (_STRATA,)),
    FormSection("Enrolment", "Will you record facts that predict the outcome?", (_COVARIATES,)),
    FormSection("Enrolment", "Should staff tick an eligibility checklist?", (_ELIGIBILITY,)),
    FormSection("Enrolment", "Do participant IDs have a fixed form?", (_ID_PATTERN,)),
)
