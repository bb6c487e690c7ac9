"""Reads the unified Markov binary format (UMB) of Storm, PRISM and Modest.

A UMB file is a tar archive, which may be compressed. Its ``index.json`` says what the model is and how large, and each
other member is one flat array of little-endian numbers. The specification is at github.com/pmc-tools/umb.
"""

import tarfile
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, owners_of
from dp.errors import InputError, TooLarge
from dp.labelled import LabelledModel, check_counts, refusal_of, require_a_chain
from leadtime.disk import PathLike, checked_file, open_bytes

MAX_UNPACKED_BYTES = 2_000_000_000
_INDEX = "index.json"
_MAX_INDEX_BYTES = 10_000_000
_MAX_PADDING = 10_000_000
_MAX_RATIONAL_BITS = 1 << 16

Count = Annotated[int, Field(ge=0, strict=True)]
Entity = Literal["states", "choices", "branches"]


class _NumberType(BaseModel):
    type: str
    size: Count | None = None


class _System(BaseModel):
    time: Literal["discrete", "stochastic", "urgent-stochastic"]
    players: Count = Field(alias="#players")
    states: Count = Field(alias="#states")
    choices: Count = Field(alias="#choices")
    branches: Count = Field(alias="#branches")
    initial_states: Count | None = Field(None, alias="#initial-states")
    actions: Count = Field(0, alias="#choice-actions")
    observations: Count = Field(0, alias="#observations")
    probability: _NumberType | None = Field(None, alias="branch-probability-type")

    @property
    def other_kind(self) -> str | None:
        """The model's type, if it is neither an MDP nor a Markov chain."""
        if self.time == "urgent-stochastic":
            return "Markov automaton"
        if self.time == "stochastic":
            return "CTMDP" if self.players else "CTMC"
        if self.players > 1:
            return "stochastic game" if self.probability else "game"
        if self.observations:
            return "POMDP"
        if self.probability is None:
            return "transition system without probabilities (LTS)"
        return "model with intervals" if self.probability.type.endswith("interval") else None


class _Annotation(BaseModel):
    alias: str | None = None
    applies_to: list[Entity] = Field(alias="applies-to")
    type: _NumberType
    probability: _NumberType | None = Field(None, alias="probability-type")


class _Annotations(BaseModel):
    aps: dict[str, _Annotation] = {}
    rewards: dict[str, _Annotation] = {}


class _Index(BaseModel):
    version: Count = Field(alias="format-version")
    system: _System = Field(alias="transition-system")
    annotations: _Annotations = _Annotations()


def _checked_index(text: bytes) -> _Index:
    try:
        index = _Index.model_validate_json(text.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(": ".join([_INDEX, *map(str, first["loc"]), first["msg"].lower()])) from None
    if index.version > 1:
        raise InputError(f"{_INDEX}: format-version: {index.version} is newer than the version 1 that leadtime reads")
    system = index.system
    if system.other_kind:
        raise refusal_of(system.other_kind)
    n_rewards, n_labels = len(index.annotations.rewards), len(index.annotations.aps)
    check_counts(system.states, system.choices, system.branches, n_rewards, n_labels)
    return index


def _unpack(file: Path) -> tuple[_Index, dict[str, bytes]]:
    """The index, and the members that hold the model. Each size is checked before the member is read."""
    index, members, unpacked = None, {}, 0
    with open_bytes(file) as stream:
        try:
            with tarfile.open(fileobj=stream, mode="r|", bufsize=1 << 20) as archive:
                for member in archive:
                    name = member.name.removeprefix("./").lstrip("/")
                    unpacked += member.size + tarfile.BLOCKSIZE
                    limit = _MAX_INDEX_BYTES if name == _INDEX else MAX_UNPACKED_BYTES
                    if member.size > limit or unpacked > MAX_UNPACKED_BYTES:
                        raise TooLarge(f"{name}: unpacked, the file is past the limit of {limit / 1e6:,.0f} MB")
                    content = archive.extractfile(member) if member.isfile() else None
                    if name in members:
                        raise InputError(f"{name}: the archive has it twice")
                    if content is not None and not name.startswith("valuations/"):
                        members[name] = content.read()
                        index = _checked_index(members[name]) if name == _INDEX else index
        except (tarfile.TarError, MemoryError, OverflowError) as error:
            raise InputError(f"not a UMB file, or a damaged one: it is no whole tar archive ({error})") from None
        stream.read(_MAX_PADDING)  # a compressed file's checksum is at its end
    if index is None:
        raise InputError(f"not a UMB file, or a damaged one: it has no {_INDEX}")
    return index, members


class _Arrays:
    """The members of an archive as arrays, each checked against the index."""

    def __init__(self, members: dict[str, bytes]):
        self._members = members

    def __contains__(self, name: str) -> bool:
        return name in self._members

    def content(self, name: str, size: int | None = None) -> bytes:
        if name not in self._members:
            raise InputError(f"{name}: missing")
        content = self._members[name]
        if size is not None and len(content) != size:
            raise InputError(f"{name}: it has {len(content):,} bytes, where {_INDEX} implies {size:,}")
        return content

    def _plain(self, name: str, kind: str, count: int) -> Any:
        return np.frombuffer(self.content(name, count * np.dtype(kind).itemsize), kind)

    def indices(self, name: str, kind: str, count: int, limit: int) -> Ints:
        indices = self._plain(name, kind, count)
        if indices.max(initial=0) >= limit:
            raise InputError(f"{name}: entry {indices.argmax():,} is {indices.max():,}, which is not below {limit:,}")
        checked: Ints = indices.astype(np.int32)
        return checked

    def starts(self, name: str, count: int, total: int) -> Ints:
        """Where each of ``count`` ranges starts. Without the member, each range has one element."""
        if name not in self and count == total:
            return np.arange(count + 1, dtype=np.int32)
        starts = self.indices(name, "<u8", count + 1, total + 1)
        if starts[0] != 0 or starts[-1] != total or (np.diff(starts) < 0).any():
            raise InputError(f"{name}: its entries must rise from 0 to {total:,}")
        return starts

    def flags(self, name: str, count: int) -> Bools:
        bits = self._plain(name, "u1", 8 * -(-count // 64))
        return np.unpackbits(bits, count=count, bitorder="little").astype(bool)

    def numbers(self, name: str, kind: _NumberType, count: int) -> Floats:
        if kind.type == "double":
            doubles: Floats = self._plain(name, "<f8", count)
            return doubles
        bits = kind.size or 128
        if kind.type != "rational" or bits % 128 or bits > _MAX_RATIONAL_BITS:
            raise InputError(f"{name}: numbers of the type {kind.type!r} and {bits} bits are not supported")
        # Few of the fractions differ, so each is divided once.
        distinct, position = np.unique(self._plain(name, f"V{bits // 8}", count), return_inverse=True)
        try:
            return np.array([_quotient(fraction.tobytes()) for fraction in distinct], dtype=float)[position]
        except (ZeroDivisionError, OverflowError):
            raise InputError(f"{name}: a fraction is not a finite number") from None


def _quotient(fraction: bytes) -> float:
    half = len(fraction) // 2
    return int.from_bytes(fraction[:half], "little", signed=True) / int.from_bytes(fraction[half:], "little")


def _actions(arrays: _Arrays, system: _System) -> tuple[Ints, list[str]]:
    """Each choice's action, and the actions' names."""
    values, mapping, strings = (f"actions/choices/{name}.bin" for name in ("values", "string-mapping", "strings"))
    action: Ints = np.zeros(system.choices, dtype=np.int32)
    if not system.actions or (mapping not in arrays and strings not in arrays):  # actions need not have names
        return action, [""]
    if values in arrays:
        action = arrays.indices(values, "<u4", system.choices, system.actions)
    text = arrays.content(strings)
    starts = arrays.starts(mapping, system.actions, len(text)).tolist()
    try:
        return action, [text[first:last].decode() for first, last in zip(starts, starts[1:], strict=False)]
    except UnicodeDecodeError:
        raise InputError(f"{strings}: a name is not valid UTF-8") from None


def _by_name(group: str, annotations: dict[str, _Annotation]) -> dict[str, tuple[str, _Annotation]]:
    """Each annotation with its folder, under the name that users know it by."""
    found = {}
    for identifier, annotation in annotations.items():
        if (name := annotation.alias or identifier) in found:
            raise InputError(f"{_INDEX}: annotations: {group}: two are named {name!r}")
        found[name] = f"annotations/{group}/{identifier}", annotation
    return found


def read_umb(path: PathLike) -> LabelledModel:
    index, members = _unpack(checked_file(path, MAX_UNPACKED_BYTES, when_unpacked=False))
    arrays, system = _Arrays(members), index.system
    assert system.probability is not None
    target = arrays.indices("branch-to-target.bin", "<u8", system.branches, system.states)
    chance = arrays.numbers("branch-to-probability.bin", system.probability, system.branches)
    first_pair = arrays.starts("state-to-choices.bin", system.states, system.choices)
    first_entry = arrays.starts("choice-to-branches.bin", system.choices, system.branches)

    def per_pair(folder: str, reward: _Annotation) -> Floats:
        if reward.probability is not None:
            raise InputError(f"{folder}: rewards that are drawn at random are not supported")
        total = np.zeros(system.choices)
        for entity in set(reward.applies_to):
            amounts = arrays.numbers(f"{folder}/{entity}/values.bin", reward.type, getattr(system, entity))
            if entity == "states":
                amounts = amounts[owners_of(first_pair)]
            elif entity == "branches":
                amounts = np.bincount(owners_of(first_entry), chance * amounts, system.choices).astype(np.float64)
            total += amounts
        return total

    with np.errstate(all="ignore"):  # a reward that is not finite is refused if it is used
        rewards = {name: per_pair(*reward) for name, reward in _by_name("rewards", index.annotations.rewards).items()}
    labels = {
        name: arrays.flags(f"{folder}/states/values.bin", system.states)
        for name, (folder, _) in _by_name("aps", index.annotations.aps).items()
    }
    is_initial = np.zeros(system.states, dtype=bool)
    if "state-is-initial.bin" in arrays or system.initial_states:
        is_initial = arrays.flags("state-is-initial.bin", system.states)
    if system.initial_states not in (None, is_initial.sum()):
        raise InputError(
            f"state-is-initial.bin: it marks {is_initial.sum():,}, but {_INDEX} says {system.initial_states:,}"
        )
    if not system.players:
        require_a_chain(first_pair)
    moves = sparse.csr_array((chance, target, first_entry), (system.choices, system.states))
    return LabelledModel(
        first_pair, moves, is_initial, {"init": is_initial} | labels, rewards, *_actions(arrays, system)
    )
