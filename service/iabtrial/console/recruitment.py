"""The recruitment page, a site's status and sizes, and the open report."""

from fastapi import Response
from fastapi.responses import HTMLResponse

from iabtrial.console.controls import HIDDEN, RADIO, WHOLE
from iabtrial.console.forms import REASON, Field, written
from iabtrial.console.pages import FORM, TRIAL, PageRequest, page, redirect
from iabtrial.domain.roles import Permission
from iabtrial.messages.recruitment import SiteChange
from iabtrial.reports.live import CONTENT_SECURITY_POLICY, open_report
from iabtrial.text import choose
from iabtrial.trials import conduct
from iabtrial.trials.recruitment import recruitment
from iabtrial.values import parse

_STATUSES = {"open": "Open", "paused": "Paused, for now", "closed": "Closed: it has finished recruiting"}
_FIELDS = (
    Field("status", "Enrolment here", "Data can be recorded whichever you choose.", RADIO, _STATUSES, required=True),
    Field("target", "Target", "How many the site hopes to enrol. It limits nothing.", WHOLE),
    Field("cap", "Cap", "Enrolment here stops at this many.", WHOLE),
)
_AS_SHOWN = [Field(f"shown_{each.name}", "", kind=HIDDEN) for each in _FIELDS]


@page(f"{TRIAL}/recruitment", Permission.OVERSEE)
def show_recruitment(request: PageRequest) -> Response:
    return request.render("recruitment.html", recruitment=recruitment(*request.in_trial))


@page(f"{TRIAL}/open-report", Permission.OVERSEE)
def show_open_report(request: PageRequest) -> Response:
    document = open_report(*request.in_trial)
    return HTMLResponse(document, headers={"Content-Security-Policy": CONTENT_SECURITY_POLICY})


@page(f"{TRIAL}/site", Permission.MANAGE, FORM)
def change_site(request: PageRequest) -> Response:
    trial = request.trial
    name = choose(request.query("site") or None, trial.sites, "site")
    [site] = [each for each in recruitment(request.database, request.actor, trial.id).sites if each.site == name]
    shown = written(_FIELDS, dict(site))
    fields = [*_FIELDS, *_AS_SHOWN] if trial.status == "draft" else [*_FIELDS, *_AS_SHOWN, REASON]
    form = request.form(fields, shown | {f"shown_{field}": text for field, text in shown.items()})
    if request.posted:
        with form.attempt():
            values = form.read()
            # Only what was edited, so that a page left open does not reopen a site that someone has since paused.
            edited = {each: values.get(each) for each in shown if form.typed[each] != form.typed[f"shown_{each}"]}
            change = parse(SiteChange, edited | {"site": name, "reason": values.get("reason")})
            conduct.change_site(request.database, request.actor, trial.id, change)
            return redirect(f"{request.base}/recruitment", done="saved" if edited else "unchanged")
    return request.render("site.html", form=form, site=site)
