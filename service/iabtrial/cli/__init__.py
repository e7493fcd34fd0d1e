"""The `iabtrial` command. Each command imports its heavy libraries only when it runs."""

import gc
import sys
from typing import Annotated

import typer

from iabtrial import __version__
from iabtrial.cli.analyze import analyze
from iabtrial.cli.backup import backup
from iabtrial.cli.design import design
from iabtrial.cli.import_file import import_file
from iabtrial.cli.invite import invite
from iabtrial.cli.serve import serve
from iabtrial.cli.simulate import simulate
from iabtrial.cli.verify import verify
from iabtrial.errors import IabtrialError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(serve)
app.command()(simulate)
app.command()(design)
app.command()(analyze)
app.command("import")(import_file)
app.command()(invite)
app.command()(verify)
app.command()(backup)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"iabtrial {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Adaptive allocation for trials in which people do not always take what they are assigned."""


def main() -> None:
    gc.set_threshold(50_000)  # At the default, a quarter of start-up goes to collecting what is not garbage.
    try:
        app(prog_name="iabtrial")
    except IabtrialError as error:
        sys.exit(f"Error: {error.message}")
    except OSError as error:
        sys.exit(f"Error: {error.filename}: {error.strerror}" if error.filename else f"Error: {error}")
