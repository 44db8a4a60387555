"""A result beside its data and beside other imagers' results."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry
from csi_imaging.data.labels import Beam
from csi_imaging.errors import InputError
from csi_imaging.io.stored_images import StoredImage, read_stored_image
from csi_imaging.journal import recording, warn
from csi_imaging.products.common_ground import (
    beam_area,
    common_beam,
    in_unit,
    regridded,
    smoothed,
)
from csi_imaging.products.comparison import Comparison, Row, Sheet
from csi_imaging.products.destination import read_summary
from csi_imaging.products.pictures.maps import Map, binned
from csi_imaging.products.pictures.scales import (
    BRIGHTNESS,
    UNCERTAINTY,
    ColourScale,
    bright_scale,
    plain_scale,
    signed_scale,
)
from csi_imaging.products.stored_result import StoredResult
from csi_imaging.products.views import DATA_IMAGES, grid_facts

PathLike = str | os.PathLike[str]
_OURS = "csi-imaging"
_MAD_TO_STD = 1.4826


@dataclass(frozen=True)
class _Entry:
    """An image on the result's grid and in its unit."""

    name: str
    own: Array
    at_beam: Array
    residual: StoredImage | None
    maker: str = ""
    """The imager, where its header names a known one."""


class _Ground:
    """The result's grid and unit, and the beam that all images share."""

    def __init__(self, result: StoredResult, others: Sequence[StoredImage]) -> None:
        self.result, self.geometry = result, result.geometry
        self.areas = result.geometry.solid_angles()
        self.per_pixel = result.unit.pixel.endswith("/pixel")
        self.flux_weights = self.areas if result.unit.per_steradian else 1.0
        # Our model has no beam, so it can go to the others' and spare them any smoothing.
        beams = [beam for image in others if (beam := _beam_of(image))]
        if not beams and result.has("image"):
            beams = [beam for beam in [result.image("image").beam] if beam]
        self.beam = common_beam(beams) if beams and isinstance(self.geometry, FlatGeometry) else None
        self.shown_unit, self.shown_factor = result.unit.pixel, np.ones(1)
        if self.beam and self.per_pixel:
            self.shown_unit = f"{result.unit.flux}/beam"
            self.shown_factor = beam_area(self.beam) / np.where(self.areas > 0, self.areas, np.nan)

    def entry(self, name: str, own: Array, beam: Beam | None, residual: StoredImage | None) -> _Entry:
        return _Entry(name, own, smoothed(own, self.geometry, beam, self.beam), residual)

    def foreign_entry(self, name: str, image: StoredImage) -> _Entry:
        if len(image.planes) > 1:
            warn(f"{image.path} has {len(image.planes)} planes. Their mean is compared.")
        brightness = in_unit(
            image, self.result.unit, is_flux=self.per_pixel or self.result.unit.per_steradian
        )
        own = regridded(brightness, image, self.geometry)
        covered = np.isfinite(own).mean()
        if covered == 0:
            raise InputError(
                f"{image.path} does not overlap {self.result.name}", "Give images of the same field"
            )
        if covered < 0.99:
            warn(f"{image.path} covers {covered:.0%} of the result. Its figures are of that part alone.")
        own = np.where(np.isnan(self.result.model.data), np.nan, own)  # where nothing was observed
        entry = self.entry(
            name, own * self.areas if self.per_pixel else own, _beam_of(image), _residual_of(image)
        )
        maker = re.match("WSClean|CASA|AIPS", str(image.header.get("ORIGIN", "")))
        return replace(entry, maker=maker[0] if maker else "")

    def row(self, entry: _Entry, truth: _Entry | None) -> Row:
        shown = entry.at_beam * self.shown_factor
        peak = float(np.nanmax(shown))
        if entry.residual:
            rms, unit = float(np.sqrt(np.nanmean(entry.residual.data**2))), entry.residual.unit
            unit = self.shown_unit if unit.lower() == self.shown_unit.lower() else unit  # as in JY/BEAM
        else:
            rms, unit = _scatter(shown), self.shown_unit
        return Row(
            name=entry.name,
            flux=float(np.nansum(entry.own * self.flux_weights)),
            negative_flux=float(np.nansum(np.minimum(entry.own, 0) * self.flux_weights)),
            peak=peak,
            peak_unit=self.shown_unit,
            residual_rms=rms,
            residual_unit=unit,
            rms_from="residual image" if entry.residual else "scatter",
            dynamic_range=peak / rms if rms and unit == self.shown_unit else None,
            error=_error(entry.own, truth.own) if truth else None,
            error_at_beam=_error(entry.at_beam, truth.at_beam) if truth and self.beam else None,
        )


def compare(
    result: PathLike, images: PathLike | Sequence[PathLike] = (), *, truth: PathLike | None = None
) -> Comparison:
    """Set a result beside its data and other imagers' images, on one grid, unit and beam.

    Parameters
    ----------
    result : path
        The name that the result was written under.
    images : path or sequence of paths, optional
        FITS images of the same field, such as WSClean's or CASA's.
    truth : path, optional
        The true sky, for each image's error and the result's coverage.

    Returns
    -------
    Comparison
        Its ``rows`` hold each image's figures, the result's first, and ``summary`` all of them as plain
        values. ``write(name, overwrite=False, plots=True)`` writes the table and the figure.

    Raises
    ------
    InputError
        If the input cannot be used. It names the cause and the cure.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> data, truth = csi.simulate_map("sim", size=16, scale="0.1deg", center="150,40", sky="lognormal")
    >>> paths = csi.image_map(data, noise=0.5).write("field", plots=False)
    >>> ours, noisy, *_ = csi.compare("field", data, truth=truth).rows
    >>> ours.error < noisy.error
    True
    """
    paths = [Path(path) for path in ([images] if isinstance(images, str | os.PathLike) else images)]
    with recording() as journal:
        stored = StoredResult(result)
        others = [read_stored_image(path) for path in paths]
        ground = _Ground(stored, others)
        ours = ground.entry(
            _OURS, stored.model.data, None, stored.image("residual") if stored.has("residual") else None
        )
        names = [path.name if [p.name for p in paths].count(path.name) == 1 else str(path) for path in paths]
        theirs = [ground.foreign_entry(name, image) for name, image in zip(names, others, strict=True)]
        _check_primary_beam(stored, others)
        known = None if truth is None else ground.foreign_entry("Truth", read_stored_image(Path(truth)))
        data = next((stored.image(part) for part in DATA_IMAGES if stored.has(part)), None)

    rows = [ground.row(entry, known) for entry in (ours, *theirs)]
    if known:
        lower, upper, seen = stored.image("lower").data, stored.image("upper").data, np.isfinite(known.own)
        rows[0] = replace(
            rows[0], coverage=float(np.mean(((lower <= known.own) & (known.own <= upper))[seen]))
        )
    return Comparison(
        rows=(*rows, *([_data_row(data)] if data else [])),
        flux_unit=stored.unit.flux,
        beam=ground.beam,
        warnings=tuple(journal.warnings),
        _figure=_figure(ground, data, ours, [*theirs, *([known] if known else [])]),
        _inputs=[*paths, *([Path(truth)] if truth else [])],
    )


def _check_primary_beam(stored: StoredResult, others: Sequence[StoredImage]) -> None:
    plain = [
        str(o.path)
        for o in others
        if not (o.header.get("PBCOR") or re.search(r"[-._]pb(cor)?\b", o.path.name))
    ]
    if plain and stored.model.header.get("PBCOR"):
        warn(
            f"The primary beam is divided out of {stored.name}, and nothing says that it is out of "
            f"{', '.join(plain)}. For like with like, image with --primary-beam none."
        )


def _beam_of(image: StoredImage) -> Beam | None:
    """A model in Jy/pixel may state a beam that it was never smoothed with."""
    return None if re.search("pix", image.unit, re.IGNORECASE) else image.beam


def _residual_of(image: StoredImage) -> StoredImage | None:
    """The file beside it that WSClean's or CASA's naming marks as its residual."""
    name, found = re.subn(r"(?<=[-._])(image|model)(?=(\.tt0)?\.fits)", "residual", image.path.name)
    path = image.path.with_name(name)
    return read_stored_image(path) if found and path.is_file() else None


def _scatter(values: Array) -> float:
    return _MAD_TO_STD * float(np.nanmedian(np.abs(values - np.nanmedian(values))))


def _error(image: Array, truth: Array) -> float | None:
    both = np.isfinite(image) & np.isfinite(truth)
    size = np.linalg.norm(truth[both])
    return float(np.linalg.norm((image - truth)[both]) / size) if size else None


def _title(data: StoredImage) -> str:
    return str(data.header.get("CONTENT", "data")).capitalize()


def _data_row(data: StoredImage) -> Row:
    """No flux: a dirty beam's integral is zero, and counts are not a flux."""
    peak, rms = float(np.nanmax(data.data)), _scatter(data.data)
    return Row(
        name=_title(data),
        peak=peak,
        peak_unit=data.unit,
        residual_rms=rms,
        residual_unit=data.unit,
        rms_from="scatter",
        dynamic_range=peak / rms if rms else None,
    )


def _figure(ground: _Ground, data: StoredImage | None, ours: _Entry, theirs: list[_Entry]) -> Sheet:
    """The data, every sky on one colour scale, our model and its errors, then the differences."""
    stored, geometry, unit, beam = ground.result, ground.geometry, ground.shown_unit, ground.beam
    # The diffuse sky sets the scales: point sources ring, and would leave no colours for the rest.
    diffuse, model, std = (binned(stored.image(part).data, geometry) for part in ("diffuse", "model", "std"))

    def scale_of(values: Array, colour_map: str = BRIGHTNESS) -> ColourScale:
        return (bright_scale if np.nanmin(diffuse) >= 0 else plain_scale)(values, colour_map)

    mine, *others = (binned(entry.at_beam * ground.shown_factor, geometry) for entry in (ours, *theirs))
    shared = scale_of(mine if beam else diffuse)
    # A scale that began at zero would hide the other imagers' negative bowls.
    shared = replace(shared, low=min([shared.low, *(float(np.nanquantile(other, 0.01)) for other in others)]))
    makers = [entry.maker for entry in theirs]
    names = [
        entry.maker if entry.maker and makers.count(entry.maker) == 1 else entry.name for entry in theirs
    ]
    maps = [Map(name, other, unit, shared, beam=beam) for name, other in zip(names, others, strict=True)]
    if data:
        values = binned(data.data, geometry)
        scale = plain_scale(values) if np.nanmin(data.data) < 0 else scale_of(values)
        maps.insert(0, Map(_title(data), values, data.unit, scale, beam=data.beam))
    if beam:
        maps.append(Map(f"{_OURS}, same beam", mine, unit, shared, beam=beam))
    maps.append(Map(f"{_OURS}, posterior mean", model, stored.unit.pixel, scale_of(diffuse)))
    maps.append(Map("Its uncertainty, 1σ", std, stored.unit.pixel, scale_of(std, UNCERTAINTY)))
    for name, other in zip(names, others, strict=True):
        maps.append(Map(f"{name} − {_OURS}", other - mine, unit, signed_scale(other - mine), beam=beam))
    source = read_summary(stored.name).get("source") or stored.model.header.get("OBJECT", "")
    facts = [str(source).strip()[:30], *grid_facts(geometry, geometry.shape)]
    return Sheet(" · ".join(filter(None, facts)), geometry, maps)
