"""The stand-in, as PyCap and a recorded project see it."""

import json
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from redcap import Project, RedcapError

from tests.shared import SHARED, needs_shared
from tests.support.redcap import EVENTS, Redcap


def post(project, **form):
    return httpx.post(project.url, data={"token": project.token, "format": "json", **form}, verify=False)


def test_pycap_reads_and_writes_a_classic_project(project):
    project.save("007", "screening", eligible="1", criteria____99="1")
    pycap = Project(project.url, project.token)
    assert (pycap.def_field, pycap.is_longitudinal) == ("study_id", False)
    assert pycap.export_project_info()["project_id"] == 18
    assert pycap.import_records([{"study_id": "007", "allocation": "2"}, {"study_id": "new"}]) == {"count": 2}
    first, made = pycap.export_records()
    assert (first["allocation"], first["criteria____99"], first["screening_complete"]) == ("2", "1", "2")
    assert (made["study_id"], made["criteria___1"], made["result_complete"], made["score"]) == ("new", "0", "0", "")
    assert pycap.export_records(records=["nobody"]) == []
    for overwrite, sent, kept in [("normal", "", "2"), ("normal", "3", "3"), ("overwrite", "", "")]:
        pycap.import_records([{"study_id": "007", "allocation": sent}], overwrite=overwrite)
        assert pycap.export_records(records=["007"], fields=["allocation"])[0]["allocation"] == kept
    for row, words in [
        ({"allocation": "7"}, '"007","allocation","7"'),
        ({"score": "1,5"}, "number"),
        ({"x": "1"}, "x"),
    ]:
        with pytest.raises(RedcapError, match=words):
            pycap.import_records([{"study_id": "007", **row}])
    with pytest.raises(RedcapError, match="permissions"):
        Project(project.url, "0" * 32).export_records()


def test_pycap_reads_events_repeats_groups_and_dates():
    with Redcap(events=EVENTS, repeating=[("week_12_arm_1", "result")], groups=["north"]) as project:
        project.save("1", "screening", event="baseline_arm_1", eligible="1", group="north")
        project.save("1", "result", event="week_12_arm_1", instance=2, score="5")
        pycap = Project(project.url, project.token)
        assert pycap.is_longitudinal
        assert pycap.export_repeating_instruments_events() == [{"event_name": "week_12_arm_1", "form_name": "result"}]
        rows = pycap.export_records(fields=["eligible", "score"], export_data_access_groups=True)
        assert [(r["redcap_event_name"], r["redcap_repeat_instance"], r["eligible"], r["score"]) for r in rows] == [
            ("baseline_arm_1", "", "1", ""),
            ("week_12_arm_1", 2, "", "5"),
        ]
        assert {row["redcap_data_access_group"] for row in rows} == {"north"}
        now = datetime.now(UTC)
        assert pycap.export_records(date_begin=now - timedelta(hours=11)) == []  # Its clock is not UTC.
        assert len(pycap.export_records(date_begin=now - timedelta(hours=13))) == 2
        with pytest.raises(RedcapError, match="not designated"):
            pycap.import_records([{"study_id": "1", "redcap_event_name": "week_1_arm_1", "allocation": "1"}])


def test_pycap_lists_groups_and_is_refused_a_deleted_field():
    with Redcap(groups=["St. Mary's"]) as project:
        pycap = Project(project.url, project.token)
        group = {"data_access_group_name": "St. Mary's", "unique_group_name": "st_marys", "data_access_group_id": 501}
        assert pycap.export_dags() == [group]
        project.delete_field("score")
        with pytest.raises(RedcapError, match="are not valid"):
            pycap.export_records(fields=["score"])


def test_the_quirks_that_pycap_hides(project):
    project.save("1", "screening", eligible="1")
    assert post(project, content="record", **{"fields[0]": "eligible"}).json() == [{"eligible": "1"}]
    assert post(project, content="record", data='{"study_id": "1"}').json() == {"count": 0}
    assert post(project, content="metadata", token="wrong").status_code == 403


@needs_shared
def test_its_rows_are_those_of_a_recorded_project():
    bundle = json.loads((SHARED / "edc/samples/redcap-api-json-bundle.json").read_text())
    events = {}
    for item in bundle["instrumentEventMappings"]:
        events.setdefault(item["unique_event_name"], []).append(item["form"])
    with Redcap(bundle["metadata"], events) as project:
        pycap = Project(project.url, project.token)
        pycap.import_records([{k: v for k, v in row.items() if v not in ("", "0")} for row in bundle["records"]])
        assert pycap.export_records() == bundle["records"]
        assert pycap.export_instrument_event_mappings() == bundle["instrumentEventMappings"]
