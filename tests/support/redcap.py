"""A stand-in for one REDCap project on loopback, with the quirks that its clients have reported.

    with Redcap() as project:
        project.trigger_url = client.connect_redcap(trial, project.settings()).trigger_url
        project.save("1", "screening", eligible="1")
        arm = wait_for(lambda: project.arm("1"))

No real server was available, so it knows only what was documented. It speaks JSON only.
"""

import hashlib
import json
import re
import secrets
import threading
import time
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import httpx

ARMS = {"1": "control", "2": "low", "3": "high"}
CODES = {arm: code for code, arm in ARMS.items()}
VALIDATION = "text_validation_type_or_show_slider_number"
HTML = b"<!DOCTYPE html><html><body>REDCap is offline for maintenance.</body></html>"
_NUMBERS = {"integer": r"-?\d+", "number": r"-?\d*\.?\d+", "number_comma_decimal": r"-?\d*,?\d+"}
_FIXED = {"yesno": "1, Yes | 0, No", "truefalse": "1, True | 0, False"}


def field(name, form, kind="text", choices="", validation=""):
    described = {"field_name": name, "form_name": form, "field_type": kind, "field_label": name, "field_annotation": ""}
    return described | {"select_choices_or_calculations": choices, VALIDATION: validation}


FIELDS = (
    field("study_id", "screening"),
    field("full_name", "screening"),
    field("eligible", "screening", "yesno"),
    field("criteria", "screening", "checkbox", "1, Consented | -99, None"),
    field("age_group", "screening", "radio", "0, Under 65|1, 65 plus|2, Child"),
    field("allocation", "allocation", "radio", "1, Control | 2, Low | 3, High"),
    field("allocation_text", "allocation"),
    field("taken", "dosing", "dropdown", "1, Control | 2, Low | 3, High | 8, Off protocol | 9, Unknown"),
    field("score", "result", validation="number"),
    field("score_comma", "result", validation="number_comma_decimal"),
    field("score_text", "result"),
    field("score_calc", "result", "calc", "round([score_comma],1)"),
    field("cured", "result", "radio", "1, Yes | 2, No"),
)
EVENTS = {
    "baseline_arm_1": ["screening", "allocation", "result"],
    "week_1_arm_1": ["dosing"],
    "week_12_arm_1": ["result"],
    "registry_arm_2": ["screening"],
}
"""Pass as `events` for a longitudinal project."""


def wait_for(condition, seconds=90):
    """The first true value of `condition()`. The deadline only ends a test that has failed."""
    deadline, pause = time.monotonic() + seconds, 0.04
    while not (value := condition()):
        assert time.monotonic() < deadline, "what was waited for never happened"
        time.sleep(pause := min(1.5 * pause, 0.5))
    return value


class _Refusal(Exception):
    def __init__(self, message, status=400):
        self.message, self.status = message, status


class Redcap:
    """`repeating` holds (event, form) pairs, with "" as the event of a classic project or the form of a whole event."""

    def __init__(self, fields=FIELDS, events=None, repeating=(), missing_codes="", groups=(), project_id=18):
        self.token = secrets.token_hex(16).upper()
        self.fields, self.repeating = list(fields), set(repeating)
        self.groups = dict(enumerate(groups, 501))
        """The label of each data access group, by its ID."""
        self.lists_groups, self.gives_group_ids = True, True
        """Listing groups takes a right of its own (redcapAPI 365), and older servers give no IDs (REDCapR 382)."""
        self.tls = None
        """A server's SSLContext, to speak https from the next start."""
        self.events = events and {event: list(forms) for event, forms in events.items()}
        self.info = {"project_id": project_id, "project_title": "Dose finding", "in_production": 0}
        self.info["missing_data_codes"] = missing_codes
        self.records = {}
        """For each record, the values of each (event, repeating form, instance)."""
        self.group, self.changed_at = {}, {}
        self.utc_offset = timedelta(hours=-12)
        self.hidden, self.hashes_ids, self.locked = set(), False, set()
        """Fields that the token may not export, whether it gets hashed IDs, and records that refuse imports."""
        self.trigger_url = None
        self.calls = []
        """The form of every API call, with `kind` (export, import or its content) and `at` added."""
        self.intercept = lambda call: None
        """May wait, or return (status, body) or (status, body, headers) in place of the real reply."""
        self.port = 0
        self._lock = threading.RLock()
        self._browser = httpx.Client(verify=False, trust_env=False, timeout=30)  # Plain HTTP on loopback only.

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.stop()
        self._browser.close()

    def start(self):
        """It keeps its port and its data when it is stopped and started again."""
        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), _Handler)
        self._server.project = self
        self._server.handle_error = lambda *request: None  # A caller that was killed.
        self.port = self._server.server_address[1]
        if self.tls:
            self._server.socket = self.tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if self.tls else 'http'}://127.0.0.1:{self.port}/api/"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def settings(self, **changes):
        """A connection of the default fields to a trial with the arms control, low and high."""
        places = {"eligibility": "eligible", "arm": "allocation", "treatment": "taken", "outcome": "score"}
        if self.events:
            places["eligibility"] = {"field": "eligible", "event": "baseline_arm_1"}
            places["outcome"] = {"field": "score", "event": "week_12_arm_1"}
        return {"url": self.url, "token": self.token, **places, **changes}

    # What people do in the browser.

    def save(self, record, form, *, event="", instance=None, status="2", group=None, trigger=True, **values):
        """Save a form, and fire the trigger once, whatever becomes of it. Returns the trigger's reply, if any."""
        with self._lock:
            repeats_alone = (event, form) in self.repeating
            key = (event, form if repeats_alone else "", instance or "")
            self._store(record, key, values | {f"{form}_complete": status})
            if group is not None:
                self.group[record] = {label: key for key, label in self.groups.items()}.get(group)
        if not (trigger and self.trigger_url):
            return None
        home = self.url.removesuffix("api/")
        post = {"project_id": self.info["project_id"], "record": record, "instrument": form, "username": "nurse"}
        post |= {f"{form}_complete": status, "redcap_url": home, "project_url": f"{home}index.php?pid=18"}
        optional = {"redcap_event_name": event, "redcap_repeat_instrument": key[1], "redcap_repeat_instance": key[2]}
        optional["redcap_data_access_group"] = self.unique_names().get(self.group.get(record))
        try:
            return self._browser.post(self.trigger_url, data=post | {k: v for k, v in optional.items() if v})
        except httpx.TransportError:
            return None

    def delete(self, record):
        """This fires no trigger."""
        with self._lock:
            del self.records[record]

    def rename(self, record, new):
        """Its data go with it. This fires no trigger."""
        with self._lock:
            for table in (self.records, self.group, self.changed_at):
                if record in table:
                    table[new] = table.pop(record)

    def delete_field(self, name):
        """Its data stay, and show again if it is put back."""
        self.fields = [item for item in self.fields if item["field_name"] != name]

    def add_group(self, label):
        self.groups[max(self.groups, default=500) + 1] = label

    def unique_names(self):
        """By group ID. They are worked out afresh in the order of the labels, so a new group can take another's."""
        names, stems = {}, []
        for key, label in sorted(self.groups.items(), key=lambda pair: pair[1].lower()):
            stem = re.sub("[^0-9a-z_ ]", "", label.lower()).replace(" ", "_")[:18].removesuffix("_")
            stem = stem or hashlib.md5(label.encode()).hexdigest()[:10]
            clashes = stems.count(stem)
            names[key] = stem + (chr(ord("a") + clashes) if clashes else "")
            stems.append(stem)
        return names

    def value(self, record, name):
        with self._lock:
            return next((row[name] for row in self.records.get(record, {}).values() if row.get(name)), None)

    def arm(self, record):
        return ARMS.get(self.value(record, "allocation"))

    def count(self, kind):
        return sum(call["kind"] == kind for call in self.calls)

    # The API.

    def answer(self, call):
        call["kind"] = call.get("content")
        if call["kind"] == "record":
            call["kind"] = "import" if "data" in call else "export"
        call["at"] = time.monotonic()
        self.calls.append(call)
        if reply := self.intercept(call):
            return reply
        try:
            if call.get("token") != self.token:
                raise _Refusal("You do not have permissions to use the API", 403)
            if call.get("format") != "json":
                raise _Refusal("The stand-in speaks JSON only", 501)
            with self._lock:
                return 200, json.dumps(self._reply(call)).encode()
        except _Refusal as refusal:
            if call.get("returnFormat", call.get("format")) != "json":
                return refusal.status, f"<hash><error>{refusal.message}</error></hash>".encode()
            return refusal.status, json.dumps({"error": refusal.message}).encode()

    def _reply(self, call):
        match call["kind"]:
            case "project":
                flags = {"is_longitudinal": self.events, "has_repeating_instruments_or_events": self.repeating}
                return {name: int(bool(value)) for name, value in flags.items()} | self.info
            case "metadata":
                return self.fields
            case "formEventMapping" if self.events:
                return [
                    {"arm_num": int(event.rpartition("_")[2]), "unique_event_name": event, "form": form}
                    for event, forms in self.events.items()
                    for form in forms
                ]
            case "formEventMapping":
                raise _Refusal("You cannot export form/event mappings for classic projects")
            case "repeatingFormsEvents" if self.repeating:
                return [{"form_name": f or None} | ({"event_name": e} if e else {}) for e, f in sorted(self.repeating)]
            case "dag":
                return self._list_groups()
            case "export":
                return self._export(call)
            case "import":
                return self._import(call)
        raise _Refusal('The value of the parameter "content" is not valid')

    def _list_groups(self):
        if not self.lists_groups:
            rights = "'API Export' privileges and 'Data Access Groups' privileges"
            raise _Refusal(f"Insufficient user privileges: You must have {rights} in the project.")
        items = []
        for key, name in self.unique_names().items():
            item = {"data_access_group_name": self.groups[key], "unique_group_name": name}
            items.append(item | {"data_access_group_id": key} if self.gives_group_ids else item)
        return items

    def _columns(self):
        """Each export column's field name and form, and what it shows on a form that was never opened."""
        columns = {}
        for item in self.fields:
            name, form = item["field_name"], item["form_name"]
            if item["field_type"] == "checkbox":
                columns |= {f"{name}___{re.sub(r'[^0-9a-z]', '_', c.lower())}": (name, form, "0") for c in _codes(item)}
            else:
                columns[name] = (name, form, "")
        forms = dict.fromkeys(item["form_name"] for item in self.fields)
        return columns | {f"{form}_complete": (f"{form}_complete", form, "0") for form in forms}

    def _export(self, call):
        asked = defaultdict(set)
        for key, value in call.items():
            if found := re.fullmatch(r"(records|fields)\[\d+\]", key):
                asked[found[1]].add(value)
        unknown = asked["fields"] - {name for name, _, _ in self._columns().values()}
        if unknown:  # redcapAPI 231 and 267.
            names = ", ".join(f"'{name}'" for name in sorted(unknown))
            raise _Refusal(f'The following values in the parameter "fields" are not valid: {names}')
        # A field that the token may not see is dropped in silence.
        columns = {
            column: facts
            for column, facts in self._columns().items()
            if facts[0] not in self.hidden and (not asked["fields"] or facts[0] in asked["fields"])
        }
        id_field, wanted = self.fields[0]["field_name"], {name.lower() for name in asked["records"]}
        rows = []
        for record, parts in self.records.items():
            if (wanted and record.lower() not in wanted) or self.changed_at[record] < call.get("dateRangeBegin", ""):
                continue
            for (event, repeated, instance), values in parts.items():
                row = {}
                if id_field in columns:  # The ID is not added unasked, and the event is lost with it.
                    row[id_field] = record.encode().hex().ljust(32, "f") if self.hashes_ids else record
                    row |= {"redcap_event_name": event} if self.events else {}
                    if self.repeating:
                        row |= {"redcap_repeat_instrument": repeated, "redcap_repeat_instance": instance}
                    if self.groups and call.get("exportDataAccessGroups", "").lower() == "true":
                        row["redcap_data_access_group"] = self.unique_names().get(self.group.get(record), "")
                for column, (_, form, untouched) in columns.items():
                    in_row = form == repeated if repeated else (event, form) not in self.repeating
                    belongs = in_row and (not self.events or form in self.events[event])
                    row.setdefault(column, values.get(column, untouched) if belongs else "")
                rows.append(row)
        return rows

    def _import(self, call):
        rows, columns, id_field = json.loads(call["data"]), self._columns(), self.fields[0]["field_name"]
        if not isinstance(rows, list):
            return {"count": 0}
        changes = []
        for row in map(dict, rows):
            record, event = str(row.pop(id_field)), row.pop("redcap_event_name", "")
            key = (event, row.pop("redcap_repeat_instrument", ""), row.pop("redcap_repeat_instance", ""))
            if self.events and event not in self.events:
                raise _Refusal(f'"{record}","redcap_event_name","{event}","This is not a valid unique event name."')
            if unknown := [name for name in row if name not in columns]:
                raise _Refusal(f"These fields are not in the project: {', '.join(unknown)}")
            for name, value in row.items():
                if reason := value and self._rejection(record, event, name, columns[name][1], value):
                    raise _Refusal(f'"{record}","{name}","{value}","{reason}"')
            erases = call.get("overwriteBehavior") == "overwrite"
            changes.append((record, key, {name: value for name, value in row.items() if value or erases}))
        for change in changes:  # An unknown ID makes a record. No trigger fires.
            self._store(*change)
        names = list(dict.fromkeys(record for record, _, _ in changes))
        return names if call.get("returnContent") == "ids" else {"count": len(names)}

    def _rejection(self, record, event, name, form, value):
        item = next((item for item in self.fields if item["field_name"] == name), field(name, form))
        if self.events and form not in self.events[event]:
            return f"The form of this field is not designated for the event {event}."
        if record in self.locked:
            return "This record is locked."
        if _codes(item) and value not in _codes(item):
            return f"The value is not a valid category for {name}"
        if not re.fullmatch(_NUMBERS.get(item[VALIDATION], "(?s).*"), value):
            return f"The value does not have the format {item[VALIDATION]}."
        return None

    def _store(self, record, key, values):
        self.records.setdefault(record, {}).setdefault(key, {}).update(values)
        self.changed_at[record] = f"{datetime.now(UTC) + self.utc_offset:%Y-%m-%d %H:%M:%S}"


def _codes(item):
    offered = item["select_choices_or_calculations"] if item["field_type"] in ("radio", "dropdown", "checkbox") else ""
    return [part.split(",")[0].strip() for part in _FIXED.get(item["field_type"], offered).split("|") if part]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        reply = self.server.project.answer(dict(parse_qsl(body))) if self.path == "/api/" else (404, HTML)
        status, content, headers = (*reply, {})[:3]
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *arguments):
        pass
