"""What all commands share: options, progress, output, and errors as exit statuses."""

import _thread
import json
import math
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import asdict, dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

if TYPE_CHECKING:
    from dp.deadline import Deadline
    from leadtime.model.problem import Problem
    from leadtime.results.page import Page

# Past the limit, this long (or a tenth of the limit) is left to find a bounded answer and to write what was found.
GRACE_SECONDS = 15.0
# A shell's background job ignores SIGINT, and Python then skips its handler. No real signal is sent.
_ALARM = getattr(signal, "SIGUSR2", signal.SIGINT)


class Method(StrEnum):
    both = "both"
    dp = "dp"
    lp = "lp"


class ScenarioMethod(StrEnum):
    both = "both"
    dp = "dp"
    lp = "lp"
    bounds = "bounds"


def _share(value: float) -> float:
    if not 0 <= value < math.inf:
        raise typer.BadParameter(f"{value} is not a share from 0 up, such as 0.01")
    return value


ScenarioFile = Annotated[Path, typer.Argument(metavar="FILE", help="A scenario (TOML).")]
AnyModelFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A scenario (TOML), or an MDP (JSON, .npz, .umb, .drn or a table).")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Seconds = Annotated[
    float, typer.Option("--time-limit", metavar="SECONDS", help="Then report the best found, as unproven.")
]
MethodOption = Annotated[
    Method, typer.Option(help="Dynamic programming, linear programming, or each against the other.")
]
ScenarioMethodOption = Annotated[
    ScenarioMethod, typer.Option(help="DP, LP, each against the other, or a simulated policy with a bound.")
]
Gap = Annotated[
    float, typer.Option(metavar="SHARE", callback=_share, help="Accept an unproven answer this near to the best.")
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the result (.png, .svg or .pdf).")]
Confidence = Annotated[float, typer.Option(help="Of the intervals.")]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The table's encoding, such as cp1250, if it is not recognised."),
]
Decimal = Annotated[
    str | None, typer.Option(metavar="MARK", help="The table's decimal mark, '.' or ',', if it is ambiguous.")
]
DynamicsOption = Annotated[
    str | None, typer.Option("--dynamics", metavar="FILE.py:CLASS", help="Change the rules by a subclass of Dynamics.")
]
SECONDS = 300.0
GAP = 0.01

_QUIET_SECONDS = 3.0


@dataclass
class Job:
    """One run of a command: its deadline, and what it will print."""

    as_json: bool
    deadline: "Deadline"
    _display: ExitStack
    _dynamics: str | None
    finished: tuple[dict[str, Any], "Page"] | None = None

    def keep(self, data: dict[str, Any], page: "Page") -> None:
        """What to print if a later step runs out of time or memory, or finds no answer."""
        self.finished = data, page

    def problem(self, file: Path) -> "Problem":
        """The scenario in the file, under the command's dynamics."""
        import leadtime
        from leadtime.files.dynamics_file import load_dynamics

        return leadtime.Problem(leadtime.load(file), None if self._dynamics is None else load_dynamics(self._dynamics))

    def finish(self, data: dict[str, Any], page: "Page", ok: bool = True) -> NoReturn:
        self._display.close()
        try:
            print(_json(data) if self.as_json else page.text(), flush=True)
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python tries again as it exits
            if not isinstance(error, BrokenPipeError):
                raise
        raise typer.Exit(0 if ok else 1)


def _json(data: Any) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(data), default=lambda number: number.item(), allow_nan=False)


def _progress(display: ExitStack) -> Callable[[str], None]:
    """Shows progress on standard error: a spinner on a terminal, and elsewhere a line every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        status = display.enter_context(Console(stderr=True).status("working"))
        return lambda text: status.update(Text(text))
    last = time.monotonic()

    def note(text: str) -> None:
        nonlocal last
        if time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            print(f"... {text}", file=sys.stderr, flush=True)

    return note


@contextmanager
def job(
    as_json: bool,
    seconds: float | None = None,
    reads: tuple[Path | None, ...] = (),
    writes: tuple[Path | None, ...] = (),
    dynamics: str | None = None,
    is_patient: bool = False,
    plot: Path | None = None,
) -> Iterator[Job]:
    """Runs a command's body. An error that names no file is about the first one that it reads.

    A command that ``is_patient`` may overrun its time limit to find a first answer. ``plot`` is a picture that it
    writes too.
    """
    doing, running = ["reading the input"], None

    def fail(message: str, exit_status: int, **extra: Any) -> NoReturn:
        print(f"leadtime: {message}", file=sys.stderr)
        if as_json:
            print(_json({"error": message, **extra}))
        raise typer.Exit(exit_status)

    def stop(message: str, **extra: Any) -> NoReturn:
        """A step could not be finished. What the steps before it have found is still given."""
        if running is None or running.finished is None:
            fail(message, 1, **extra)
        data, page = running.finished
        print(f"leadtime: {message}", file=sys.stderr)
        running.finish(data | {"error": message}, page, ok=False)

    try:
        from dp.deadline import FIRST_ANSWER_SECONDS, Deadline
        from dp.errors import InputError
        from leadtime.disk import about, guarding
        from leadtime.files.dynamics_file import blame, split_reference
        from lpmodels.highs import SolverFailure
        from lpmodels.side import Infeasible

        code = None if dynamics is None else split_reference(dynamics)[0]
        try:
            with ExitStack() as display:
                show = _progress(display)

                def report(text: str) -> None:
                    doing[0] = text
                    show(text)

                running = Job(as_json, Deadline(seconds, report), display, dynamics)
                overrun = FIRST_ANSWER_SECONDS if is_patient else 0.0
                display.enter_context(watchdog(None if seconds is None else seconds + overrun))
                # Standard output is for the result alone, whatever a user's code prints.
                display.enter_context(redirect_stdout(sys.stderr))
                display.enter_context(warnings.catch_warnings())
                warnings.showwarning = lambda message, *_, **__: print(f"leadtime: warning: {message}", file=sys.stderr)
                display.enter_context(guarding((*writes, plot)))
                if plot is not None:
                    from leadtime.present.figures import picture_format

                    picture_format(plot)  # refuses an ending before the work
                with ExitStack() as naming:
                    if reads and reads[0] is not None:
                        naming.enter_context(about(reads[0]))
                    yield running
        except InputError as error:
            fail(" ".join(str(error).splitlines()), 2)
        except (Infeasible, SolverFailure) as error:
            conflicts = [asdict(conflict) for conflict in getattr(error, "conflicts", ())]
            status = "infeasible" if isinstance(error, Infeasible) else "unsolved"
            message = str(error) or "the constraints cannot be met"
            stop(message, status=status, profit=None, conflicts=conflicts, certificate={"ok": False})
        except Overdue:
            stop(
                f"the time limit of {seconds:g} s was reached at: {doing[0]}. That and all later steps are left out",
                status="unsolved",
            )
        except MemoryError:
            stop("out of memory; use fewer periods or cycles, or --method dp")
        except Exception as error:
            if isinstance(error, OSError) and not (code and blame(error, code)):
                fail(f"{error.filename or 'standard output'}: {error.strerror or error}", 2)
            if code is None or isinstance(error, typer.Exit):
                raise
            # What a hook returned may fail only later, in our code.
            fail(blame(error, code) or f"{code}: the dynamics returned something unusable ({error!r})", 2)
    except KeyboardInterrupt:
        fail("interrupted", 130)


def assignments(
    option: str, texts: list[str], convert: Callable[[str], Any], wanted: str = "a number"
) -> dict[str, Any]:
    """``NAME=VALUE`` texts as a dict. ``wanted`` says what ``convert`` takes."""
    from dp.errors import InputError

    found = {}
    for text in texts:
        name, equals, value = (
            part.strip() for part in (text.partition("=") if convert is str else text.rpartition("="))
        )
        if not equals or not name or name in found:
            raise InputError(f"{option}: {text!r} is not NAME=VALUE with a name of its own")
        try:
            found[name] = convert(value)
        except ValueError:
            raise InputError(f"{option}: {name}: {value!r} is not {wanted}") from None
    return found


def listed(text: str | None) -> list[str]:
    """Splits ``A=0,B=1``. A comma inside a name is kept."""
    parts: list[str] = []
    for piece in (text or "").split(","):
        if parts and "=" not in parts[-1]:
            parts[-1] += "," + piece
        elif piece.strip():
            parts.append(piece)
    return parts


class Overdue(Exception):
    """The watchdog has interrupted the command."""


@contextmanager
def watchdog(seconds: float | None) -> Iterator[None]:
    """The last stop of a time limit, for code that does not watch the clock, such as a user's dynamics.

    It interrupts as Ctrl-C does, which every solver call and every write is safe against.
    """
    if seconds is None or not seconds < 1e6 or threading.current_thread() is not threading.main_thread():
        yield
        return
    has_rung = threading.Event()

    def ring() -> None:
        has_rung.set()
        _thread.interrupt_main(_ALARM)

    handler_before = signal.signal(_ALARM, signal.default_int_handler)
    alarm = threading.Timer(seconds + max(GRACE_SECONDS, seconds / 10), ring)
    alarm.daemon = True
    alarm.start()
    try:
        yield
    except (KeyboardInterrupt, SystemError):  # compiled code wraps the one in the other
        if has_rung.is_set():
            raise Overdue from None
        raise
    finally:
        alarm.cancel()
        signal.signal(_ALARM, handler_before)
