"""The console over plain HTTP, used as a browser without scripts would use it."""

import html
import re
import uuid
from html.parser import HTMLParser

import httpx

PASSWORD = "correct horse battery"


class Page(HTMLParser):
    """A response, with its visible words and with its forms as they would be sent untouched."""

    def __init__(self, response):
        super().__init__()
        self.response, self.status, self.url = response, response.status_code, response.url
        self.forms, self._name = [], None
        self.feed(response.text)
        self.text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())

    def handle_starttag(self, tag, pairs):
        given = dict(pairs)
        if tag == "form":
            self.forms.append({"method": "get", "action": str(self.url), **given, "values": {}})
        elif tag in ("textarea", "select"):
            self._name = given["name"]
        elif tag == "option" and "selected" in given:
            self.forms[-1]["values"][self._name] = given["value"]
        elif tag == "input" and ("checked" in given or given["type"] not in ("radio", "checkbox", "file")):
            self.forms[-1]["values"][given.get("name", "")] = given.get("value", "")

    def handle_data(self, data):
        if self._name and self.lasttag == "textarea":
            self.forms[-1]["values"][self._name] = data

    def handle_endtag(self, tag):
        if tag in ("textarea", "select"):
            self._name = None

    @property
    def values(self):
        return self.forms[-1]["values"]

    def find(self, pattern):
        return html.unescape(re.search(pattern, self.response.text)[1])


class Visitor:
    """One person's browser."""

    def __init__(self, url):
        self.http = httpx.Client(base_url=url, follow_redirects=True, timeout=60, verify=False)  # No TLS here.

    def get(self, path, **query):
        return Page(self.http.get(path, params=query or None))

    def submit(self, page, values=(), files=None):
        """Fill in the page's last form, and send it."""
        form = page.forms[-1]
        data = form["values"] | dict(values)
        if form["method"] == "get":
            return self.get(form["action"], **data)
        return Page(self.http.post(form["action"], data=data, files=files))

    def fill(self, path, values=(), **query):
        return self.submit(self.get(path, **query), values)

    def sign_in(self, username, password=PASSWORD):
        return self.fill("/console/sign-in", {"username": username, "password": password})

    def enrol(self, trial, participant_id, site=None, strata=None):
        """Enter, confirm, and give the arm that the page shows."""
        values = {"participant_id": participant_id} | ({"site": site} if site else {})
        values |= {f"strata.{factor}": level for factor, level in (strata or {}).items()}
        page = self.fill(f"/console/trials/{trial}/enrol", values)
        if page.url.path.endswith("/confirm"):
            page = self.submit(page)
        return page.find(r'<p class="arm">(.*?)</p>')

    def record(self, trial, participant_id, **values):
        return self.fill(f"/console/trials/{trial}/participant", values, id=participant_id)


def invite(admin_http, role, trial=None, site=None, name=None):
    """A new person, as `POST /people` gives them."""
    names = {"name": name or f"Test {role}", "username": f"{uuid.uuid4().hex[:12]}@example.org"}
    reply = admin_http.post("/people", json={**names, "role": role, "trial_id": trial, "site": site})
    return reply.raise_for_status().json()


def signed_in(admin_http, role, trial=None, site=None, name=None):
    """A Visitor who has been invited and has set a password. Their `person` is the reply of `POST /people`."""
    visitor = Visitor(admin_http.base_url)
    visitor.person = invite(admin_http, role, trial, site, name)
    page = visitor.get(visitor.person["link"])
    data = page.values | {"password": PASSWORD, "again": PASSWORD}
    assert visitor.http.post(page.url, data=data, follow_redirects=False).status_code == 303
    return visitor
