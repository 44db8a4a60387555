"""The options of the radio workflows, and their translation into plain values."""

import math
import os
import re
from collections.abc import Iterable
from typing import Any, Literal, TypedDict

from csi_imaging.data.labels import Beam
from csi_imaging.data.radio.visibilities import Selection
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.restoration.weighting import Weighting
from csi_imaging.quantities import (
    NUMBER,
    IdsLike,
    PlaceLike,
    QuantityLike,
    RangeLike,
    SizeLike,
    parse_angle,
    parse_ids,
    parse_quantity,
    parse_slice,
    parse_time_range,
    parse_uv_length,
    parse_uv_range,
)
from csi_imaging.workflows.run import RunOptions

_LARGEST_ROBUSTNESS = 10


class ImagingOptions(TypedDict, total=False):
    """What `dirty_image` and `image_visibilities` share. docs/radio.md explains each as its flag."""

    size: SizeLike
    scale: QuantityLike
    center: PlaceLike
    field: int | str | Iterable[int | str]
    spw: IdsLike
    channels: str | slice | tuple[int | None, int | None]
    data_column: str
    uv_range: RangeLike
    time: RangeLike
    scan: IdsLike
    antenna: int | str | Iterable[int | str]
    primary_beam: Literal["auto", "none", "airy", "gaussian"] | str | os.PathLike[str]
    w_term: Literal["auto", "on", "off"]
    weight: str
    taper: QuantityLike
    stokes: Literal["I", "IQU", "IQUV"]


class DirtyOptions(ImagingOptions, total=False):
    threads: int | None


class SkyOptions(TypedDict, total=False):
    """What only a reconstruction takes."""

    restoring_beam: QuantityLike | tuple[QuantityLike, QuantityLike, QuantityLike]
    outliers: bool
    selfcal: Literal["auto", "off", "phase", "full"]
    spectral_index: Literal["auto", "on", "off"]
    faraday: Literal["auto", "on", "off"]
    leakage: Literal["auto", "on", "off"]
    reference_frequency: QuantityLike
    total_flux: str | tuple[QuantityLike, QuantityLike]
    single_dish: str | os.PathLike[str]
    single_dish_noise: QuantityLike
    rest_frequency: QuantityLike
    velocities: bool


class RadioOptions(ImagingOptions, SkyOptions, RunOptions, total=False):
    write_calibrated: str | os.PathLike[str]


def selection_of(options: ImagingOptions) -> Selection:
    def parsed(name: str, parse: Any) -> Any:
        value = options.get(name)
        return None if value is None else parse(value, "--" + name.replace("_", "-"))

    times = None
    if ends := parsed("time", parse_time_range):
        start, end = (None if end is None else end.utc.mjd * 86_400 for end in ends)
        # A millisecond's slack: an end that is copied from a listing must include its own rows.
        times = -math.inf if start is None else start - 1e-3, math.inf if end is None else end + 1e-3
    return Selection(
        fields=parsed("field", _names),
        windows=parsed("spw", parse_ids),
        channels=parsed("channels", parse_slice) or slice(None),
        column=options.get("data_column"),
        uv_range=parsed("uv_range", parse_uv_range),
        times=times,
        scans=parsed("scan", parse_ids),
        antennas=parsed("antenna", _names) or (),
    )


def _names(value: Any, flag: str) -> tuple[str, ...]:
    """Names, numbers and ranges of numbers such as 3~7."""
    items = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    names: list[str] = []
    for item in (str(item).strip() for item in items):
        if span := re.fullmatch(r"(!?)([0-9]+~[0-9]+)", item):
            names += [f"{span[1]}{number}" for number in parse_ids(span[2], flag)]
        else:
            names.append(item)
    if not names or not all(name.lstrip("!") for name in names):
        raise InputError(f"{flag} {str(value)!r} has an empty entry", "Write it like 0, 0,3~5 or a name")
    return tuple(names)


def weighting_of(options: ImagingOptions) -> Weighting:
    text = str(options.get("weight") or "natural").strip().lower()
    briggs = re.fullmatch(rf"briggs[: ]\s*({NUMBER})", text)
    robustness = float(briggs[1]) if briggs else {"natural": math.inf, "uniform": -math.inf}.get(text)
    if robustness is None or (briggs and abs(robustness) > _LARGEST_ROBUSTNESS):
        raise InputError(
            f"--weight {text!r} is not a weighting", "Give natural, uniform, or briggs:R with R from -2 to 2"
        )
    taper = options.get("taper")
    if taper is None or not re.search("lambda|λ", str(taper)):
        return Weighting(robustness, None if taper is None else parse_angle(taper, "--taper"))
    half_power, _ = parse_uv_length(taper, "--taper")
    if not half_power:
        raise InputError("--taper is zero", "Write it like 2arcsec or 50klambda")
    return Weighting(robustness, 2 * math.log(2) / (math.pi * half_power))


def w_term_of(options: ImagingOptions) -> bool | None:
    choices: dict[object, bool | None] = {None: None, "auto": None, "on": True, "off": False}
    if options.get("w_term") not in choices:
        raise InputError(f"--w-term cannot be {options.get('w_term')!r}", "Give auto, on or off")
    return choices[options.get("w_term")]


def _parts(value: Any, separator: str) -> list[Any]:
    if isinstance(value, str):
        return re.split(separator, value)
    return list(value) if isinstance(value, list | tuple) else [value]


def restoring_beam_of(options: SkyOptions) -> Beam | None:
    if (value := options.get("restoring_beam")) is None:
        return None
    parts, example = _parts(value, ","), "0.4arcsec, or 0.4arcsec,0.3arcsec,70deg"
    if len(parts) not in (1, 3):
        raise InputError(f"--restoring-beam {str(value)!r} is not a beam", f"Write it like {example}")
    widths = [parse_angle(part, "--restoring-beam") for part in parts[:2]]
    if widths[-1] > widths[0]:
        raise InputError("--restoring-beam has its minor axis first", f"Write it like {example}")
    angle = parse_quantity(parts[2], "rad", "--restoring-beam", example) if len(parts) == 3 else 0.0
    return Beam(widths[0], widths[-1], angle)


def total_flux_of(options: SkyOptions) -> tuple[float, float] | None:
    """The flux and its error in Jy."""
    if (value := options.get("total_flux")) is None:
        return None
    parts, example = _parts(value, r",|\+/?-|±"), "3.5Jy,0.2Jy: the flux and its error"
    numbers = [parse_quantity(part, "Jy", "--total-flux", example) for part in parts]
    if len(numbers) != 2 or numbers[1] <= 0:
        raise InputError(f"--total-flux {str(value)!r} lacks a positive error", f"Write it like {example}")
    return numbers[0], numbers[1]
