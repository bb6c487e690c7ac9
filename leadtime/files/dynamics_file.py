"""A user's code, from their Python file: a subclass of Dynamics, or a policy."""

import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from dp.errors import suggestion
from leadtime.disk import FileError, PathLike, about, read_text
from leadtime.engines.own_policy import require_own_policy
from leadtime.model.dynamics import Dynamics

MAX_BYTES = 10_000_000
_MODULE = "leadtime_user_dynamics"


def split_reference(reference: str) -> tuple[Path, str | None]:
    """``FILE.py:Class`` as its file and its class. The colon of a Windows drive is not the one."""
    file, _, name = reference.rpartition(":")
    return (Path(file), name) if file and name.isidentifier() else (Path(reference), None)


def is_code(reference: PathLike) -> bool:
    return split_reference(str(reference))[0].suffix.lower() == ".py"


def _run(path: Path) -> tuple[ModuleType, str]:
    """The file as a module, and its text."""
    module = ModuleType(_MODULE)
    module.__file__ = str(path.resolve())
    source = read_text(path, MAX_BYTES, comment="#")
    # Its neighbours can be imported, but do not hide installed packages.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    sys.modules[_MODULE] = module  # dataclasses look their module up
    try:
        exec(compile(source, module.__file__, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise FileError(blame(error, path) or f"{path}: {error}") from None
    finally:
        del sys.modules[_MODULE]  # so that its classes travel to other processes by value
    return module, source


def load_own_policy(reference: PathLike) -> Any:
    """Runs the file of ``FILE.py:name``, and returns that function or agent. The name is ``policy`` by default."""
    path, given_name = split_reference(str(reference))
    name, (module, _) = given_name or "policy", _run(path)
    if name not in vars(module):
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == _MODULE]
        hint = suggestion(name, defined) if defined else "it defines no function"
        raise FileError(f"{path}: it has no {name!r}; {hint}")
    with about(f"{path}:{name}"):
        require_own_policy(vars(module)[name])
    return vars(module)[name]


@contextmanager
def blaming(reference: PathLike) -> Iterator[None]:
    """Meanwhile an error in that file's code becomes one line, with the state that the policy was asked about."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if not is_code(reference) or (line := blame(error, split_reference(str(reference))[0])) is None:
            raise
        raise FileError(". ".join([line, *getattr(error, "__notes__", ())])) from None


def load_dynamics(reference: str) -> type[Dynamics]:
    """Runs the file of ``FILE.py:Class`` and returns the class, which need not be named if it is the only one."""
    path, name = split_reference(reference)
    module, source = _run(path)
    found = {
        key: value
        for key, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, Dynamics) and value is not Dynamics
    }
    if not found:
        raise FileError(f"{path}: it defines no subclass of leadtime.Dynamics")
    if name is None and len(found) > 1:
        raise FileError(f"{path}: it defines {', '.join(found)}; name one, as in {path}:{next(iter(found))}")
    if name is not None and name not in found:
        raise FileError(f"{path}: {name!r} is not a subclass of leadtime.Dynamics in it; {suggestion(name, found)}")
    kind = found[name or next(iter(found))]
    kind._source_text = source  # type: ignore[attr-defined]
    return kind


def blame(error: BaseException, path: Path) -> str | None:
    """One line that says where in the user's file an error arose; None if it did not pass through it."""
    file = str(path.resolve())
    if isinstance(error, SyntaxError) and error.filename == file:
        return f"{path}: line {error.lineno}: not valid Python: {error.msg}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    if not frames:
        return None
    place = "" if frames[-1].name == "<module>" else f", in {frames[-1].name}"
    return f"{path}: line {frames[-1].lineno}{place}: {type(error).__name__}: {error}"
