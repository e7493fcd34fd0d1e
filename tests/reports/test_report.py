"""The committee report, and the charts that the console shares with it."""

import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from iabtrial.reports import charts, estimates
from iabtrial.reports.committee import committee_report
from tests.results.trials import analysed, from_rows, generate
from tests.support.service import enrol

HOSTILE = ("<script>x()</script>", '"><b>&amp; {{7*7}}', "$\\frac{$ @@0 高用量")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(html)
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.texts.append(data)


def check_inert_and_self_contained(html):
    page = Page(html)
    assert not {"script", "b", "img", "image", "link", "iframe", "object", "foreignobject"} & set(page.tags)
    assert not [name for name, _ in page.attributes if name.startswith("on") or name in ("src", "style")]
    ids = [value for name, value in page.attributes if name == "id"]
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:href="|url\()([^")]*)', html)) <= {f"#{each}" for each in ids}
    assert "@import" not in html
    return page


def test_the_service_s_report_has_every_part_and_keeps_names_as_text(sqlite_service):
    client = sqlite_service.client
    trial = sqlite_service.new_trial(HOSTILE, title="<img src=x>", mode="simulation", seed=1, max_participants=90)
    enrol(sqlite_service, trial, 40)
    client.amend(trial, {"stopping": {"futility_margin": 0.1}}, "<iframe> version 2")
    client.close_arm(trial, HOSTILE[1], "Supply ran out")
    page = check_inert_and_self_contained(client.report(trial))
    head = client.trial(trial).ledger_head
    parts = ("Participant flow", "Compliance matrix", "Allocation probabilities", "Assumptions", "Simulated trial")
    for text in (*parts, *HOSTILE, "<img src=x>", "<iframe> version 2", head):
        assert text in page.text
    assert "Amendment 1. Futility margin: none → 0.1" in page.texts
    assert f"Arm “{HOSTILE[1]}” closed Supply ran out" in page.text
    assert f"{HOSTILE[2]} minus {HOSTILE[0]}" in page.texts
    assert page.attributes.count(("role", "img")) == 3
    analysis = client.analysis(trial)
    assert (
        " ".join(estimates.rows(analysis, analysis.contrasts[1])[0].cells(estimates.precision(analysis))) in page.text
    )


def test_a_file_s_report_says_what_a_file_cannot_know():
    data = generate((0, 1), compliance=0.01, adaptive=False)
    page = check_inert_and_self_contained(committee_report(data, analysed(data), source="<b>.csv"))
    for text in ("<b>.csv", "unbounded", "no allocation probabilities", "does not record amendments", "No head hash"):
        assert text in page.text
    assert "Simulated" not in page.text


def test_a_report_with_nothing_estimable_gives_reasons():
    data = from_rows([(0, 0, 1)])
    text = Page(committee_report(data, analysed(data))).text
    assert "is not estimable. Nobody with an outcome took “low”." in text
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)


@pytest.mark.parametrize(
    ("higher", "label"), [(True, "← control better | treatment better →"), (False, "← treatment better | control")]
)
def test_the_forest_plot_says_which_side_is_better_and_needs_no_inline_style(higher, label):
    data = replace(generate((0, 1)), arms=("control", "very " * 30 + "high"))
    page = check_inert_and_self_contained(charts.forest_plot(analysed(data, outcome={"higher_is_better": higher})))
    assert label in page.text
    assert "very very very very … very very very high" in page.texts
    assert "style" not in page.tags


def test_the_allocation_chart_stays_small_in_a_long_trial():
    probabilities = np.random.default_rng(0).dirichlet(np.ones(3), 100_000)
    assert len(charts.allocation_chart(HOSTILE, probabilities)) < 50_000
