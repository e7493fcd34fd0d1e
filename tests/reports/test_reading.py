"""The Results page, the committee report and the terminal, as a clinician on a committee reads them."""

import json
import re
import shutil
import subprocess
from collections import Counter
from dataclasses import replace
from functools import cache
from html import unescape

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from iabtrial.analysis import analyze
from iabtrial.cli import app
from iabtrial.reports import wording
from iabtrial.reports.readout import readout
from tests.reports import scenes
from tests.results.trials import analysed, columns, generate
from tests.support.browser import DESKTOP, PHONE
from tests.support.console import signed_in

RAW = re.compile(
    r"\d\.\d{7,}|\de[-+]\d|\b[a-z]+_[a-z_]+\b|[\[{][\"'\d]|\b(?:None(?!\.| of| were)|null|nan|True|False)\b"
)
every_trial = pytest.mark.parametrize("scene", scenes.TRIALS, ids=lambda scene: scene.__name__)


def blocks(html):
    """The text of each paragraph, list item and cell, outside charts."""
    html = re.sub(r"<(style|svg|select)\b.*?</\1>", "", html, flags=re.DOTALL)
    html = re.sub(r"</?(strong|span|time|a|code|small)\b[^>]*>", "", html)
    return [" ".join(unescape(part).split()) for part in re.split(r"<[^>]*>", html) if part.strip()]


def terminal(*arguments, columns=80):
    result = CliRunner().invoke(app, list(map(str, arguments)), env={"COLUMNS": str(columns)}, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


class Read:
    """One trial, everywhere that it is shown."""

    def __init__(self, service, scene, folder):
        self.id = scene(service)
        self.view, self.analysis = service.client.trial(self.id), service.client.analysis(self.id)
        self.monitor = signed_in(service.http, "monitor", self.id)
        self.base = f"{service.url}/console/trials/{self.id}"
        names = ("results", "report", "audit", "recruitment")
        self.pages = {name: self.monitor.http.get(f"{self.base}/{name}").raise_for_status().text for name in names}
        manager = signed_in(service.http, "manager", self.id)
        self.pages["manage"] = manager.http.get(f"{self.base}/manage").raise_for_status().text
        for kind in ("trial_created", "look_taken", "design_amended", "stopping_rule_met", "assigned"):
            self.pages[kind] = self.monitor.http.get(f"{self.base}/audit?kind={kind}").raise_for_status().text
        self.terminal = None
        if any(arm.with_outcome for arm in self.analysis.flow):
            (folder / "trial.csv").write_bytes(service.client.export(self.id))
            (folder / "trial.json").write_text(self.view.model_dump_json())
            self.terminal = terminal("analyze", folder / "trial.csv", "--design", folder / "trial.json", "--textbook")


@pytest.fixture(scope="module")
def read(services, tmp_path_factory):
    return cache(lambda scene: Read(services("sqlite"), scene, tmp_path_factory.mktemp("read")))


@pytest.fixture(scope="module")
def event_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("events") / "events.csv"
    pd.DataFrame(scenes.event_times()).to_csv(path, index=False)
    options = ("--horizon", 365, "--unit", "days", "--covariate", "Age", "--report", path.with_suffix(".html"))
    return terminal("analyze", path, "--control", scenes.LONG[0], *options), path.with_suffix(".html")


@every_trial
def test_nobody_reads_a_raw_value_or_a_field_s_name(read, scene):
    trial = read(scene)
    for name, page in trial.pages.items():
        assert not [text for text in blocks(page) if RAW.search(text) and text != "None"], name
    assert not RAW.findall(trial.terminal or "")


def test_an_amendment_reads_the_same_wherever_it_is_shown(read):
    pages = read(scenes.unplanned_running).pages
    for name in ("report", "design_amended", "manage"):
        text = " ".join(blocks(pages[name]))
        for change in ("Maximum sample size: 300 → 1,200", "Minimum probability: 0.0667 → 0.1", "ratio: none → 2:1:1"):
            assert change in text, name


@pytest.mark.parametrize(("value", "text"), [(0.2 / 3, "0.0667"), (1e-9, "0.000000001"), (12345.678, "12,345.678")])
def test_a_typed_setting_keeps_every_digit(value, text):
    assert wording.setting(value) == text


def repeated(texts):
    sentences = Counter(sentence.rstrip(".") for text in texts for sentence in text.split(". "))
    return [sentence for sentence, count in sentences.items() if count > 1 and len(sentence.split()) > 6]


@every_trial
def test_no_note_is_printed_twice(read, scene):
    for name in ("results", "report"):
        assert not repeated(text for text in blocks(read(scene).pages[name]) if text.endswith("."))


def test_every_rule_keeps_its_error_rate(read):
    trial = read(scenes.unplanned_running)
    assert len(trial.analysis.stopping.rules) == 3
    assert set(trial.analysis.stopping.rules) <= set(blocks(trial.pages["report"]))


def test_a_warning_is_not_repeated_as_a_diagnostic_and_a_name_may_hold_a_full_stop():
    data = generate(drift=3, compliance=0.02)
    analysis = analysed(replace(data, arms=("control", "St. Mary", "St. John")))
    told = readout(analysis)
    texts = [text for section in told.sections for text in (*section.points, *(each.note for each in section.tables))]
    assert "drift" in [warning.code for warning in analysis.warnings]
    assert not repeated(text.replace("St. ", "St ") for text in texts)
    assert all(text.count("“") == text.count("”") for text in texts)


@every_trial
def test_a_table_has_one_precision_and_the_outcome_s_figures_share_it(read, scene):
    in_units = set()
    for section in readout(read(scene).analysis).sections:
        for grid in section.tables:
            for column, heading in enumerate(grid.header[1:]):
                cells = " ".join(line.cells[column] for line in grid.lines if line.cells)
                decimals = {len(figure.partition(".")[2]) for figure in re.findall(r"[\d,]+\.?\d*", cells)}
                if re.search("Difference|interval|sequence|Mean|deviation|With everyone", heading):
                    in_units |= decimals
                elif section.key not in ("baseline", "compliance"):
                    assert len(decimals) <= 1, (grid.title, heading)
    assert len(in_units) <= 1


@every_trial
def test_every_page_gives_the_same_count_of_participants(read, scene):
    trial = read(scene)
    pages = [trial.pages[name] for name in ("report", "recruitment", "manage", "results")]
    texts = [" ".join(blocks(page)) for page in pages[: 4 if trial.view.enrolled else 3]]
    for text in filter(None, (*texts, trial.terminal)):
        assert re.search(r"Enrolled:? (\d+)", text)[1] == str(trial.view.enrolled)
    if trial.view.enrolled:
        assert f"Randomised (n = {trial.view.enrolled})" in texts[0]


def test_each_arm_s_figures_are_those_of_its_rows():
    data = generate()
    frame = pd.DataFrame(columns(data))
    frame.loc[::7, "outcome"] = np.nan
    for arm in analyze(frame).outcome.arms:
        own = frame.outcome[frame.assigned == arm.arm]
        assert (arm.n, arm.mean, arm.sd, arm.events) == pytest.approx((own.count(), own.mean(), own.std(), None))
    frame["outcome"] = 1 * (data.outcome > 1)
    analysis = analyze(frame)
    (table,) = readout(analysis).sections[1].tables
    for line in table.lines:
        own = frame.outcome[frame.assigned == line.label]
        assert line.cells == [str(len(own)), str(own.sum()), f"{own.mean():.1%}"]


def test_units_are_named(read, event_file):
    trial = read(scenes.planned_stopped)
    for text in (trial.pages["results"], trial.pages["report"], trial.terminal):
        assert "Differences are in the mean outcome, in mmHg." in text
    assert re.search(r"averaged [\d.,]+ mmHg better", trial.pages["report"])
    assert "Mean (mmHg)" in trial.pages["report"]
    assert "0.01 is one percentage point" in read(scenes.planned_locked).pages["report"]
    for text in (" ".join(event_file[0].split()), event_file[1].read_text()):
        assert "event-free time up to 365 days" in text
        assert "At the horizon, 365 days" in text


def test_the_design_form_takes_a_number_s_unit_and_changes_it(sqlite_service):
    trial, admin = sqlite_service.new_trial(outcome={"unit": "kg"}), signed_in(sqlite_service.http, "admin")
    page = admin.get(f"/console/trials/{trial}/amend")
    assert page.values["outcome.unit"] == "kg"
    admin.submit(page, {"outcome.unit": "mmHg"})
    assert sqlite_service.client.trial(trial).outcome["unit"] == "mmHg"


def test_a_unit_is_stored_only_when_it_is_set(sqlite_service):
    client, trial = sqlite_service.client, sqlite_service.new_trial()
    client.assign(trial, "P1")
    assert "unit" not in client.trial(trial).outcome
    assert client.amend(trial, {"outcome": {"unit": "kg"}}, "Named").outcome["unit"] == "kg"
    assert "unit" not in client.amend(trial, {"outcome": {"unit": None}}, "Unnamed").outcome


@pytest.mark.parametrize("closed", [(), ("low",)])
def test_the_comparisons_shown_are_enough_to_work_out_what_the_rules_say(closed):
    met = set()
    for effects in [(0, 0, 0), (0, 0.5, 2), (0, 2, 2.1), (0, 2, 0), (0, -2, 0), (0, 0.4, 0.4), (0, 0, 0.3)]:
        stopping = {"futility_margin": 0.5, "equivalence_margin": 1.2}
        analysis = analysed(generate(effects, 2000), closed, stopping=stopping)
        least = {"superiority": {}, "futility": {}, "equivalence": {}}
        for each in analysis.rule_comparisons:
            low, high = each.interval
            least[each.rule] |= {(each.arm, each.against): low, (each.against, each.arm): -high}
        arms = {arm for arm, _ in least["superiority"]}
        verdicts = {
            "superiority": any(all(least["superiority"][a, b] > 0 for b in arms - {a}) for a in arms),
            "futility": all(least["futility"]["control", arm] > -0.5 for arm in arms - {"control"}),
            "equivalence": min(least["equivalence"].values()) > -1.2,
        }
        assert analysis.stopping.rule == next((rule for rule, holds in verdicts.items() if holds), None)
        met.add(analysis.stopping.rule)
    assert {"superiority", "futility", "equivalence"} <= met


def test_what_a_rule_judges_with_everyone_kept_in_is_shown(read):
    unplanned, planned = read(scenes.unplanned_running), read(scenes.planned_stopped)
    for text in (f"{scenes.LONG[2]} minus {scenes.LONG[1]}", "With everyone kept in", "Superiority, at 97.5%"):
        assert text in blocks(unplanned.pages["report"])
    for look in planned.analysis.plan.looks:
        for figure in (look.boundary, *(z for each in look.comparisons for z in (each.z, each.kept_in_z))):
            assert f"{figure:z.2f}".replace("-", "−") in planned.terminal


def test_the_textbook_estimates_are_for_those_who_ask(read, tmp_path):
    pd.DataFrame(columns(generate())).to_csv(file := tmp_path / "trial.csv", index=False)
    plain, asked = terminal("analyze", file), terminal("analyze", file, "--textbook")
    assert plain.index("Effect ") < plain.index("ITT ")
    page = read(scenes.unplanned_running).pages["report"]
    unfolded = re.sub("<details>.*</details>", "", page, flags=re.DOTALL)
    for label in ("Textbook ITT", "Textbook 2SLS", "As-treated"):
        assert label in asked and label in page
        assert label not in plain and label not in unfolded
    assert {"itt", "tsls", "as_treated"} <= json.loads(terminal("analyze", file, "--json"))["contrasts"][0].keys()


@pytest.mark.parametrize("width", [40, 80])
def test_the_terminal_cuts_no_figure_or_name(tmp_path, width):
    data = generate((0, 1, 2))
    table = columns(data) | {"outcome": 1e6 * data.outcome}
    frame = pd.DataFrame(table).replace({"low": scenes.LONG[1]}).rename(columns={"p_low": f"p_{scenes.LONG[1]}"})
    frame.to_csv(file := tmp_path / "trial.csv", index=False)
    printed = terminal("analyze", file, "--textbook", columns=width)
    assert max(map(len, printed.splitlines())) <= width
    grids = [grid for section in readout(analyze(file)).sections for grid in section.tables]
    texts = [text for grid in grids for line in grid.lines for text in (line.label, *line.cells)]
    assert not Counter(" ".join(texts).split()) - Counter(printed.split())


def test_help_gives_each_command_s_whole_summary():
    listed = " ".join(terminal("--help").partition("Commands:")[2].split())
    assert "..." not in listed
    for command in app.registered_commands:
        assert re.split(r"\.\s", f"{command.callback.__doc__} ")[0] in listed


LAYOUT_FAULTS = """() => {
  const faults = [], edge = document.documentElement.clientWidth;
  if (document.documentElement.scrollWidth > edge) faults.push("the page scrolls sideways");
  for (const box of document.querySelectorAll("main table, main .consort .box")) {
    const room = (box.tagName == "TABLE" ? box.parentElement : box).getBoundingClientRect();
    const texts = document.createTreeWalker(box, NodeFilter.SHOW_TEXT);
    while (texts.nextNode()) {
      for (const word of texts.currentNode.data.matchAll(/[^\\s/-]+/g)) {
        const range = new Range();
        range.setStart(texts.currentNode, word.index);
        range.setEnd(texts.currentNode, word.index + word[0].length);
        if (range.getClientRects().length > 1) faults.push(`broken: ${word[0]}`);
        if (range.getBoundingClientRect().right > room.right + 1) faults.push(`clipped: ${word[0]}`);
      }
    }
  }
  return faults;
}"""
A4_TEXT = {"width": 658, "height": 986}


def check_layout(page):
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    for media, size in (("screen", DESKTOP), ("screen", PHONE), ("print", A4_TEXT)):
        page.emulate_media(media=media)
        page.set_viewport_size(size)
        assert page.evaluate(LAYOUT_FAULTS) == [], (page.url, media, size)


@pytest.fixture
def opened(browser):
    with browser.new_context() as context:

        def go(trial, name):
            context.add_cookies(
                [{"name": n, "value": v, "url": trial.base} for n, v in trial.monitor.http.cookies.items()]
            )
            page = context.new_page()
            page.goto(f"{trial.base}/{name}")
            return page

        yield go


@pytest.mark.parametrize("scene", [scenes.planned_stopped, scenes.unplanned_running, scenes.unplanned_many_arms])
def test_no_table_clips_a_figure_or_breaks_a_name_on_a_phone_or_on_paper(read, opened, scene):
    for name in ("results", "report"):
        check_layout(opened(read(scene), name))


def test_nor_does_the_report_of_a_time_to_an_event(browser, event_file):
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(event_file[1].as_uri())
        check_layout(page)
    assert not RAW.findall(event_file[0])


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="Needs pdftotext.")
@pytest.mark.parametrize("name", ["report", "results"])
def test_every_printed_page_says_confidential(read, opened, name):
    pdf = opened(read(scenes.planned_stopped), name).pdf(format="A4")
    text = subprocess.run(["pdftotext", "-", "-"], input=pdf, capture_output=True, check=True).stdout.decode()
    pages = text.split("\f")[:-1]
    assert len(pages) > 2
    assert all("Confidential" in page for page in pages)
