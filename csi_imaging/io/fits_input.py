"""Opening a FITS file that may be compressed, damaged, or not FITS at all."""

import bz2
import gzip
import io
import lzma
import mmap
import os
import re
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from csi_imaging.errors import InputError

UNPACKED_BYTES, UNPACKED_RATIO = 2**29, 50
"""A compressed file may unpack to 512 MiB, or to 50 times its size if that is more."""

_IN_MEMORY = 2**26
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (fits.VerifyError, OSError, ValueError, LookupError, TypeError, AttributeError, AssertionError)
_FETCH_AGAIN = "Copy or download it again"


@contextmanager
def open_fits(path: str | os.PathLike[str]) -> Iterator[fits.HDUList]:
    """A local file's HDUs, read-only and memory-mapped. gzip, bzip2 and xz are known by content.

    astropy parses lazily, so what it raises within the block is reported as a fault of the file
    too, and its warnings are silenced there. Copy what must outlive the block.
    """
    path = Path(path)
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        warnings.simplefilter("ignore", RuntimeWarning)  # numpy's, on values that the readers then drop
        stream = _plain_stream(path, stack)
        try:
            size = stream.seek(0, os.SEEK_END)
            stream.seek(0)
            hdus = stack.enter_context(fits.open(stream, mode="readonly"))
            _check_whole(path, hdus, stream, size)
            _mend_cards(hdus)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{path} is damaged or breaks the FITS standard ({_brief(error)})",
                f"{_FETCH_AGAIN}, or check it with fitsverify",
            ) from error
        try:
            yield hdus
        except InputError as refusal:
            if str(path) in refusal.cause or type(refusal) is not InputError:
                raise
            raise InputError(f"{path}: {refusal.cause}", refusal.cure) from refusal
        except _DAMAGE as error:
            raise InputError(
                f"{path} is complete, but breaks the FITS standard or its own format ({_brief(error)})",
                "Check it with fitsverify",
            ) from error


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


def _mend_cards(hdus: fits.HDUList) -> None:
    """A value that breaks the standard, such as text without quotes, is read as text."""
    for card in (card for hdu in hdus for card in hdu.header.cards):
        try:
            card.value  # noqa: B018 (parses it)
        except fits.VerifyError:
            card.verify("silentfix+ignore")


def release(data: Any) -> None:
    """Hands back the pages of a mapped file that `data` lies in, which count as memory once they are read."""
    while data is not None and not isinstance(data, mmap.mmap):
        data = getattr(data, "base", None)
    if data is not None and hasattr(mmap, "MADV_DONTNEED"):
        data.madvise(mmap.MADV_DONTNEED)


def is_fits(path: str | os.PathLike[str]) -> bool:
    """Whether the path is a file that starts as FITS does, once unpacked."""
    try:
        if not Path(path).is_file():
            return False
        with Path(path).open("rb") as file:
            unpack = _unpacker(file)
            return (unpack(file) if unpack else file).read(6) == b"SIMPLE"
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        return False


def _unpacker(file: IO[bytes]) -> Callable[..., Any] | None:
    start = file.read(6)
    file.seek(0)
    return next((unpack for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), None)


def _plain_stream(path: Path, stack: ExitStack) -> IO[bytes]:
    try:
        if not path.exists():
            raise InputError(f"There is no file {path}", "Check the name")
        if not path.is_file():
            raise InputError(
                f"{path} is {'a folder' if path.is_dir() else 'not a plain file'}", "Give a FITS file"
            )
        file = stack.enter_context(path.open("rb"))
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror})", "Check its name and permissions"
        ) from error
    if unpack := _unpacker(file):
        try:
            return _unpacked(path, stack.enter_context(unpack(file)), stack)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            cause = f"{path} is truncated or damaged: it cannot be unpacked ({error})"
            raise InputError(cause, _FETCH_AGAIN) from error
    _check_start(path, file.read(6))
    return file


def _check_start(path: Path, start: bytes) -> None:
    if not start:
        raise InputError(f"{path} is empty", _FETCH_AGAIN)
    if not start.startswith(b"SIMPLE"):
        raise InputError(
            f"{path} is not a FITS file", "Give a FITS file, plain or packed with gzip, bzip2 or xz"
        )


def _unpacked(path: Path, packed: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """A small file in memory, a large one in a temporary file."""
    block = packed.read(_IN_MEMORY)
    _check_start(path, block[:6])
    if len(block) < _IN_MEMORY:
        return io.BytesIO(block)
    limit = max(UNPACKED_BYTES, UNPACKED_RATIO * path.stat().st_size)
    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while block:
        if spool.tell() + len(block) > limit:
            raise InputError(
                f"{path} unpacks to more than the limit of {limit / 2**20:,.0f} MiB "
                f"({UNPACKED_BYTES // 2**20} MiB, or {UNPACKED_RATIO} times the packed size)",
                "If you trust it, unpack it yourself and give the plain file",
            )
        spool.write(block)
        block = packed.read(_IN_MEMORY)
    spool.flush()
    return stack.enter_context(open(spool.fileno(), "rb", closefd=False))


def _check_whole(path: Path, hdus: fits.HDUList, stream: IO[bytes], size: int) -> None:
    """astropy only warns of a file that ends early, and drops an HDU whose header is cut."""
    end = 0
    for hdu in hdus:
        if any(hdu.header[name] < 0 for name in hdu.header if re.fullmatch(r"NAXIS\d*|[PG]COUNT", name)):
            raise ValueError("a length is negative")
        place = hdu.fileinfo()
        end = place["datLoc"] + place["datSpan"]
        # The last block's padding may be missing. A tiled image's `size` is the unpacked one.
        needed = end - 2879 if isinstance(hdu, fits.CompImageHDU) else place["datLoc"] + hdu.size
        if needed > size:
            raise InputError(
                f"{path} is truncated: it has {size:,} of at least {needed:,} bytes", _FETCH_AGAIN
            )
    stream.seek(min(end, size))
    if (rest := stream.read(8)) and b"XTENSION".startswith(rest):
        raise InputError(f"{path} is truncated or damaged in the header of HDU {len(hdus)}", _FETCH_AGAIN)
