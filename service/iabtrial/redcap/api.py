"""Calls to one REDCap project's API. A reply counts only if it is the JSON that was asked for."""

import json
import re
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import httpx
from pydantic import SecretStr

from iabtrial import __version__
from iabtrial.errors import IabtrialError, InvalidInput
from iabtrial.redcap.config import is_loopback
from iabtrial.settings import Settings
from iabtrial.tls import certificates, is_untrusted

MAX_REPLY = 64 * 2**20
MAX_SECONDS = 300
"""For a whole reply, however steadily it trickles."""

ApiRow = dict[str, str]


class RedcapError(IabtrialError):
    """REDCap did not do what was asked. Asking again later may work."""


class Refused(RedcapError):
    """REDCap understood the request and refused it, so asking again will not help."""


class Throttle:
    """Allows 20 calls at once and then 3 a second. By default REDCap bans an address that makes 600 in a minute."""

    def __init__(self, burst: int = 20, per_second: float = 3) -> None:
        self._burst, self._gap = burst, 1 / per_second
        self._free_at = 0.0
        self._lock = threading.Lock()

    def reserve(self, now: float) -> float:
        """Takes a turn, and returns the seconds until it comes."""
        with self._lock:
            self._free_at = max(self._free_at, now) + self._gap
            return max(0.0, self._free_at - self._burst * self._gap - now)


_THROTTLES: dict[bytes, Throttle] = defaultdict(Throttle)


class Api:
    def __init__(self, url: str, token: SecretStr, settings: Settings) -> None:
        self._url, self._token = httpx.URL(url), token
        self._throttle = _THROTTLES[self._url.netloc]
        self._http = http_client(self._url, settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._http.close()

    def project(self) -> ApiRow:
        reply = self._call({"content": "project"})
        return _items(reply if isinstance(reply, list) and reply else [reply], "project_id")[0]

    def items(self, content: str, *keys: str) -> list[ApiRow]:
        """A list such as the metadata, in which every item has these keys."""
        return _items(self._call({"content": content}), *keys)

    def export(self, fields: Iterable[str], records: Sequence[str] = (), since: str | None = None) -> list[ApiRow]:
        """Raw rows of these records, or with none, of all records."""
        form = {"content": "record", "type": "flat", "rawOrLabel": "raw", "exportDataAccessGroups": "true"}
        form |= {f"fields[{index}]": name for index, name in enumerate(fields)}
        form |= {f"records[{index}]": name for index, name in enumerate(records)}
        return _items(self._call(form | ({"dateRangeBegin": since} if since else {})))

    def write(self, rows: Sequence[Mapping[str, str]]) -> None:
        """Import one row for each record. It raises unless REDCap counts them all."""
        options = {"overwriteBehavior": "normal", "forceAutoNumber": "false", "returnContent": "count"}
        reply = self._call({"content": "record", "type": "flat", "data": json.dumps(rows), **options})
        if (count := _items([reply], "count")[0]["count"]) != str(len(rows)):
            raise RedcapError(f"REDCap reported {self._quote(count)} of {len(rows)} records as imported.")

    def _call(self, form: dict[str, str]) -> Any:
        time.sleep(self._throttle.reserve(time.monotonic()))
        form = {"token": self._token.get_secret_value(), "format": "json", "returnFormat": "json", **form}
        body, deadline = bytearray(), time.monotonic() + MAX_SECONDS
        try:
            with self._http.stream("POST", self._url, data=form) as response:
                for chunk in response.iter_bytes():
                    body += chunk
                    if len(body) > MAX_REPLY or time.monotonic() > deadline:
                        raise RedcapError(f"REDCap's reply passed {MAX_REPLY // 2**20} MiB or {MAX_SECONDS} seconds.")
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            cause = self._quote(str(error) or type(error).__name__)
            message = f"No answer from REDCap at {self._url}: {cause}."
            if is_untrusted(error):
                message += " If its certificate is from your own authority, name that in IABTRIAL_CA_FILE."
            elif isinstance(error, httpx.ProxyError):
                message += " That is the proxy's answer."
            raise RedcapError(message, field="url") from None
        return self._reply(response, bytes(body))

    def _reply(self, response: httpx.Response, body: bytes) -> Any:
        try:
            reply = json.loads(body.decode("utf-8-sig", errors="replace"), strict=False)
        except (ValueError, RecursionError):
            reply = None
        said = self._quote(reply["error"]) if isinstance(reply, dict) and "error" in reply else None
        status = response.status_code
        if response.is_success and reply is not None and said is None:
            return reply
        if 300 <= status < 400:
            raise RedcapError(
                f"{self._url} redirects ({status}), and the token is never sent on. Give the API's final address.",
                field="url",
            )
        if said and status in (401, 403):
            raise RedcapError(
                f"REDCap refused the token ({status}): {said}. It needs the rights API Export and API Import/Update.",
                field="token",
            )
        if said and status in (400, 406):
            raise Refused(f"REDCap refused the request: {said}.")
        what = said or ("something other than the API's JSON" if body.strip() else "nothing")
        asked = response.headers.get("retry-after", "")
        wait = min(int(asked), 3600) if re.fullmatch("[0-9]{1,9}", asked) else 0
        raise RedcapError(f"REDCap at {self._url} answered {status} with {what}.", field="url", wait=wait)

    def _quote(self, text: object) -> str:
        """Another server's words, made fit to store and show."""
        hidden = re.sub(self._token.get_secret_value(), "[token]", str(text), flags=re.IGNORECASE)
        return " ".join("".join(c if c.isprintable() else " " for c in hidden[:500]).split()).rstrip(".")


def _items(reply: Any, *keys: str) -> list[ApiRow]:
    """Every value as text, since versions differ on whether a number is quoted."""
    if not isinstance(reply, list) or not all(isinstance(item, dict) and item.keys() >= set(keys) for item in reply):
        raise RedcapError("REDCap's reply is JSON, but not what its API gives for that request.", field="url")
    return [{name: _text(value) for name, value in item.items()} for item in reply]


def _text(value: object) -> str:
    text = "" if value is None else str(value)
    return text if text.isprintable() else re.sub("[\0\ud800-\udfff]", "\ufffd", text)  # No database stores those.


TIMEOUT = httpx.Timeout(60, connect=10)


def http_client(url: httpx.URL, settings: Settings) -> httpx.Client:
    proxy = None
    if settings.redcap_proxy and url.scheme == "https":  # Over plain http, a proxy would see the token.
        proxy = settings.redcap_proxy.get_secret_value()
    try:
        return httpx.Client(
            timeout=TIMEOUT,
            follow_redirects=False,
            verify=certificates(settings.ca_file),
            proxy=proxy,
            trust_env=not is_loopback(url.host),
            headers={"Accept": "application/json", "User-Agent": f"iabtrial/{__version__}"},
        )
    except (OSError, ImportError, ValueError, httpx.InvalidURL) as error:
        cause = type(error).__name__  # The message could hold a proxy's password.
        raise InvalidInput(
            f"The service's IABTRIAL_REDCAP_PROXY, HTTPS_PROXY or SSL_CERT_FILE cannot be used ({cause})."
        ) from None
