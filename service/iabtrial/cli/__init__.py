"""The `iabtrial` command. Each command imports its heavy libraries only when it runs."""

import gc
import io
import sys
from typing import Annotated

import typer

from iabtrial import __version__
from iabtrial.cli.analyze import analyze
from iabtrial.cli.design import design
from iabtrial.cli.import_file import import_file
from iabtrial.cli.operations import backup, invite, serve
from iabtrial.cli.simulate import simulate
from iabtrial.cli.verify import verify
from iabtrial.errors import IabtrialError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (serve, simulate, design, analyze, import_file, invite, verify, backup):
    # Left to itself, the list of commands cuts each summary at the end of its line.
    first_sentence = " ".join((command.__doc__ or "").split()).partition(". ")[0].removesuffix(".")
    app.command(command.__name__.removesuffix("_file"), short_help=f"{first_sentence}.")(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"iabtrial {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Adaptive allocation for trials in which people do not always take what they are assigned."""


def _print_any_character() -> None:
    """Make standard output take any character, so that no result is lost to a locale that lacks one."""
    if not isinstance(sys.stdout, io.TextIOWrapper):
        return
    if sys.stdout.encoding == "ascii":  # What Python assumes when no locale is set.
        sys.stdout.reconfigure(encoding="utf-8")
    else:
        sys.stdout.reconfigure(errors="backslashreplace")


def main() -> None:
    gc.set_threshold(50_000)  # At the default, a quarter of start-up goes to collecting what is not garbage.
    _print_any_character()
    try:
        app(prog_name="iabtrial")
    except IabtrialError as error:
        sys.exit(f"Error: {error.message}")
    except OSError as error:
        sys.exit(f"Error: {error.filename}: {error.strerror}" if error.filename else f"Error: {error}")
