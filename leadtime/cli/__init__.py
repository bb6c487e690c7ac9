"""The command line. Commands import what they need when they run, which keeps ``--help`` quick."""

import atexit
import gc
import os
import sys

import typer

from leadtime.cli import catalogue, course, exchange, logs, ranging, risk, solving, studies

__all__ = ["app", "main"]

app = typer.Typer(
    help="How much to stock, and whether to deliver or promise each order: solved by DP and LP, and checked.",
    epilog="Exit status: 0 done; 1 a check failed, the constraints conflict, or nothing was proven; 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _module in (solving, studies, ranging, risk, exchange, logs, catalogue, course):
    for _command in _module.COMMANDS:
        app.command()(_command)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"leadtime {version('leadtime')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_version, help="Show the version."),
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A class name must not crash a console that cannot show it.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # The libraries bring a million objects that last. Looking through them for garbage takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # Arrow's own allocator keeps what it has freed from numpy.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    app(prog_name="leadtime")
