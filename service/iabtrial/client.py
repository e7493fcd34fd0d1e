"""A typed client for the service. It raises from `iabtrial.errors`."""

import datetime
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from typing import Any, Literal
from urllib.parse import quote

import httpx

from iabtrial.domain.design.due_dates import Timing
from iabtrial.domain.roles import Role
from iabtrial.messages.access import FactorPolicy, InvitedPerson, IssuedToken, MailStatus, PersonView
from iabtrial.messages.imports import ImportResult
from iabtrial.messages.kits import BrokenCode, Dispensed, KitView, LoadedKits, StockReport
from iabtrial.messages.participants import Assignment, HistoryEntry, ParticipantView, WorklistRow
from iabtrial.messages.plain import plain, plain_count, plain_name, plain_number
from iabtrial.messages.recruitment import Recruitment, SiteView
from iabtrial.messages.redcap import RedcapPreview, RedcapProblem, RedcapStatus, Side
from iabtrial.messages.trials import Estimates, LedgerEntry, TrialView
from iabtrial.results.analysis import Analysis
from iabtrial.transport import Transport

__all__ = [
    "Analysis",
    "Assignment",
    "Client",
    "Estimates",
    "HistoryEntry",
    "ImportResult",
    "IssuedToken",
    "LedgerEntry",
    "ParticipantView",
    "Recruitment",
    "RedcapPreview",
    "RedcapProblem",
    "RedcapStatus",
    "SiteView",
    "TrialView",
    "WorklistRow",
]


class Client(Transport):
    """A client for one service and token, which threads can share.

    While the service is down or busy, a call keeps trying for `retry_seconds`. IDs and values may come straight from
    NumPy or pandas.
    """

    def create_trial(self, design: Mapping[str, Any], *, draft: bool = False) -> TrialView:
        params = {"draft": True} if draft else {}
        return TrialView(**self.request("POST", "/trials", json=dict(design), params=params, repeatable=False).json())

    def open_trial(self, trial_id: str, reason: str) -> TrialView:
        return self._conduct(trial_id, "/open", reason=reason)

    def change_site(self, trial_id: str, site: str, reason: str | None = None, **changes: Any) -> SiteView:
        """`changes` are any of `status`, `target` and `cap`. None removes a target or a cap."""
        body = _names(site=site) | {"reason": reason, **changes}
        return SiteView(**self.request("POST", _path(trial_id, "/change-site"), json=body, repeatable=False).json())

    def recruitment(self, trial_id: str) -> Recruitment:
        return Recruitment(**self._get(trial_id, "/recruitment").json())

    def open_report(self, trial_id: str) -> str:
        """The report that shows nothing by arm, as HTML."""
        return self._get(trial_id, "/open-report").text

    def trial(self, trial_id: str) -> TrialView:
        return TrialView(**self._get(trial_id, "").json())

    def trials(self) -> Iterator[TrialView]:
        return (TrialView(**item) for item in self._items("/trials"))

    def pause(self, trial_id: str, reason: str) -> TrialView:
        return self._conduct(trial_id, "/pause", reason=reason)

    def resume(self, trial_id: str, reason: str) -> TrialView:
        return self._conduct(trial_id, "/resume", reason=reason)

    def close_trial(self, trial_id: str, reason: str) -> TrialView:
        return self._conduct(trial_id, "/close", reason=reason)

    def lock(self, trial_id: str, reason: str, *, pending: int | None = None) -> TrialView:
        """Lock a closed trial's data. With `pending`, raise Conflict instead if more than that many are pending."""
        limit = {} if pending is None else {"pending": pending}
        return self._conduct(trial_id, "/lock", reason=reason, **limit)

    def close_arm(self, trial_id: str, arm: str, reason: str) -> TrialView:
        return self._conduct(trial_id, "/close-arm", arm=plain_name(arm, "arm"), reason=reason)

    def request_interim_analysis(self, trial_id: str, reason: str) -> TrialView:
        """Make an interim analysis now, for a meeting of the monitors. It needs `plan.meetings`."""
        return self._conduct(trial_id, "/interim-analysis", reason=reason)

    def amend(self, trial_id: str, changes: Mapping[str, Any], reason: str) -> TrialView:
        return self._conduct(trial_id, "/amendments", changes=dict(changes), reason=reason)

    def assign(
        self,
        trial_id: str,
        participant_id: str,
        *,
        site: str | None = None,
        strata: Mapping[str, str] | None = None,
        covariates: Mapping[str, float | str | None] | None = None,
        eligibility: Mapping[str, bool] | None = None,
    ) -> Assignment:
        """Assigning the same participant again returns the same assignment. A covariate that is None is absent."""
        body = _names(participant_id=participant_id, site=site) | _baseline(strata, covariates)
        if eligibility is not None:
            body["eligibility"] = dict(eligibility)
        return Assignment(**self.request("POST", _path(trial_id, "/assign"), json=body).json())

    def record(
        self,
        trial_id: str,
        participant_id: str,
        *,
        treatment: str | None = None,
        outcome: float | None = None,
        time: float | None = None,
        date: datetime.date | str | None = None,
        event: bool | None = None,
        reason: str | None = None,
        revision: int | None = None,
    ) -> ParticipantView:
        """Record the treatment taken, the outcome or both. A correction needs `reason` and the last `revision`.

        A time to an event is `event` with `time` or `date`, in place of `outcome`.
        """
        if outcome is not None:
            outcome = plain_number(outcome, "outcome")
        body = _names(trial_id=trial_id, participant_id=participant_id, treatment=treatment)
        body |= {"outcome": outcome, "reason": reason, "revision": plain_count(revision)}
        if time is not None:
            body["time"] = plain_number(time, "time")
        if date is not None:
            body["date"] = date.strftime("%Y-%m-%d") if isinstance(date, datetime.date) else date
        if event is not None:
            body["event"] = plain(event, "event")
        return ParticipantView(**self.request("POST", "/outcome", json=body).json())

    def correct_baseline(
        self,
        trial_id: str,
        participant_id: str,
        reason: str,
        *,
        revision: int,
        new_participant_id: str | None = None,
        site: str | None = None,
        strata: Mapping[str, str] | None = None,
        covariates: Mapping[str, float | str | None] | None = None,
    ) -> ParticipantView:
        """Correct an ID, site, stratum or covariate. The rest stay, as does the arm. A None covariate is removed."""
        changes = _names(new_participant_id=new_participant_id, site=site) | _baseline(strata, covariates)
        return self._act(trial_id, "/correct-baseline", participant_id, reason, revision, **changes)

    def withdraw(
        self, trial_id: str, participant_id: str, reason: str, *, revision: int | None = None
    ) -> ParticipantView:
        return self._act(trial_id, "/withdraw", participant_id, reason, revision)

    def mark_missing(
        self, trial_id: str, participant_id: str, reason: str, *, revision: int | None = None
    ) -> ParticipantView:
        return self._act(trial_id, "/mark-missing", participant_id, reason, revision)

    def retract(
        self, trial_id: str, participant_id: str, field: Literal["treatment", "outcome"], reason: str, *, revision: int
    ) -> ParticipantView:
        return self._act(trial_id, "/retract", participant_id, reason, revision, field=field)

    def mark_in_error(
        self, trial_id: str, participant_id: str, reason: str, *, revision: int | None = None
    ) -> ParticipantView:
        return self._act(trial_id, "/mark-in-error", participant_id, reason, revision)

    def reinstate(
        self, trial_id: str, participant_id: str, reason: str, *, revision: int | None = None
    ) -> ParticipantView:
        return self._act(trial_id, "/reinstate", participant_id, reason, revision)

    def participant(self, trial_id: str, participant_id: str) -> ParticipantView:
        segment = _segment(participant_id, "participant_id")
        return ParticipantView(**self._get(trial_id, f"/participants/{segment}").json())

    def participants(self, trial_id: str) -> Iterator[ParticipantView]:
        return (ParticipantView(**item) for item in self._items(_path(trial_id, "/participants")))

    def worklist(
        self, trial_id: str, *, timing: Timing | None = None, site: str | None = None
    ) -> Iterator[WorklistRow]:
        """The participants whose treatment or outcome is still to come."""
        items = self._items(_path(trial_id, "/worklist"), status="pending", **_names(timing=timing, site=site))
        return (WorklistRow(**item) for item in items)

    def history(self, trial_id: str, participant_id: str) -> list[HistoryEntry]:
        segment = _segment(participant_id, "participant_id")
        return [HistoryEntry(**item) for item in self._get(trial_id, f"/history/{segment}").json()]

    def estimates(self, trial_id: str) -> Estimates:
        return Estimates(**self._get(trial_id, "/estimates").json())

    def analysis(self, trial_id: str, covariates: Sequence[str] = ()) -> Analysis:
        """The analysis. Without a group-sequential design, `covariates` can name what to adjust for."""
        return Analysis.model_validate(self._get(trial_id, "/analysis", covariate=list(covariates)).json())

    def audit(
        self,
        trial_id: str,
        *,
        kind: str | None = None,
        participant_id: str | None = None,
        actor: str | None = None,
        since: date | str | None = None,
        until: date | str | None = None,
    ) -> Iterator[LedgerEntry]:
        """`actor` is a name or an `actor_id`. `since` and `until` are the first and last days, in UTC."""
        filters = _filters(kind=kind, participant_id=participant_id, actor=actor, since=since, until=until)
        return (LedgerEntry(**item) for item in self._items(_path(trial_id, "/audit"), **filters))

    def audit_csv(self, trial_id: str, **filters: object) -> bytes:
        """The audit trail as CSV. It takes the filters of `audit`."""
        return self._get(trial_id, "/audit.csv", **_filters(**filters)).content

    def report(self, trial_id: str, covariates: Sequence[str] = ()) -> str:
        """The report for the data monitoring committee, as HTML."""
        return self._get(trial_id, "/report", covariate=list(covariates)).text

    def export(self, trial_id: str, format: Literal["csv", "odm", "fhir"] = "csv") -> bytes:
        return self._get(trial_id, "/export", format=format).content

    def import_file(
        self,
        trial_id: str,
        data: bytes,
        mapping: Mapping[str, Any] | None = None,
        *,
        dry_run: bool = False,
        reason: str | None = None,
    ) -> ImportResult:
        """Record a file's treatments and outcomes. Bad rows raise InvalidInput, with each in `details["problems"]`."""
        params: dict[str, Any] = {"mapping": json.dumps(plain(dict(mapping or {}), "mapping")), "dry_run": dry_run}
        if reason:
            params["reason"] = reason
        response = self.request("POST", _path(trial_id, "/import"), content=data, params=params, timeout=600)
        return ImportResult.model_validate_json(response.content)

    def archive(self, trial_id: str) -> bytes:
        return self._get(trial_id, "/archive").content

    def load_kits(self, trial_id: str, kits: Iterable[Mapping[str, Any]]) -> LoadedKits:
        """Each has `code`, `arm`, `site` and perhaps `expires`. Bad rows raise InvalidInput, and none is loaded."""
        return LoadedKits(**self._supply(trial_id, "", json={"kits": [dict(kit) for kit in kits]}))

    def import_kits(self, trial_id: str, data: bytes, **options: str) -> LoadedKits:
        """Load a list of kits from a file. `options` are `encoding` and `sheet`."""
        return LoadedKits(**self._supply(trial_id, "/import", content=data, params=options))

    def generate_kits(self, trial_id: str, per_arm: int, **options: Any) -> list[KitView]:
        """Order kits, and return the list for the packer. `options` are `sites`, `expires` and `in_stock`."""
        made = self._supply(trial_id, "/generate", json={"per_arm": per_arm, **options})
        return [KitView(**kit) for kit in made["kits"]]

    def receive_kits(self, trial_id: str, site: str | None, reason: str) -> int:
        """Put in stock all that is on order for the site, and return how many kits that is."""
        return int(self._supply(trial_id, "/receive", json={"site": site, "reason": reason})["changed"])

    def move_kits(self, trial_id: str, codes: Iterable[str], site: str, reason: str) -> int:
        body = {"codes": list(codes), "site": site, "reason": reason}
        return int(self._supply(trial_id, "/move", json=body)["changed"])

    def mark_kits(
        self, trial_id: str, codes: Iterable[str], status: Literal["damaged", "lost", "in_stock"], reason: str
    ) -> int:
        body = {"codes": list(codes), "status": status, "reason": reason}
        return int(self._supply(trial_id, "/mark", json=body)["changed"])

    def _supply(self, trial_id: str, suffix: str, **options: Any) -> Any:
        return self.request("POST", _path(trial_id, f"/kits{suffix}"), repeatable=False, timeout=600, **options).json()

    def kits(self, trial_id: str) -> Iterator[KitView]:
        return (KitView(**item) for item in self._items(_path(trial_id, "/kits")))

    def export_kits(self, trial_id: str) -> bytes:
        return self._get(trial_id, "/kits/export").content

    def stock(self, trial_id: str) -> StockReport:
        return StockReport(**self._get(trial_id, "/stock").json())

    def dispense(
        self,
        trial_id: str,
        participant_id: str,
        reason: str,
        *,
        last_kit: str,
        last_kit_was: Literal["used", "lost", "damaged"],
    ) -> Dispensed:
        """The kit that follows `last_kit`, of the same arm. Asking again returns the same one."""
        body = _names(participant_id=participant_id, last_kit=last_kit, last_kit_was=last_kit_was) | {"reason": reason}
        return Dispensed(**self.request("POST", _path(trial_id, "/dispense"), json=body).json())

    def break_code(self, trial_id: str, participant_id: str, reason: str) -> BrokenCode:
        body = _names(participant_id=participant_id) | {"reason": reason}
        return BrokenCode(**self.request("POST", _path(trial_id, "/code-break"), json=body).json())

    def check_redcap(self, trial_id: str, settings: Mapping[str, Any]) -> RedcapPreview:
        return RedcapPreview(**self.request("POST", _path(trial_id, "/redcap/check"), json=dict(settings)).json())

    def connect_redcap(self, trial_id: str, settings: Mapping[str, Any]) -> RedcapStatus:
        """Connect the trial or replace its settings. Only the first reply has `trigger_url`."""
        response = self.request("PUT", _path(trial_id, "/redcap"), json=dict(settings), repeatable=False)
        return RedcapStatus(**response.json())

    def redcap_status(self, trial_id: str) -> RedcapStatus:
        return RedcapStatus(**self._get(trial_id, "/redcap").json())

    def redcap_problems(self, trial_id: str) -> Iterator[RedcapProblem]:
        return (RedcapProblem(**item) for item in self._items(_path(trial_id, "/redcap/problems")))

    def settle_redcap_conflict(self, trial_id: str, problem: RedcapProblem, keep: Side, reason: str) -> None:
        body = {"record": problem.record, "conflict": problem.conflict, "keep": keep, "reason": reason}
        self.request("POST", _path(trial_id, "/redcap/settle"), json=body, repeatable=False)

    def sync_redcap(self, trial_id: str) -> None:
        """Start reading every record again, and retry what is stuck."""
        self.request("POST", _path(trial_id, "/redcap/sync"))

    def replace_redcap_trigger(self, trial_id: str) -> RedcapStatus:
        return RedcapStatus(**self.request("POST", _path(trial_id, "/redcap/trigger-url"), repeatable=False).json())

    def disconnect_redcap(self, trial_id: str, reason: str) -> None:
        self.request("POST", _path(trial_id, "/redcap/disconnect"), json={"reason": reason}, repeatable=False)

    def issue_token(
        self, name: str, role: Role, *, trial_id: str | None = None, site: str | None = None, code_break: bool = False
    ) -> IssuedToken:
        body = _names(name=name, role=role, trial_id=trial_id, site=site)
        if code_break:
            body["code_break"] = True
        return IssuedToken(**self.request("POST", "/tokens", json=body, repeatable=False).json())

    def revoke_token(self, token_id: str) -> None:
        self.request("DELETE", f"/tokens/{_segment(token_id, 'token_id')}")

    def invite(self, name: str, username: str, role: Role, **options: str | bool | None) -> InvitedPerson:
        """`options` are `trial_id`, `site`, `email`, `code_break` and `replace`."""
        body = {"name": name, "username": username, "role": role, **options}
        return InvitedPerson(**self.request("POST", "/people", json=body, repeatable=False).json())

    def remove_site(self, person_id: str, trial_id: str, site: str) -> PersonView:
        query = {"trial_id": trial_id, "site": site}
        return self._change_person("DELETE", person_id, "roles", params=query, repeatable=False)

    def set_email(self, person_id: str, email: str | None) -> PersonView:
        return self._change_person("PUT", person_id, "email", json={"email": email})

    def require_second_factor(self, person_id: str, required: bool = True) -> PersonView:
        return self._change_person("PUT", person_id, "second-factor", json={"required": required})

    def reset_second_factor(self, person_id: str) -> PersonView:
        return self._change_person("DELETE", person_id, "second-factor")

    def second_factor_policy(self) -> FactorPolicy:
        return FactorPolicy(**self.request("GET", "/second-factor").json())

    def require_second_factor_of_all(self, required: bool = True) -> FactorPolicy:
        return FactorPolicy(**self.request("PUT", "/second-factor", json={"required": required}).json())

    def mail(self) -> MailStatus:
        """What is waiting to be sent, and why."""
        return MailStatus(**self.request("GET", "/mail").json())

    def retry_mail(self) -> MailStatus:
        return MailStatus(**self.request("POST", "/mail/retry").json())

    def _change_person(self, method: str, person_id: str, part: str, **options: Any) -> PersonView:
        path = f"/people/{_segment(person_id, 'person_id')}/{part}"
        return PersonView(**self.request(method, path, **options).json())

    def _get(self, trial_id: str, suffix: str, **params: str | list[str]) -> httpx.Response:
        return self.request("GET", _path(trial_id, suffix), params=params)

    def _conduct(self, trial_id: str, suffix: str, **body: Any) -> TrialView:
        # A repeat could undo what somebody else did in between, such as resuming a trial that was paused again.
        return TrialView(**self.request("POST", _path(trial_id, suffix), json=body, repeatable=False).json())

    def _act(
        self, trial_id: str, suffix: str, participant_id: str, reason: str, revision: int | None, **more: Any
    ) -> ParticipantView:
        body = _names(participant_id=participant_id) | {"reason": reason, "revision": plain_count(revision), **more}
        repeatable = revision is not None  # Without one, a repeat could undo what somebody else did in between.
        return ParticipantView(**self.request("POST", _path(trial_id, suffix), json=body, repeatable=repeatable).json())

    def _items(self, path: str, **filters: str) -> Iterator[dict[str, Any]]:
        params: dict[str, str | int] = {"limit": 1000, **filters}
        while True:
            page = self.request("GET", path, params=params).json()
            yield from page["items"]
            if page["next"] is None:
                return
            params["after"] = page["next"]


def _names(**given: object) -> dict[str, Any]:
    """The fields that are not None, each as text."""
    return {field: plain_name(value, field) for field, value in given.items() if value is not None}


def _baseline(strata: Mapping[str, str] | None, covariates: Mapping[str, Any] | None) -> dict[str, Any]:
    body: dict[str, Any] = {"strata": {}}
    if strata is not None:
        for factor, level in dict(strata).items():
            body["strata"][plain_name(factor, "strata")] = plain_name(level, f"strata.{factor}")
    if covariates is not None:
        body["covariates"] = dict(covariates)
    return body


def _filters(**given: object) -> dict[str, Any]:
    return _names(**{name: value.isoformat() if isinstance(value, date) else value for name, value in given.items()})


def _segment(name: object, field: str) -> str:
    return quote(plain_name(name, field), safe="").replace(".", "%2E")


def _path(trial_id: str, suffix: str) -> str:
    return f"/trials/{_segment(trial_id, 'trial_id')}{suffix}"
