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
def unblind(request: PageRequest) -> Response:
    form = request.form([REASON])
    if request.posted:
        with form.attempt():
            sessions.unblind(request.database, request.session, request.trial.id, parse(Reasoned, form.read()).reason)
            return onward(request, f"{request.base}/results")
    return request.render("unblind.html", form=form, minutes=sessions.UNBLINDED_FOR.seconds // 60)


@page(f"{TRIAL}/blind", Permission.ADMINISTER, FORM)
def blind(request: PageRequest) -> Response:
    if request.posted:
        sessions.blind(request.database, request.session)
    return redirect(f"{request.base}/manage")


@page(f"{TRIAL}/results", Permission.UNBLIND)
def show_results(request: PageRequest) -> Response:
    seen = results.unblinded(*request.in_trial, "results", _adjust_for(request))
    if not seen.assigned_at:
        return request.render("results.html", analysis=None)
    analysis, conduct = analyze_data(seen.data, seen.settings), live.conduct(seen)
    return request.render(
        "results.html",
        analysis=analysis,
        conduct=conduct,
        readout=readout(analysis, conduct, seen.data.probabilities),
        adjust_for=seen.settings.adjust_for,
    )


def _adjust_for(request: PageRequest) -> list[str]:
    return request.http.query_params.getlist("covariate")


def _audit_form(request: PageRequest, actors: Mapping[str, str]) -> Form:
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
    return Form(fields, request.data)


def _audit_filters(request: PageRequest) -> dict[str, str]:
    return {name: request.query(name) for name in audit.AuditFilter.model_fields if request.query(name)}


def _audit_query(request: PageRequest) -> audit.AuditQuery:
    paging = {"after": request.query("after") or None, "limit": PAGE_SIZE, "newest_first": True}
    return parse(audit.AuditQuery, _audit_filters(request) | paging)


@page(f"{TRIAL}/audit", Permission.UNBLIND)
def audit_trail(request: PageRequest) -> Response:
    form = _audit_form(request, audit.audit_actors(*request.in_trial))
    found = None
    with form.attempt():
        found = audit.audit_trail(*request.in_trial, _audit_query(request))
    return request.render("audit.html", found=found, form=form, filters=_audit_filters(request))


@page(f"{TRIAL}/audit.csv", Permission.UNBLIND)
def download_audit_trail(request: PageRequest) -> Response:
    wanted = parse(audit.AuditFilter, _audit_filters(request))
    write = partial(write_audit_trail, *request.in_trial, wanted)
    return download(write, f"{request.trial.id}-audit.csv", "text/csv")


@page("/console/access-log", Permission.ADMINISTER)
def access_log(request: PageRequest) -> Response:
    found = audit.service_audit_trail(request.database, request.actor, _audit_query(request))
    return request.render("audit.html", found=found, filters=_audit_filters(request))


@page(f"{TRIAL}/downloads", Permission.UNBLIND)
def downloads(request: PageRequest) -> Response:
    return request.render("downloads.html")


@page(f"{TRIAL}/report", Permission.UNBLIND)
def report(request: PageRequest) -> Response:
    document = live.trial_report(*request.in_trial, _adjust_for(request))
    return HTMLResponse(document, headers={"Content-Security-Policy": live.CONTENT_SECURITY_POLICY})


@page(f"{TRIAL}/export", Permission.UNBLIND)
def export(request: PageRequest) -> Response:
    for name, chosen in FORMATS.items():
        if name == (request.query("format") or "csv"):
            write = partial(write_export, *request.in_trial, name)
            return download(write, f"{request.trial.id}.{chosen.suffix}", chosen.media_type)
    raise NotFound(f"The formats are {', '.join(FORMATS)}.")


@page(f"{TRIAL}/archive", Permission.UNBLIND)
def archive(request: PageRequest) -> Response:
    write = partial(write_archive, *request.in_trial)
    return download(write, f"{request.trial.id}.zip", "application/zip")
