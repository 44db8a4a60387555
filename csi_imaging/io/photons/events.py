"""Event lists, as the missions write them."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import BaseCoordinateFrame, Galactic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales, wcs_to_celestial_frame

from csi_imaging.arrays import Array
from csi_imaging.data.photons.events import EventList, Events
from csi_imaging.data.photons.missions import pi_scale
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import open_fits, release
from csi_imaging.io.headers import (
    column_names,
    column_scale,
    find_column,
    keyword,
    labels_of,
    number,
    selections,
    tables,
)
from csi_imaging.io.photons.gadf import read_pointing, read_tables
from csi_imaging.io.photons.good_times import CHIP_COLUMNS, GoodTimes, clock, read_epoch, read_good_times
from csi_imaging.io.wcs_cards import column_wcs, equatorial_frame, sky_columns
from csi_imaging.units import unit_of

CHUNK = 500_000
"""Rows that are in memory at once."""
STRETCH = 8
"""Chunks that a cluster's worker takes at a time: it opens the file and returns an image for each stretch."""
DITHER = 0.49
"""Whole pixel numbers are spread over their pixel, or a grid that is out of step would show stripes."""

_NAMES = ("EVENTS", "STDEVT")


def event_table(hdus: fits.HDUList) -> Any:
    """The table of accepted events, or None."""
    accepted = [t for t in tables(hdus) if t.header.get("HDUCLAS2") != "REJECTED" and t.name != "REJEVT"]
    for fits_the_part in (
        lambda t: t.name.upper() in _NAMES,
        lambda t: t.header.get("HDUCLAS1") in ("EVENTS", "EVENT") or "EVENT" in t.name.upper(),
        lambda t: find_column(t, "TIME", "ENERGY", "PI") is not None and _has_positions(t),
    ):
        if found := [table for table in accepted if fits_the_part(table)]:
            return found[0]
    return None


def read_events(path: Path, hdus: fits.HDUList) -> EventList:
    """The file is open in `hdus`. A list of more than one chunk opens it again for each pass."""
    table = event_table(hdus)
    layout = _layout(path, hdus, table)
    count, place = table.header["NAXIS2"], hdus.index(table)
    if not count:
        raise InputError(f"{path} holds no events", "Give a list that has some")
    held = [layout.events(table.data, 0)] if count <= CHUNK else []
    stream, starts = partial(_streamed, path.absolute(), place, layout), range(0, count, CHUNK)
    stretches = [partial(stream, starts[n : n + STRETCH]) for n in range(0, len(starts), STRETCH)]
    optional = {
        "galactic": layout.galactic,
        "energy": layout.energy,
        "channel": layout.channel,
        "time": layout.time,
    }
    return EventList(
        name=str(path),
        count=count,
        chunks=lambda: held or stream(starts),
        stretches=() if held else tuple(stretches),
        labels=labels_of(hdus, table),
        columns=tuple(name for name, present in optional.items() if present),
        energy_limits=_energy_limits(table, layout.energy),
        cones=_cones(table.header, layout.frame),
        pixel=math.radians(min(proj_plane_pixel_scales(layout.wcs)))
        if layout.wcs and layout.dithered
        else 0.0,
        good_times=layout.good_times.overall if layout.good_times else None,
        live_time=_live_time(hdus, table),
        epoch=read_epoch(hdus, table),
        pointing=read_pointing(hdus, table, layout.frame),
        observation_id=str(keyword(hdus, table, "OBS_ID") or "").strip(),
        tables=read_tables(hdus),
    )


def _streamed(path: Path, place: int, layout: "_Layout", starts: range) -> Iterator[Events]:
    with open_fits(path) as hdus:
        for start in starts:
            events = layout.events(hdus[place].data[start : start + starts.step], start)
            release(hdus[place].data)
            yield events


@dataclass(frozen=True)
class _Column:
    index: int
    scale: float = 1.0
    zero: float = 0.0
    null: int | None = None

    def read(self, rows: Any) -> Array:
        raw = rows.field(self.index).reshape(len(rows))
        values = (raw.astype(float) + self.zero) * self.scale
        if self.null is not None:
            values[raw == self.null] = np.nan
        return values


@dataclass(frozen=True)
class _Layout:
    """Where a table keeps what."""

    position: tuple[_Column, _Column]
    frame: BaseCoordinateFrame
    wcs: WCS | None
    dithered: bool
    galactic: tuple[_Column, _Column] | None
    energy: _Column | None
    channel: _Column | None
    time: _Column | None
    chip: _Column | None
    good_times: GoodTimes | None

    def events(self, rows: Any, start: int) -> Events:
        first, second = (column.read(rows) for column in self.position)
        if self.wcs:
            shifts = np.random.default_rng(start).uniform(-DITHER, DITHER, (2, len(rows))) * self.dithered
            first, second = self.wcs.wcs_pix2world(first + shifts[0], second + shifts[1], 1)
        energy, channel, time, chip = (
            c.read(rows) if c else None for c in (self.energy, self.channel, self.time, self.chip)
        )
        return Events(
            places=_places(first, second, self.frame),
            galactic=self.galactic
            and _places(self.galactic[0].read(rows), self.galactic[1].read(rows), Galactic()),
            energy=energy,
            channel=channel,
            time=time,
            in_good_time=self.good_times.holds(time, chip) if self.good_times and time is not None else None,
        )


def _places(lon: Array, lat: Array, frame: BaseCoordinateFrame) -> SkyCoord:
    real = (abs(lon) <= 720) & (abs(lat) <= 90)
    return SkyCoord(np.where(real, lon, np.nan), np.where(real, lat, np.nan), unit="deg", frame=frame)


def _column(table: Any, index: int | None, scale: float = 1.0, zero: float = 0.0) -> _Column | None:
    return None if index is None else _Column(index, scale, zero, table.header.get(f"TNULL{index + 1}"))


def _angles(table: Any, lon: tuple[str, ...], lat: tuple[str, ...]) -> tuple[_Column, _Column] | None:
    first, second = find_column(table, *lon), find_column(table, *lat)
    if first is None or second is None:
        return None
    return _Column(first, column_scale(table, first, "deg", "deg")), _Column(
        second, column_scale(table, second, "deg", "deg")
    )


def _has_positions(table: Any) -> bool:
    return find_column(table, "RA", "L", "GLON") is not None or sky_columns(table.header) is not None


def _layout(path: Path, hdus: fits.HDUList, table: Any) -> _Layout:
    if not _has_positions(table):
        raise _no_positions(path, table)
    equatorial, galactic = _angles(table, ("RA",), ("DEC",)), _angles(table, ("L", "GLON"), ("B", "GLAT"))
    wcs, dithered = None, False
    if equatorial:
        position = equatorial
        frame = equatorial_frame(table.header, hdus, equatorial[0].index, equatorial[1].index)
    elif indices := sky_columns(table.header):
        x, y = (_Column(index, null=table.header.get(f"TNULL{index + 1}")) for index in indices[:2])
        position, wcs = (x, y), column_wcs(table.header, hdus, *indices)
        frame, dithered = wcs_to_celestial_frame(wcs), table.data[:1].field(x.index).dtype.kind in "iu"
    elif galactic:
        position, frame = galactic, Galactic()
    else:
        raise _no_positions(path, table)
    return _Layout(
        position=position,
        frame=frame,
        wcs=wcs,
        dithered=dithered,
        galactic=galactic,
        energy=_energy(hdus, table),
        channel=None if (index := find_column(table, "PI")) is None else _Column(index),
        time=_column(table, find_column(table, "TIME"), *clock(table)),
        chip=_column(table, find_column(table, *CHIP_COLUMNS)),
        good_times=read_good_times(hdus, table),
    )


def _no_positions(path: Path, table: Any) -> InputError:
    return InputError(
        f"The events in {path} have no sky coordinates: its columns are {', '.join(column_names(table))}",
        "Imaging needs RA and DEC, L and B, or X and Y with a celestial column WCS. "
        "A timing instrument records none",
    )


def _energy(hdus: fits.HDUList, table: Any) -> _Column | None:
    for index in (find_column(table, "ENERGY"), channel := find_column(table, "PI")):
        unit = None if index is None else unit_of(table.header.get(f"TUNIT{index + 1}"))
        if unit and unit.is_equivalent("keV"):
            return _column(table, index, float(unit.to("keV")))
    scale = pi_scale(labels_of(hdus, table))
    return _column(table, channel, *scale) if scale else None


def _energy_limits(table: Any, energy: _Column | None) -> tuple[float, float] | None:
    if energy is None:
        return None
    limits, name = [], column_names(table)[energy.index].upper()
    for n in (n for n, subject in selections(table.header).items() if subject == name):
        if ends := re.fullmatch(
            r"(\d[\d.]*(?:e[+-]?\d+)?)?:(\d[\d.]*(?:e[+-]?\d+)?)?", str(table.header.get(f"DSVAL{n}")), re.I
        ):
            # Rounding the offset leads from the middles of channels to their outer edges.
            low = max(float(ends[1] or 0) + math.floor(energy.zero), 0)
            high = float(ends[2] or "inf") + math.ceil(energy.zero)
            limits.append((low * energy.scale, high * energy.scale))
    return (max(low for low, _ in limits), min(high for _, high in limits)) if limits else None


def _cones(header: fits.Header, frame: BaseCoordinateFrame) -> tuple[tuple[SkyCoord, float], ...]:
    cones = []
    for n, subject in selections(header).items():
        circle = re.fullmatch(r"CIRCLE\((.+),(.+),(.+)\)", str(header.get(f"DSVAL{n}")).strip().upper())
        if circle and subject in ("POS(RA,DEC)", "POS(L,B)"):
            lon, lat, radius = map(float, circle.groups())
            centre = SkyCoord(lon, lat, unit="deg", frame=frame if "RA" in subject else Galactic())
            cones.append((centre, math.radians(radius)))
    return tuple(cones)


def _live_time(hdus: fits.HDUList, table: Any) -> float | None:
    on_time, share = number(hdus, table, "ONTIME"), number(hdus, table, "DEADC", "DTCOR")
    return number(hdus, table, "LIVETIME", "EXPOSURE") or (on_time * share if on_time and share else None)
