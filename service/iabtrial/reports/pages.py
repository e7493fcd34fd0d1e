"""Rendering of the self-contained, printable reports."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from iabtrial import __version__

_ENVIRONMENT = Environment(
    loader=PackageLoader("iabtrial.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(template: str, **values: object) -> str:
    return _ENVIRONMENT.get_template(template).render(version=__version__, **values)
