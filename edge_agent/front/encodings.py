"""Unpacks a compressed body, a little at a time."""

import sys
import zlib
from collections.abc import Iterable, Iterator
from typing import Final

from edge_agent.http.replies import HttpError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

KNOWN: Final = ("gzip", "x-gzip", "deflate", "zstd")
_IN, _OUT = 4096, 128 * 1024
_WINDOW = {int(zstd.DecompressionParameter.window_log_max): 23}  # 8 MiB, as RFC 9659 allows


def _unpacker(encoding: str, first: int) -> "zlib._Decompress | zstd.ZstdDecompressor":
    if encoding == "zstd":
        return zstd.ZstdDecompressor(options=_WINDOW)
    if encoding == "deflate":  # some clients leave out zlib's header
        return zlib.decompressobj(zlib.MAX_WBITS if first & 0x8F == 8 else -zlib.MAX_WBITS)
    return zlib.decompressobj(zlib.MAX_WBITS | 16)


def unpacked(pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    """Each step is short, and may give nothing. Raises HttpError."""
    unpacker = None
    for data in (piece[at : at + _IN] for piece in pieces for at in range(0, len(piece), _IN)):
        full = False
        while data or full:
            if unpacker is None or unpacker.eof:  # one stream may follow another
                unpacker = _unpacker(encoding, data[0])
            try:
                plain = unpacker.decompress(data, _OUT)
            except (zlib.error, zstd.ZstdError) as error:
                raise _broken(encoding, str(error)) from None
            full = len(plain) == _OUT and not unpacker.eof
            unread = "unused_data" if unpacker.eof else "unconsumed_tail"  # zstd keeps its own tail
            data = getattr(unpacker, unread, b"")
            yield plain
    if unpacker is not None and not unpacker.eof:
        raise _broken(encoding, "it is cut short")


def _broken(encoding: str, why: str) -> HttpError:
    return HttpError(400, "bad_body", f"the body cannot be unpacked as {encoding}: {why}")
