"""Publishes the proof of a solution as a folder, which anyone can check without leadtime."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from leadtime.disk import FileError, PathLike, naming_failures
from leadtime.model.options import TimeLimit, deadline_of
from leadtime.results.solution import Solution
from leadtime.solving.claims import claim_of
from leadtime.solving.general.solution import MDPSolution
from validation.portable.verify import FILES
from validation.portable.writing import verified, write_files

_SUMS = "SHA256SUMS"
_LONGEST_SUMS = 10_000  # in bytes


@dataclass(frozen=True)
class ProofFolder:
    """A proof that was written, and what its script has established.

    Attributes:
        folder: Where it is.
        lower: The bracket's lower end. For demand as rates, the bracket is that of the grid.
        upper: Its upper end.
        report: What the script prints.
    """

    folder: Path
    lower: float
    upper: float
    report: str

    def to_dict(self) -> dict[str, str | float]:
        """The result as plain data, as ``--json`` prints it."""
        return {"folder": str(self.folder), "lower": self.lower, "upper": self.upper}

    def __str__(self) -> str:
        return self.report


def write_proof(solution: Solution | MDPSolution, folder: PathLike, *, time_limit: TimeLimit = None) -> ProofFolder:
    """Writes the model, the policy and the evidence as plain text, with a script that checks them exactly.

    The script, ``verify.py``, needs only Python's standard library. The folder appears only if its checks pass.

    Args:
        solution: A proven solution of a scenario or of a general MDP, for a finite, discounted or average objective.
        folder: A folder that is new or empty, or that holds only an earlier proof.
        time_limit: Seconds, by default 300.

    Returns:
        The bracket that the script has established, and what it prints.

    Raises:
        InputError: This solution can have no such proof, its model is too large, or the folder holds other files.
        SolverFailure: The time ran out, or the proof does not hold in exact arithmetic.

    Example:
        >>> import leadtime
        >>> solution = leadtime.solve(leadtime.load("examples/paper.toml"))
        >>> proof = leadtime.write_proof(solution, "proof")
        >>> round(proof.lower, 6), round(proof.upper, 6)
        (319.798285, 319.798285)
    """
    deadline = deadline_of(time_limit)
    require_a_free_folder(folder)
    with deadline.enforced():
        claim = claim_of(solution, deadline)
        with _publishing(folder) as draft:
            write_files(claim, draft, deadline)
            verdict = verified(draft, deadline)
    return ProofFolder(Path(folder), verdict.lower, verdict.upper, verdict.report)


def require_a_free_folder(folder: PathLike, other_outputs: Iterable[PathLike | None] = ()) -> None:
    """Refuses a place where a proof would replace anything but an earlier proof."""
    with naming_failures(folder, "cannot write the proof"):
        cause = _obstacle(Path(os.path.realpath(folder)), [Path(os.path.realpath(p)) for p in other_outputs if p])
    if cause:
        raise FileError(f"{folder}: cannot write the proof: {cause}")


def _obstacle(target: Path, other_outputs: list[Path]) -> str:
    if any(output.is_relative_to(target) or target.is_relative_to(output) for output in other_outputs):
        return "the command also writes another result there"
    nearest = next(path for path in (target, *target.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        return f"{nearest.name} is not a folder"
    if nearest != target:
        return ""
    if target.samefile("."):
        return "it would replace the working folder; name a new folder"
    if foreign := _files_of_the_user(target):
        return f"it holds {foreign[0]!r}, which is not an earlier proof's file as it was written; name a new folder"
    return ""


def _files_of_the_user(folder: Path) -> list[str]:
    """All that the folder holds, except the files of a proof that are still as they were written."""
    sums, listed = folder / _SUMS, []
    if sums.is_file() and sums.stat().st_size <= _LONGEST_SUMS:
        listed = sums.read_text("ascii", "replace").splitlines()
    is_a_proof = [line.partition("  ")[2] for line in listed] == list(FILES)

    def is_ours(path: Path) -> bool:
        if not is_a_proof or path.name not in (*FILES, _SUMS) or path.is_symlink() or not path.is_file():
            return False
        return path == sums or f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}" in listed

    return sorted(path.name for path in folder.iterdir() if not is_ours(path))


@contextmanager
def _publishing(folder: PathLike) -> Iterator[Path]:
    """An empty folder, which takes the place of ``folder`` if the block succeeds."""
    target = Path(os.path.realpath(folder))
    draft, earlier = (target.with_name(f".{secrets.token_hex(6)}.{ending}") for ending in ("draft", "earlier"))
    with naming_failures(folder, "cannot write the proof"):
        draft.mkdir(parents=True)
        try:
            yield draft
            require_a_free_folder(folder)  # the work took a while
            if target.exists():
                shutil.copymode(target, draft)
                target.rename(earlier)
            draft.rename(target)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
            if earlier.exists() and not target.exists():
                earlier.rename(target)
        if earlier.exists():
            for name in (*FILES, _SUMS):
                (earlier / name).unlink(missing_ok=True)
            earlier.rmdir()
