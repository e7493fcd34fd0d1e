"""Generated trials for the analysis tests."""

import json
from dataclasses import replace

import numpy as np

from iabtrial.domain.design.spec import Design
from iabtrial.results.analysis import AnalysisSettings, analyze_data
from iabtrial.stats.data import TrialData

ARMS = ("control", "low", "high", "top", "peak")


def generate(effects=(0, 0.5, 1), n=600, *, seed=0, compliance=0.7, adaptive=True, drift=0.0, probabilities=None):
    """Those who do not comply take the control or the last treatment, and differ in their outcomes."""
    rng, m = np.random.default_rng(seed), len(effects)
    if probabilities is None and adaptive:
        probabilities = 0.2 / m + 0.8 * rng.dirichlet(np.ones(m), n)
    chances = np.full((n, m), 1 / m) if probabilities is None else probabilities
    assigned = (rng.random((n, 1)) >= chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    complies, eager = rng.random(n) < compliance, rng.random(n) < 0.3
    received = np.where(complies, assigned, eager * (m - 1))
    outcome = np.array(effects)[received] + ~complies * (2 * eager - 1) + drift * np.arange(n) / n + rng.normal(size=n)
    return TrialData(ARMS[:m], assigned, received, outcome, probabilities)


def from_rows(rows, m=2):
    """A trial with a fixed allocation, from (assigned, received, outcome) triples."""
    assigned, received, outcome = np.array(rows, float).reshape(-1, 3).T
    return TrialData(ARMS[:m], assigned.astype(int), received.astype(int), outcome)


def changed(data, **columns):
    return replace(data, **{name: np.asarray(values) for name, values in columns.items()})


def analysed(data, closed=(), **design):
    """The analysis, which is also checked to be valid JSON with a reason for whatever is absent."""
    settings = AnalysisSettings.of(
        Design(id="test", arms=list(data.arms), **design), [a not in closed for a in data.arms]
    )
    analysis = analyze_data(data, settings)
    json.dumps(analysis.model_dump(), allow_nan=False)
    for contrast in analysis.contrasts:
        for valid in (contrast.effect, contrast.adaptive_itt):
            assert bool(valid.reason) == (None in (valid.estimate, *valid.interval, *valid.anytime_interval))
        for textbook in (contrast.tsls, contrast.itt, contrast.as_treated):
            assert bool(textbook.reason) == (textbook.estimate is None) == (textbook.se is None)
    return analysis


def warnings(analysis):
    return {warning.code: warning.message for warning in analysis.warnings}


def columns(data):
    """The trial as a notebook or a file would hold it."""
    names = np.array([*data.arms, "off_protocol", ""])
    table = {"assigned": names[data.assigned], "received": names[data.received], "outcome": data.outcome}
    if data.probabilities is not None:
        table |= {f"p_{arm}": column for arm, column in zip(data.arms, data.probabilities.T, strict=True)}
    return table


def leaves(document, path=""):
    """A JSON document as one flat dict, which pytest.approx can compare."""
    if not isinstance(document, dict | list | tuple):
        return {path: document}
    items = document.items() if isinstance(document, dict) else enumerate(document)
    return {name: leaf for key, value in items for name, leaf in leaves(value, f"{path}/{key}").items()}
