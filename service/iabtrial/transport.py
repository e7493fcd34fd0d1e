"""How the client reaches the service. It retries only what is safe to repeat."""

import random
import time
from typing import Any, Self

import httpx

from iabtrial.errors import STATUS, IabtrialError, InvalidInput, Unavailable
from iabtrial.messages.plain import plain

_ERRORS = {status: kind for kind, status in STATUS.items()}
_NOT_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)


class Transport:
    def __init__(self, url: str, token: str, *, timeout: float = 60, retry_seconds: float = 30) -> None:
        token = token.strip()
        if not (token and token.isascii() and token.isprintable()):
            raise InvalidInput("The token must be one line of plain ASCII text.")
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InvalidInput(f"{url!r} is not an address like http://127.0.0.1:8000.")
        self._retry_seconds = retry_seconds
        self._http = httpx.Client(base_url=address, headers={"Authorization": f"Bearer {token}"}, timeout=timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def request(self, method: str, path: str, *, repeatable: bool = True, **options: Any) -> httpx.Response:
        """Call any route, with httpx's options. One that is not `repeatable` is retried only if it was never sent."""
        if "json" in options:
            options["json"] = plain(options["json"], "body")
        deadline = time.monotonic() + self._retry_seconds
        wait = 0.1
        while True:
            try:
                response = self._http.request(method, path, **options)
            except httpx.TransportError as failure:
                error: IabtrialError = Unavailable(f"No answer from {self._http.base_url}: {failure!r}.")
                retry = repeatable or isinstance(failure, _NOT_SENT)
                asked = ""
            else:
                if response.is_success:
                    return response
                error = _error(response)
                retry = repeatable and response.status_code in (502, 503, 504)
                asked = response.headers.get("Retry-After", "")
            pause = max(wait, int(asked) if asked.isdecimal() else 0) * random.uniform(1, 1.5)
            if not retry or time.monotonic() + pause > deadline:
                raise error
            time.sleep(pause)
            wait = min(2 * wait, 2)


def _error(response: httpx.Response) -> IabtrialError:
    kind = Unavailable if response.status_code in (502, 504) else _ERRORS.get(response.status_code, IabtrialError)
    if response.headers.get("content-type") != "application/problem+json":
        return kind(f"{response.url} answered {response.status_code} {response.reason_phrase}.")
    members = {name: value for name, value in response.json().items() if name not in ("type", "title", "status")}
    return kind(members.pop("detail", response.reason_phrase), **members)
