"""The features that a trial can have, the pairs that are refused, and a few designs that hold every other pair."""

import random
from functools import reduce
from itertools import combinations

HORIZON = 10
SIZE = 36
TIMES = {"kind": "time_to_event", "horizon": HORIZON}
OWN_RULES = {
    "spending": "haybittle-peto",
    "futility": 0.2,
    "harm": {"alpha": 0.1},
    "meetings": True,
    "target_effect": 0.3,
}

CHOICES = [
    {
        "a number": {},
        "a number in a range": {"outcome": {"min": -50, "max": 50, "unit": "points"}},
        "yes/no": {"outcome": {"kind": "binary"}},
        "restricted mean": {"outcome": TIMES},
        "share event-free": {"outcome": TIMES | {"measure": "event_free", "unit": "weeks"}},
    },
    {
        "no plan": {},
        "futility rule": {"stopping": {"futility_margin": 0.1}},
        "plan": {"plan": {"looks": 3}},
        "ITT plan": {"plan": {"looks": 3, "estimand": "itt"}},
        "non-inferiority plan": {"plan": {"looks": 3, "margin": -0.2}},
        "plan that drops arms": {"plan": {"looks": 3, "drop_arms": True}},
        "plan with the protocol's own rules": {"plan": {"looks": 3} | OWN_RULES},
    },
    {
        "usual allocation": {},
        "unequal blocks": {"policy": {"name": "permuted-block", "ratio": [2, 1, 1]}},
        "unequal minimisation": {"policy": {"name": "permuted-block", "ratio": [2, 1, 1]}, "balance": "minimisation"},
        "Pocock-Simon": {"policy": "uniform", "balance": "pocock-simon"},
        "adaptive": {"policy": "2sls-directed", "burn_in": 6, "update_every": 2},
        "adaptive minimisation": {"policy": "thompson-itt", "burn_in": 6, "balance": "minimisation"},
    },
    {"by API": {}, "by file": {}, "by REDCap": {}, "by simulator": {}},
]
"""A trial has one of each. The last says how its data arrive."""

OPTIONS = {
    "lower is better": {"outcome": {"higher_is_better": False}},
    "blinding": {"blinding": "double"},
    "sites": {"sites": ["North", "South"], "stratify_by_site": True},
    "strata": {"strata": {"stage": ["early", "late"]}},
    "covariates": {"covariates": {"age": {"kind": "number", "min": 0, "max": 120}}},
    "eligibility": {"eligibility": {"consent": "Has given consent"}},
    "form of IDs": {"id_pattern": "@-###"},
    "due date": {"outcome_due": {"days": 100}},
    "off protocol as control": {"off_protocol": "control"},
    "automatic pause": {"stopping": {"auto_pause": True}},
}
"""A trial has any of these."""

FEATURES = reduce(dict.__or__, CHOICES) | OPTIONS

REFUSED = {
    frozenset((outcome, other)): reason
    for outcome in ("restricted mean", "share event-free")
    for other, reason in {
        "futility rule": "This rule cannot use an outcome of the type “Time to an event”",
        "adaptive": "cannot use an outcome of the type “Time to an event”",
        "adaptive minimisation": "cannot use an outcome of the type “Time to an event”",
    }.items()
}


def design_with(names):
    design = {"arms": ["control", "low", "high"], "max_participants": SIZE}
    for name in sorted(names):
        for field, value in FEATURES[name].items():
            design[field] = design[field] | value if field in design and isinstance(value, dict) else value
    return design


def pairs_in(names):
    return set(map(frozenset, combinations(names, 2)))


PAIRS = pairs_in(FEATURES) - set().union(*map(pairs_in, CHOICES))


def covering_trials():
    """Lists of features that together hold every pair which is not refused."""
    luck, wanted, trials = random.Random(0), PAIRS - REFUSED.keys(), []
    while wanted:
        drawn = [_draw(luck) for _ in range(100)]
        allowed = [names for names in drawn if not pairs_in(names) & REFUSED.keys()]
        best = max(allowed, key=lambda names: len(pairs_in(names) & wanted))
        if pairs_in(best) & wanted:
            trials.append(best)
            wanted -= pairs_in(best)
    return trials


def _draw(luck):
    chosen = [luck.choice(list(choices)) for choices in CHOICES]
    return chosen + [name for name in OPTIONS if luck.random() < 0.5]
