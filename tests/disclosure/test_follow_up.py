"""The same routes, pages and viewers, on twins whose telltales are times to an event, and whose events differ."""

from dataclasses import replace

import pytest

from tests.disclosure.calls import API, CONSOLE, ONE
from tests.disclosure.scene import ALIKE, Scene, scene
from tests.disclosure.test_every_route import PEOPLE, TOKENS, assert_no_faults
from tests.support.follow_up import OUTCOME


class TimedScene(Scene):
    """Every time is past the horizon, so nobody's state depends on their event."""

    def admin(self, method, path, **body):
        if path == "/outcome" and "outcome" in body:
            body["time"] = body.pop("outcome")
            body["event"] = body["participant_id"] in ALIKE or self.twin == 1
        return super().admin(method, path, **body)

    def redcap_settings(self):
        return super().redcap_settings() | {"outcome": {"field": "score", "event_field": "cured"}}

    def dispute(self):
        self.project.save("N-3", "result", cured="1")
        super().dispute()


def timed(call, event):
    """The call, with a time and an event wherever it has an outcome."""
    if call.method == "POST" and call.path.endswith("/participant/mark-missing"):
        # Complete follow-up cannot be missing, so the page comes back, with its participant.
        return replace(call, shows=ONE, entry="participant", refused=True)
    if call.file and ",outcome\n" in call.file:
        header, *rows = call.file.splitlines()
        return replace(call, file="\n".join([header.replace("outcome", "time,event"), *(f"{row},1" for row in rows)]))
    if isinstance(call.body, dict) and "outcome" in call.body and "redcap" not in call.path:
        body = dict(call.body)
        body |= {"time": body.pop("outcome"), "event": event}
        return replace(call, body=body)
    return call


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    directory, design = tmp_path_factory.mktemp("timed"), {"outcome": OUTCOME}
    with scene(0, directory, design, TimedScene) as first, scene(1, directory, design, TimedScene) as second:
        yield first, second


@pytest.mark.parametrize("name", ["coordinator", "another site's coordinator", "manager", "monitor"])
def test_the_api_hides_times_and_events_as_it_does_outcomes(twins, name):
    with twins[0].undone(), twins[1].undone():
        viewer, rights = TOKENS[name]
        credentials = [(each.token(viewer), None) for each in twins]
        assert_no_faults(twins, [timed(call, True) for call in API], viewer, rights, credentials)


@pytest.mark.parametrize("name", ["coordinator", "manager", "blinded admin", "monitor"])
@pytest.mark.slow
def test_the_console_hides_times_and_events_as_it_does_outcomes(twins, name):
    with twins[0].undone(), twins[1].undone():
        viewer, rights = PEOPLE[name]
        credentials = [each.session(viewer) for each in twins]
        assert_no_faults(twins, [timed(call, "yes") for call in CONSOLE], viewer, rights, credentials)
