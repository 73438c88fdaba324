"""The stored form of one edge, the same in every store.

    b"SLOT", the format version (2 bytes), then zlib of:
    the header's length (4 bytes), a JSON header, the hello, and the arrays as 64-bit floats.

Numbers are little-endian. zlib's checksum finds damage. Readers pass over header keys and arrays
that they do not know, so adding one needs no new version.
"""

import json
import math
import struct
import zlib
from dataclasses import dataclass
from typing import Final

import numpy as np
from google.protobuf.message import DecodeError

from controller.removed import RemovedServices
from controller.totals import EdgeTotals
from slotwise.errors import SlotwiseError
from slotwise.model import Floats
from slotwise.totals import WAKES, Totals
from slotwise.v1 import agent_pb2
from slotwise.wire.hello import decode_hello

FORMAT: Final = 2
_PREFIX = struct.Struct("<4sH")
_LENGTH = struct.Struct("<I")
_MAGIC = b"SLOT"


class UnreadableError(SlotwiseError):
    """Stored data is damaged or from a newer version. It is never overwritten."""


@dataclass(frozen=True, slots=True)
class Checkpoint:
    hello: agent_pb2.Hello
    totals: EdgeTotals
    learned: dict[str, Floats]
    episodes: int
    version: tuple[int, int]
    heard_at: float
    """Wall-clock time, used only to say how old an answer is."""
    removed: RemovedServices


def flatten(checkpoint: Checkpoint) -> list[bytes]:
    """A snapshot of a checkpoint, which later changes leave alone. `pack` makes it a record."""
    totals = checkpoint.totals
    arrays = {f"learned/{name}": array for name, array in checkpoint.learned.items()}
    # "attic" is the stored name of the removed services.
    arrays |= {f"attic/{name}": array for name, array in checkpoint.removed.rows.items()}
    arrays["lifetime"] = totals.lifetime
    for number, last in enumerate(totals.boots.values()):
        arrays[f"boot/{number}"] = last.columns
        if last.tallies is not None:
            arrays[f"boot/{number}/tallies"] = last.tallies
    hello = checkpoint.hello.SerializeToString()
    header = {
        "hello_bytes": len(hello),
        "episodes": checkpoint.episodes,
        "version": checkpoint.version,
        "heard_at": checkpoint.heard_at,
        "boots": list(totals.boots),
        "older_boots": totals.older,
        "absent_for": checkpoint.removed.absent_for,
        "arrays": {name: array.shape for name, array in arrays.items()},
    }
    text = json.dumps(header).encode()
    parts = [_LENGTH.pack(len(text)), text, hello]
    return parts + [array.astype("<f8", copy=False).tobytes() for array in arrays.values()]


def pack(parts: list[bytes]) -> bytes:
    return _PREFIX.pack(_MAGIC, FORMAT) + zlib.compress(b"".join(parts), 1)


def decode(data: bytes, where: str) -> Checkpoint:
    """Reads a record, or raises UnreadableError, in which `where` names it."""
    try:
        magic, version = _PREFIX.unpack_from(data)
        if magic != _MAGIC:
            raise ValueError("it is not a Slotwise record")
        if version > FORMAT:
            raise UnreadableError(newer(where, version, FORMAT))
        return _decode(zlib.decompress(data[_PREFIX.size :]))
    except (ValueError, KeyError, TypeError, struct.error, zlib.error, DecodeError) as error:
        raise UnreadableError(f"{where} is corrupt ({error}); it was left untouched") from None


def newer(where: str, found: int, known: int) -> str:
    return (
        f"{where} is from a newer version of Slotwise (format {found}, and this one reads up to "
        f"{known}); it was left untouched"
    )


def _decode(body: bytes) -> Checkpoint:
    at = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    header = json.loads(body[_LENGTH.size : at])
    hello = agent_pb2.Hello.FromString(body[at : at + header["hello_bytes"]])
    decode_hello(hello)
    at += header["hello_bytes"]
    arrays: dict[str, Floats] = {}
    for name, shape in header["arrays"].items():
        arrays[name] = np.frombuffer(body, "<f8", math.prod(shape), at).reshape(shape).copy()
        at += arrays[name].nbytes
    totals = EdgeTotals(len(hello.services))
    totals.lifetime, totals.older = _joined("lifetime", arrays), header["older_boots"]
    for number, boot in enumerate(header["boots"]):
        totals.boots[boot] = Totals(
            _joined(f"boot/{number}", arrays), arrays.get(f"boot/{number}/tallies")
        )
    learned, absent = (under(arrays, prefix) for prefix in ("learned/", "attic/"))
    removed = RemovedServices(header.get("absent_for", {}), absent)
    epoch, sequence = header["version"]
    return Checkpoint(
        hello, totals, learned, header["episodes"], (epoch, sequence), header["heard_at"], removed
    )


def under(arrays: dict[str, Floats], prefix: str) -> dict[str, Floats]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _joined(name: str, arrays: dict[str, Floats]) -> Floats:
    """The columns of Totals. Format 1 stores those of the wakes apart, and only if any is not 0."""
    stored = arrays[name]
    columns = Totals.zeros(stored.shape[-1]).columns
    if len(stored) == len(columns):
        return stored
    columns[:WAKES], columns[WAKES:] = stored, arrays.get(f"{name}/wakes", 0.0)
    return columns
