"""A file's bytes, whatever it was compressed with or archived in."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING

from xopen import xopen

from qrjax.data import limits
from qrjax.data.tally import Damaged, Unreadable

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_BUFFER_BYTES = 1 << 17
_NOT_OPENED = {
    b"7z\xbc\xaf": "is a 7z archive. Extract it first, with `7z x`.",
    b"Rar!": "is a rar archive. Extract it first.",
    b"PK\x03\x04": "is a workbook, or a zip that is nested or cut short. Save or extract it again.",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook. Use the vendor's original file.",
    b"\x50\x2a\x4d\x18": "was compressed by pzstd. Decompress it first, with `zstd -d`.",
}
"""What to tell the user of a file that starts with these bytes."""


@dataclass(frozen=True)
class File:
    """A file on disk, or one member of a zip archive."""

    path: Path
    member: str | None = None

    @property
    def name(self) -> str:
        return Path(self.member or self.path).name

    def __str__(self) -> str:
        return f"{self.member} in {self.path}" if self.member else str(self.path)

    @contextmanager
    def open(self) -> Iterator[io.BufferedReader]:
        """Open the decompressed bytes. Only a plain file on disk is seekable."""
        with ExitStack() as stack:
            try:
                stream = self._decompress(stack)
                head = stream.peek(8)
            except (OSError, EOFError, zipfile.BadZipFile, RuntimeError, KeyError) as error:
                reason = getattr(error, "strerror", None) or error
                raise Damaged(f"cannot be opened: {reason}. Check the file.") from error
            if not head:
                raise Damaged("is empty. Download or write it again.")
            if head[257:262] == b"ustar":
                raise Unreadable("is a tar archive. Extract it first, with `tar xf`.")
            for start, problem in _NOT_OPENED.items():
                if head.startswith(start):
                    raise Unreadable(problem)
            yield stream

    def _decompress(self, stack: ExitStack) -> io.BufferedReader:
        on_disk = stack.enter_context(self.path.open("rb"))
        if self.member:
            archive = stack.enter_context(zipfile.ZipFile(on_disk))
            stored_bytes = archive.getinfo(self.member).compress_size
            stream = _limited(stack.enter_context(archive.open(self.member)), stored_bytes)
        else:
            stored_bytes = self.path.stat().st_size
            # xopen goes by the content only if a stream has no name, and names often mislead.
            stream = io.BufferedReader(io.FileIO(on_disk.fileno(), closefd=False))
        decompressed = stack.enter_context(xopen(stream, "rb", threads=0))
        return stream if decompressed is stream else _limited(decompressed, stored_bytes)


def _limited(stream: IO[bytes], stored_bytes: int) -> io.BufferedReader:
    allowed_bytes = max(stored_bytes * limits.EXPANSION, limits.EXPANSION_GRACE_BYTES)
    allowed_bytes = min(allowed_bytes, limits.FILE_BYTES)
    return io.BufferedReader(_LimitedStream(stream, allowed_bytes), _BUFFER_BYTES)


class _LimitedStream(io.RawIOBase):
    """Stops a decompressor that runs away, and words its failures for the user."""

    def __init__(self, stream: IO[bytes], allowed_bytes: int) -> None:
        self._stream = stream
        self._bytes_left = allowed_bytes

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer)
        try:
            data = self._stream.read(len(target))
        except Unreadable:  # from the zip around a compressed member
            raise
        except Exception as error:  # each decompressor has error classes of its own
            raise Damaged(f"is damaged or truncated ({error}). Download it again.") from error
        self._bytes_left -= len(data)
        if self._bytes_left < 0:
            raise Unreadable(
                f"expands beyond the limit of {limits.EXPANSION:,} times its size or "
                f"{limits.FILE_BYTES >> 30:,} GiB. If it is market data, decompress it first."
            )
        target[: len(data)] = data
        return len(data)
