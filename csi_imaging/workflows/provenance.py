"""What went into a run: its input files, a digest of it all, and the command that repeats it."""

import dataclasses
import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.units import Quantity
from astropy.wcs import WCS

# Stored checkpoints and outputs are known by their digest, so a new release must not change it.
_SALT = b"0.1.0"
# For the same reason only the first release's options count when they are left out.
_FIRST_OPTIONS = frozenset(
    """alpha antenna antennas background beam center channels channels_out circle counts data data_column
    dynamic_range energy exposure exposure_frame field files fit_background flux format frame frequency
    guards image images index learn_noise mask max_iterations max_offset noise nside outliers pi pointings
    points primary_beam psf q region rest_frequency restoring_beam samples scale scan seed single_dish
    single_dish_noise size sky slope smoothness spw taper time times tolerance total_flux truth uv_range
    velocities w_term wcs weight""".split()  # noqa: SIM905
)
_KEYWORDS = ("auto", "none")  # Never paths, whatever files lie in the working folder.


def _items(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _is_input(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and value not in _KEYWORDS and os.access(value, os.F_OK)


def inputs_of(arguments: Mapping[str, Any]) -> tuple[Path, ...]:
    """Every argument that names a file, or a table's folder."""
    paths = [Path(item) for value in arguments.values() for item in _items(value) if _is_input(item)]
    return tuple(path.absolute() for path in paths if path.is_file() or (path / "table.dat").exists())


def _file_marks(path: Path) -> Iterator[bytes]:
    """Sizes and times stand in for contents, which may take hours to read."""
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file() and file.name != "table.lock":  # Any reader may touch the lock.
            status = file.stat()
            yield repr((file.name, status.st_size, status.st_mtime_ns)).encode()


def _marks(value: Any) -> Iterator[bytes]:
    if inputs := inputs_of({"": value} if isinstance(value, str | os.PathLike) else {}):
        yield from _file_marks(inputs[0])
    elif isinstance(value, np.ndarray):
        yield repr((value.shape, value.dtype, getattr(value, "unit", None))).encode()
        yield np.asarray(value).tobytes() + np.ma.getmask(value).tobytes()
    elif isinstance(value, SkyCoord):
        yield value.frame.name.encode() + value.cartesian.xyz.value.tobytes()
    elif isinstance(value, WCS):
        yield value.to_header_string().encode()
    elif dataclasses.is_dataclass(value):
        # Fields that later releases added count only when they are given.
        given = {field: getattr(value, field.name) for field in dataclasses.fields(value)}
        yield from _marks({f.name: v for f, v in given.items() if not (v is None and "added" in f.metadata)})
    elif isinstance(value, Mapping | list | tuple):
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _marks(item)
    else:
        yield repr(value).encode()


def _without_idle(options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in options.items()
        if name in _FIRST_OPTIONS or not (value is None or (isinstance(value, tuple) and not value))
    }


def digest(*values: Any) -> str:
    """A mapping among the values holds options, by name."""
    values = tuple(_without_idle(value) if isinstance(value, Mapping) else value for value in values)
    hashed = hashlib.sha256(_SALT)
    for mark in _marks(values):
        hashed.update(mark + b"\0")
    return hashed.hexdigest()[:16]


def word_of(value: Any) -> str:
    """A value as a user types it. What has no such form is named in angle brackets."""
    if isinstance(value, str | int | float | np.number | os.PathLike):
        return str(value)
    if isinstance(value, Quantity) and value.isscalar:
        return str(value).replace(" ", "")
    if isinstance(value, SkyCoord) and value.isscalar:
        return f"{value.spherical.lon.deg},{value.spherical.lat.deg}"
    return f"<{type(value).__name__}>"


def _option_words(name: str, value: Any) -> list[str]:
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return [f"--{flag}" if value else f"--no-{flag}"]
    items = ["" if item is None else word_of(item) for item in _items(value)]
    if joint := _JOINTS.get(name):
        items = [joint.join(items)]
    return [
        word for item in items for word in ([f"--{flag}={item}"] if item[:1] == "-" else [f"--{flag}", item])
    ]


# Options whose sequences are one word. A sequence for any other option repeats its flag.
_JOINTS = {
    "size": "x",
    "time": "~",
    **dict.fromkeys(("energy", "uv_range", "channels", "pi"), ":"),
    **dict.fromkeys(("center", "field", "spw", "scan", "antenna"), ","),
}


def command_words(command: str, arguments: Mapping[str, Any]) -> tuple[str, ...]:
    """The first argument holds the files; the others are named as their flags are."""
    (_, files), *options = arguments.items()
    flags = [word for name, value in options if value is not None for word in _option_words(name, value)]
    return (command, *map(word_of, _items(files)), *flags)
