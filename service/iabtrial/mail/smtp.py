"""Talking to the mail server."""

import smtplib
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import formatdate, make_msgid
from urllib.parse import urlsplit

from iabtrial.errors import Conflict
from iabtrial.settings import Settings
from iabtrial.tls import certificates

TIMEOUT_SECONDS = 30
_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_CLOSING = 421
_POLICY = SMTP.clone(cte_type="7bit", refold_source="none")


class Outage(Conflict):
    """The server takes no mail at all."""


class LetterRefused(Exception):
    """The server will not take this one message."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.permanent = code >= 500


class Server:
    """An open connection. For each message, call `address` and then `send`."""

    def __init__(self, smtp: smtplib.SMTP, sender: str) -> None:
        self._smtp, self._sender = smtp, sender

    def address(self, recipient: str) -> None:
        self._smtp.rset()
        code, reply = self._smtp.mail(self._sender)
        if code != 250:
            raise Outage(f"The mail server refused IABTRIAL_MAIL_FROM as the sender: {_quoted(code, reply)}")
        code, reply = self._smtp.rcpt(recipient)
        if code == _CLOSING:
            raise smtplib.SMTPResponseException(code, reply)
        if code not in (250, 251):
            raise LetterRefused(f"The mail server refused the address: {_quoted(code, reply)}", code)

    def send(self, recipient: str, subject: str, body: str, identity: str | None = None) -> None:
        try:
            code, _ = self._smtp.data(message(self._sender, recipient, subject, body, identity))
        except smtplib.SMTPDataError as error:
            code = error.smtp_code
        if code != 250:
            # Without the server's words, since a filter may quote the link or the arm.
            raise LetterRefused(
                f"The mail server refused the message, with the code {code}. Its log will say why.", code
            )


def message(sender: str, recipient: str, subject: str, body: str, identity: str | None = None) -> bytes:
    """A plain-text message. Headers are set raw, since a parser would decode `=?utf-8?q?=0A?=` into a new line.

    Copies with one `identity` share a Message-ID, so that a mailbox can tell a second copy from a second letter.
    """
    domain = sender.partition("@")[2]
    headers = {
        "From": f"iabtrial <{sender}>",
        "To": recipient,
        "Subject": subject,
        "Date": formatdate(usegmt=True),
        "Message-ID": f"<{identity}@{domain}>" if identity else make_msgid(domain=domain),
        "Auto-Submitted": "auto-generated",
    }
    mail = EmailMessage(_POLICY)
    for name, value in headers.items():
        if not (value.isascii() and value.isprintable()):
            raise ValueError(f"The header {name} must be one line of ASCII.")
        mail.set_raw(name, value)
    mail.set_content(body)
    return mail.as_bytes()


@contextmanager
def connected(settings: Settings) -> Iterator[Server]:
    """Connect to the mail server. Any trouble with the connection raises Outage, inside the block too."""
    host, port = str(settings.smtp_host), settings.smtp_port or _PORTS[settings.smtp_security]
    where = f"The mail server at {host} port {port}"
    try:
        with closing(_open(settings, host, port)) as smtp:
            _greet(smtp, settings)
            yield Server(smtp, str(settings.mail_from))
            with suppress(OSError):
                smtp.quit()
    except ssl.SSLCertVerificationError as error:
        raise Outage(
            f"{where} has a certificate that is not trusted ({error.verify_message}). "
            "If it is from your own authority, name that in IABTRIAL_CA_FILE."
        ) from None
    except smtplib.SMTPAuthenticationError:
        raise Outage(f"{where} refused IABTRIAL_SMTP_USERNAME and IABTRIAL_SMTP_PASSWORD.") from None
    except smtplib.SMTPResponseException as error:
        raise Outage(f"{where} answered: {_quoted(error.smtp_code, error.smtp_error)}") from None
    except (smtplib.SMTPNotSupportedError, ssl.SSLError) as error:
        raise Outage(f"{where} does not suit the IABTRIAL_SMTP_ settings: {error}") from None
    except OSError as error:
        raise Outage(f"{where} cannot be reached: {error.strerror or error}.") from None


def _open(settings: Settings, host: str, port: int) -> smtplib.SMTP:
    own_name = urlsplit(str(settings.public_url)).hostname
    if settings.smtp_security == "tls":
        return smtplib.SMTP_SSL(host, port, own_name, timeout=TIMEOUT_SECONDS, context=certificates(settings.ca_file))
    return smtplib.SMTP(host, port, own_name, timeout=TIMEOUT_SECONDS)


def _greet(smtp: smtplib.SMTP, settings: Settings) -> None:
    if settings.smtp_security == "starttls":
        smtp.starttls(context=certificates(settings.ca_file))  # It raises, rather than go on unencrypted.
    smtp.ehlo_or_helo_if_needed()
    if settings.smtp_username and settings.smtp_password:
        smtp.login(settings.smtp_username, settings.smtp_password.get_secret_value())


def _quoted(code: int, reply: bytes | str) -> str:
    text = reply.decode(errors="replace") if isinstance(reply, bytes) else reply
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return f"{code} {printable[:300]}"
