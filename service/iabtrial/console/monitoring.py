"""Unblinded pages: results, the audit trail and downloads. The use cases log each read before it is shown."""

from collections.abc import Mapping
from functools import partial

from fastapi import Response
from fastapi.responses import HTMLResponse

from iabtrial.console.controls import DATE, SELECT
from iabtrial.console.forms import REASON, Field, Form
from iabtrial.console.pages import FORM, TRIAL, PageRequest, onward, page, redirect
from iabtrial.domain.events import EVENTS, kinds_in
from iabtrial.domain.events.base import Category
from iabtrial.domain.roles import Permission
from iabtrial.errors import NotFound
from iabtrial.files.exporting.lists import write_audit_trail
from iabtrial.files.exporting.participants import FORMATS, write_export
from iabtrial.identity import sessions
from iabtrial.messages.base import Reasoned
from iabtrial.reports import live
from iabtrial.reports.download import download
from iabtrial.reports.readout import readout
from iabtrial.results.analysis import analyze_data
from iabtrial.trials import audit, results
from iabtrial.values import parse
from iabtrial.verification.archive import write_archive

PAGE_SIZE = 50


@page(f"{TRIAL}/unblind", Permission.ADMINISTER, FORM)
def unblind(visit: PageRequest) -> Response:
    form = visit.form([REASON])
    if visit.posted:
        with form.attempt():
            sessions.unblind(visit.database, visit.session, visit.trial.id, parse(Reasoned, form.read()).reason)
            return onward(visit, f"{visit.base}/results")
    return visit.render("unblind.html", form=form, minutes=sessions.UNBLINDED_FOR.seconds // 60)


@page(f"{TRIAL}/blind", Permission.ADMINISTER, FORM)
def blind(visit: PageRequest) -> Response:
    if visit.posted:
        sessions.blind(visit.database, visit.session)
    return redirect(f"{visit.base}/manage")


@page(f"{TRIAL}/results", Permission.UNBLIND)
def show_results(visit: PageRequest) -> Response:
    seen = results.unblinded(visit.database, visit.actor, visit.trial.id, "results", _adjust_for(visit))
    if not seen.assigned_at:
        return visit.render("results.html", analysis=None)
    analysis, conduct = analyze_data(seen.data, seen.settings), live.conduct(seen)
    return visit.render(
        "results.html",
        analysis=analysis,
        conduct=conduct,
        readout=readout(analysis, conduct, seen.data.probabilities),
        adjust_for=seen.settings.adjust_for,
    )


def _adjust_for(visit: PageRequest) -> list[str]:
    return visit.request.query_params.getlist("covariate")


def _audit_form(visit: PageRequest, actors: Mapping[str, str]) -> Form:
    named = {each: f"{name} (token)" if each.startswith("token:") else name for each, name in actors.items()}
    people = dict(sorted(named.items(), key=lambda pair: pair[1].casefold()))
    events = {kind: EVENTS[kind].label for kind in kinds_in(~Category.ACCOUNT)}
    fields = [
        Field("participant_id", "Participant ID"),
        Field("actor", "Person", "", SELECT, people),
        Field("kind", "Event", "", SELECT, dict(sorted(events.items(), key=lambda pair: pair[1]))),
        Field("since", "From (UTC)", kind=DATE),
        Field("until", "To (UTC)", kind=DATE),
    ]
    return Form(fields, visit.data)


def _audit_filters(visit: PageRequest) -> dict[str, str]:
    return {name: visit.query(name) for name in audit.AuditFilter.model_fields if visit.query(name)}


def _audit_query(visit: PageRequest) -> audit.AuditQuery:
    paging = {"after": visit.query("after") or None, "limit": PAGE_SIZE, "newest_first": True}
    return parse(audit.AuditQuery, _audit_filters(visit) | paging)


@page(f"{TRIAL}/audit", Permission.UNBLIND)
def audit_trail(visit: PageRequest) -> Response:
    form = _audit_form(visit, audit.audit_actors(visit.database, visit.actor, visit.trial.id))
    found = None
    with form.attempt():
        found = audit.audit_trail(visit.database, visit.actor, visit.trial.id, _audit_query(visit))
    return visit.render("audit.html", found=found, form=form, filters=_audit_filters(visit))


@page(f"{TRIAL}/audit.csv", Permission.UNBLIND)
def download_audit_trail(visit: PageRequest) -> Response:
    wanted = parse(audit.AuditFilter, _audit_filters(visit))
    write = partial(write_audit_trail, visit.database, visit.actor, visit.trial.id, wanted)
    return download(write, f"{visit.trial.id}-audit.csv", "text/csv")


@page("/console/access-log", Permission.ADMINISTER)
def access_log(visit: PageRequest) -> Response:
    found = audit.service_audit_trail(visit.database, visit.actor, _audit_query(visit))
    return visit.render("audit.html", found=found, filters=_audit_filters(visit))


@page(f"{TRIAL}/downloads", Permission.UNBLIND)
def downloads(visit: PageRequest) -> Response:
    return visit.render("downloads.html")


@page(f"{TRIAL}/report", Permission.UNBLIND)
def report(visit: PageRequest) -> Response:
    document = live.trial_report(visit.database, visit.actor, visit.trial.id, _adjust_for(visit))
    return HTMLResponse(document, headers={"Content-Security-Policy": live.CONTENT_SECURITY_POLICY})


@page(f"{TRIAL}/export", Permission.UNBLIND)
def export(visit: PageRequest) -> Response:
    for name, chosen in FORMATS.items():
        if name == (visit.query("format") or "csv"):
            write = partial(write_export, visit.database, visit.actor, visit.trial.id, name)
            return download(write, f"{visit.trial.id}.{chosen.suffix}", chosen.media_type)
    raise NotFound(f"The formats are {', '.join(FORMATS)}.")


@page(f"{TRIAL}/archive", Permission.UNBLIND)
def archive(visit: PageRequest) -> Response:
    write = partial(write_archive, visit.database, visit.actor, visit.trial.id)
    return download(write, f"{visit.trial.id}.zip", "application/zip")
