"""Sending a large file over HTTP, for the API and the console."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import IO

from starlette.responses import StreamingResponse


def download(write: Callable[[IO[bytes]], object], filename: str, media_type: str) -> StreamingResponse:
    """Send what `write` writes, by way of a temporary file.

    Memory stays flat, a slow reader holds no database snapshot open, and a failure is an error, not a short file.
    """
    with ExitStack() as stack:
        file = stack.enter_context(TemporaryFile())
        write(file)
        stack.pop_all()
    headers = {"Content-Length": str(file.tell()), "Content-Disposition": f'attachment; filename="{filename}"'}

    def chunks() -> Iterator[bytes]:
        with file:
            file.seek(0)
            yield from iter(lambda: file.read(2**18), b"")

    return StreamingResponse(chunks(), headers=headers, media_type=media_type)
