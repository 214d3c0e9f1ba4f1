"""The bytes of a message: a header, then arrays of 32-bit numbers, then a checksum."""

import enum
import math
import struct
import zlib
from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol, get_args

import numpy as np

VERSION = 1
LARGEST_MESSAGE = 4 * 2**20
WORLD = -1
"""The world's number as a sender or a receiver. A team's is its place in the scenario."""

Reason = Literal["malformed", "oversized", "stale", "repeated", "stranger", "mismatched"]
REASONS: tuple[Reason, ...] = get_args(Reason)

_MAGIC = b"hcjx"
_HEADER = struct.Struct("<4sHBBQQIii")
_CHECKSUM = struct.Struct("<I")
_DTYPES = (np.dtype("<f4"), np.dtype("<i4"))
_MOST_ARRAYS = 1024
_MOST_AXES = 16


class Kind(enum.IntEnum):
    WARM_UP = 0
    READY = 1
    BRIEFING = 2
    EXCHANGE = 3
    DECISION = 4
    STOP = 5


class Header(NamedTuple):
    """What every message says of itself.

    Attributes:
      kind: What it holds.
      exchange: Its number within a decision, for a message between teams.
      setup: A digest of the mission, the policy and the graph.
      run: A number that the world draws when it starts.
      step: Counts the world's briefings and warm-ups in this run.
      sender: A team, or `WORLD`.
      receiver: Likewise.
    """

    kind: Kind
    exchange: int
    setup: int
    run: int
    step: int
    sender: int
    receiver: int


class Rejected(Exception):
    """A message that is to be dropped and counted."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason: Reason = reason


class Transport(Protocol):
    """Carries bytes, as well as it can, between one party and its peers."""

    def send(self, peer: int, message: bytes) -> None:
        """Never waits, and never fails."""

    def receive(self, seconds: float) -> bytes | None:
        """Returns the next message, or None after that long."""

    def reaches(self, peer: int) -> bool:
        """Says whether the peer is connected just now."""

    def now(self) -> float:
        """Reads this party's own clock, in seconds."""


def encode(header: Header, arrays: Sequence[np.ndarray] = ()) -> bytes:
    """Sends floats as `float32`, and all else as `int32`."""
    parts = [_HEADER.pack(_MAGIC, VERSION, *header)]
    for array in arrays:
        is_int = array.dtype.kind != "f"
        parts.append(struct.pack(f"<HH{array.ndim}I", is_int, array.ndim, *array.shape))
        parts.append(array.astype(_DTYPES[is_int]).tobytes())
    body = b"".join(parts)
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(message: bytes) -> tuple[Header, list[np.ndarray]]:
    """Raises `Rejected` for anything that `encode` did not make, and for NaN."""
    if len(message) > LARGEST_MESSAGE:
        raise Rejected("oversized")
    body = message[: -_CHECKSUM.size]
    try:
        magic, version, kind, *fields = _HEADER.unpack_from(body)
        require(magic == _MAGIC and _CHECKSUM.pack(zlib.crc32(body)) == message[len(body) :])
        require(version == VERSION, "mismatched")
        return Header(Kind(kind), *fields), _arrays(body, _HEADER.size)
    except (struct.error, ValueError):
        raise Rejected("malformed") from None


def require(condition: object, otherwise: Reason = "malformed") -> None:
    if not condition:
        raise Rejected(otherwise)


def require_layout(arrays: Sequence[np.ndarray], *wanted: tuple[str, tuple[int, ...]]) -> None:
    """Checks each array's kind, `f` or `i`, and its shape."""
    require(tuple((array.dtype.kind, array.shape) for array in arrays) == wanted)


def _arrays(body: bytes, at: int) -> list[np.ndarray]:
    arrays: list[np.ndarray] = []
    while at < len(body):
        is_int, axes = struct.unpack_from("<HH", body, at)
        require(is_int < 2 and axes <= _MOST_AXES and len(arrays) < _MOST_ARRAYS)
        shape = struct.unpack_from(f"<{axes}I", body, at + 4)
        at, count = at + 4 + 4 * axes, math.prod(shape)
        require(at + 4 * count <= len(body))
        array = np.frombuffer(body, _DTYPES[is_int], count, at).reshape(shape)
        require(is_int or not np.isnan(array).any())
        arrays.append(array)
        at += 4 * count
    return arrays
