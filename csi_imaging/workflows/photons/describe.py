"""What `inspect` says of event lists, count maps, other maps and responses."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.data.geometry import BareGrid, HealpixGeometry
from csi_imaging.data.labels import Description, Labels
from csi_imaging.data.photons.energy import format_energy
from csi_imaging.data.photons.events import EventList
from csi_imaging.data.psf import PsfTable
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.errors import InputError
from csi_imaging.instruments.photons.grid import WIDEST, spread
from csi_imaging.instruments.photons.selection import Selection, survey
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.psf import read_psf
from csi_imaging.quantities import format_angle
from csi_imaging.workflows.maps.grids import grid_facts
from csi_imaging.workflows.photons.sources import read_source, why_not_counts


def describe_photons(path: str | os.PathLike[str]) -> Description:
    """A sound FITS file that cannot be imaged is described too, with the reason."""
    path = Path(path)
    with open_fits(path) as hdus:
        names = [hdu.name for hdu in hdus]
    try:
        source = read_source(path)
    except InputError as refusal:
        return _psf(path) or Description("FITS file that cannot be imaged", {"hdus": names}, (str(refusal),))
    return _events(source) if isinstance(source, EventList) else _map(source)


def _labels(labels: Labels) -> dict[str, Any]:
    facts = {name: getattr(labels, name) for name in ("source", "telescope", "instrument", "date")}
    return {name: text for name, text in facts.items() if text}


def _span(ends: tuple[float, float]) -> str:
    return ":".join(map(format_energy, ends))


def _events(events: EventList) -> Description:
    seen, run = survey(events, Selection()), events.responses
    frame = next(iter(events.chunks())).places.frame
    facts = _labels(events.labels) | {"events": events.count, "frame": frame.name}
    oddities = [f"{count:,} events are {reason}, and are dropped." for reason, count in seen.dropped.items()]
    if hasattr(frame, "equinox"):
        facts["equinox"] = str(frame.equinox)
    if seen.count and (radius := spread(seen.directions)) <= WIDEST:
        x, y, z = seen.directions.mean(axis=0)
        centre = SkyCoord(math.atan2(y, x), math.atan2(z, math.hypot(x, y)), unit="rad")
        facts |= {
            "center_icrs": f"{centre.ra.deg:.4f},{centre.dec.deg:.4f}",
            "radius": format_angle(radius, 3),
        }
    elif seen.count:
        facts["radius"] = "wider than 30deg"
    if seen.energies:
        facts["energies"] = _span(seen.energies)
    else:
        oddities.append(
            "It has no energies" + (": select PI channels with --pi." if "channel" in events.columns else ".")
        )
    if events.good_times:
        facts |= {
            "good_time_intervals": len(events.good_times.starts),
            "good_seconds": round(events.good_times.duration, 1),
        }
    if events.live_time:
        facts["live_seconds"] = round(events.live_time, 1)
    if events.cones:
        facts["selection_cones"] = [format_angle(radius) for _, radius in events.cones]
    if run:
        parts = {"area": run.area, "dispersion": run.dispersion, "psf": run.psf, "background": run.background}
        facts |= {
            "responses": [name for name, part in parts.items() if part],
            "safe_energies": _span(run.safe_energies),
        }
    if run and run.point_like:
        oddities.append(
            "Its responses are POINT-LIKE, and do not hold for an image. --exposure 1 gives one in counts."
        )
    elif not run:
        oddities.append("It brings no responses: without --exposure or --irf the result is in counts.")
    command = () if not seen.count or (run and run.point_like) else ("photons", events.name)
    return Description("event list", facts, tuple(oddities), command)


def _map(found: SkyMap) -> Description:
    values = found.planes[np.isfinite(found.planes)].astype(float)
    facts = (
        _labels(found.labels)
        | grid_facts(found.grid)
        | {"unit": found.unit, "blank": found.planes.size - len(values)}
    )
    if len(values):
        facts |= {"minimum": float(values.min()), "maximum": float(values.max()), "sum": float(values.sum())}
    if found.energies is not None:
        facts |= {"planes": len(found.planes), "energies": _span(found.energies.limits)}
    if found.parts:
        facts["other_images"] = list(found.parts)
    oddities = (
        [f"Only its first column is read, not {', '.join(found.other_columns)}."]
        if found.other_columns
        else []
    )
    if isinstance(found.grid, BareGrid):
        oddities.append("It has no sky coordinates.")
    elif found.grid.frame is None:
        oddities.append(
            "It names no frame (COORDSYS): give --exposure-frame for a response, or --frame for data."
        )
    shape = "HEALPix map" if isinstance(found.grid, HealpixGeometry) else "image"
    fault = why_not_counts(found)
    if not values.any():
        return Description(f"empty {shape}", facts, (*oddities, "All of its values are zero or blank."))
    if not fault and np.mean(values == 1) > 0.3 and values.max() == 1:
        return Description(
            f"mask ({shape})", facts, (*oddities, "It holds only 0 and 1: give it with --mask.")
        )
    if not fault:
        return Description(f"counts ({shape})", facts, tuple(oddities), ("photons", found.name))
    oddities.append(f"It does not hold counts: {fault}.")
    if "exposure" in fault:
        return Description(f"exposure ({shape})", facts, (*oddities, "Give it with --exposure."))
    oddities.append("If it is a response, give it with --exposure, --background or --psf.")
    return Description(shape, facts, tuple(oddities), ("map", found.name) if len(found.planes) == 1 else ())


def _psf(path: Path) -> Description | None:
    try:
        table = read_psf(path)
    except InputError:
        return None
    facts: dict[str, Any] = {}
    if isinstance(table, PsfTable):
        facts = {
            "energies": _span((table.energies[0], table.energies[-1])),
            "largest_angle": format_angle(table.angles[-1]),
        }
    return Description("point-spread function", facts, ("It is a response: give it with --psf or --beam.",))
