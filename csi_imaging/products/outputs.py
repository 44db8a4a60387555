"""A result as the files of `-o NAME`."""

import json
import shlex
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import vstack

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import Geometry, HealpixGeometry
from csi_imaging.data.labels import Cards, Image
from csi_imaging.io import fits_images
from csi_imaging.io.fits_images import compact, header_of, printable
from csi_imaging.parallel.stacks import page_out
from csi_imaging.products.catalogue import ds9_regions
from csi_imaging.products.destination import (
    FORMAT_VERSION,
    PICTURES,
    POSTERIOR_PARTS,
    REGIONS,
    SUMMARY,
    Destination,
)
from csi_imaging.products.findings import Findings, Reconstruction, planes_of, results_of, with_data
from csi_imaging.products.summary import summarise

Columns = dict[str, tuple[Array, str]]


def parts_of(images: Sequence[str], posterior: bool) -> tuple[str, ...]:
    """The endings of a set of outputs. The summary comes last: it marks the set as complete."""
    own = tuple(f"{name}.fits" for name in images)
    return (*POSTERIOR_PARTS, *own, *PICTURES, SUMMARY) if posterior else (*own, SUMMARY)


def bytes_needed(pixels: int, samples: int) -> int:
    """Samples and deviations, a dozen images, and the pictures."""
    return 4 * pixels * (2 * samples + 12) + 5_000_000


def write(outcome: Findings, name: str, overwrite: bool, plots: bool = True) -> list[Path]:
    first, results = planes_of(outcome)[0], results_of(outcome)
    own = [*first.images, *(results[0].tables if results else ())]
    destination = Destination(name, parts_of(own, bool(results)), overwrite, plots=plots)
    with destination.opened():
        destination.admit(first.record.inputs)
        with destination.writing(first.record.inputs) as folder:
            summary = summarise(outcome) | {"files": destination.written}
            for part, hdus in _fits_files(outcome):
                with (folder / f"{part}.fits").open("wb") as file:
                    hdus.writeto(file, output_verify="ignore")
                page_out(*(hdu.data for hdu in hdus if hdu.is_image))
            if results:
                (folder / REGIONS).write_text(_regions(with_data(results)))
            if results and plots:
                _write_pictures(results, summary, Path(name).name, folder)
            (folder / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n")
    return [destination.path(part) for part in destination.written]


def _write_pictures(
    results: list[Reconstruction], summary: dict[str, object], name: str, folder: Path
) -> None:
    from csi_imaging.products.gallery import write_pictures
    from csi_imaging.products.views import views_of

    with ThreadPoolExecutor(1) as beside:
        write_pictures(views_of(with_data(results), name), summary, folder, beside)


def _run_header(outcome: Findings) -> fits.Header:
    last, results = planes_of(outcome)[-1], results_of(outcome)
    cards = {
        **fits_images.label_cards(last.labels),
        "FORMATV": (FORMAT_VERSION, "version of csi-imaging's file layout"),
        "RUNID": (last.record.run_id, "digest of the inputs and settings"),
    }
    converged = all(result.converged for result in results)
    if results:
        cards["CONVERGD"] = (
            converged,
            "the solver converged" if converged else "the solver did NOT converge",
        )
        cards["FLUXUNIT"] = (results[0].unit.flux, "unit of a flux")
        cards["PERSR"] = (results[0].unit.per_steradian, "a flux sums pixels times their solid angles")
    header = header_of(cards)
    if not converged:
        header.add_comment("NOT CONVERGED: do not rely on these values or their errors.")
    header.add_history(printable(shlex.join(["csi-imaging", *last.record.command])))
    return header


def _posterior_images(result: Reconstruction) -> dict[str, Image]:
    unit = result.unit.pixel
    limits: Cards = {"LIMITS": ("-limit.fits", "where that file is 1, quote an upper limit")}
    return {
        "model": Image(result.blanked(result.model), unit, "posterior mean sky", limits),
        "std": Image(result.blanked(result.std), unit, "posterior standard deviation", limits),
        "lower": Image(result.blanked(result.lower), unit, "16th percentile", limits),
        "upper": Image(result.blanked(result.upper), unit, "84th percentile", limits),
        "limit": Image(result.upper_limit, "", "1 where the sky is an upper limit"),
        "diffuse": Image(
            result.blanked(result.diffuse), unit, "posterior mean sky without point sources", limits
        ),
    }


def _fits_files(outcome: Findings) -> Iterator[tuple[str, fits.HDUList]]:
    planes, results = planes_of(outcome), results_of(outcome)
    geometry, labels = planes[0].geometry, [plane.labels for plane in planes]
    run = _run_header(outcome)
    on_sky = header_of(fits_images.geometry_cards(geometry)) + run
    images = [{**(_posterior_images(p) if isinstance(p, Reconstruction) else {}), **p.images} for p in planes]
    for part, image in images[0].items():
        header = header_of({"CONTENT": (image.title, "")}) + on_sky
        header.extend(header_of(image.cards), update=True)
        own = labels if image.band is None else [replace(labels[0], band=image.band)]
        pixels = [each[part].data for each in images]
        yield part, fits_images.image_hdus(pixels, geometry, image.unit, own, header, image.stokes)
    if results:
        yield "samples", _samples(results, on_sky)
        yield "spectrum", _spectrum(results, run)
        for part in ("points", "sources"):
            listed = _table(part.upper(), results, partial(_source_columns, part), run)
            yield part, fits.HDUList([fits.PrimaryHDU(header=run), listed])
        for part, table in results[0].tables.items():
            hdu = fits.table_to_hdu(table)
            hdu.name = part.upper()
            hdu.header.extend(run)
            yield part, fits.HDUList([fits.PrimaryHDU(header=run), hdu])


def _per_plane(arrays: list[Array], axis: int) -> Array:
    return arrays[0] if len(arrays) == 1 else np.stack(arrays, axis)


def _samples(results: list[Reconstruction], header: fits.Header) -> fits.HDUList:
    first = results[0]
    bands = [result.labels.band for result in results if result.labels.band and len(results) > 1]
    samples = _per_plane([result.samples for result in results], axis=1)
    hdus = fits_images.stack_hdus(samples, "SAMPLE", first.geometry, first.unit.pixel, bands, header)
    deviations = _per_plane([result.posterior.deviations for result in results], axis=1)
    about = header_of({"BUNIT": (first.unit.pixel, ""), "CONVERGD": (header["CONVERGD"], "")})
    about.add_comment("Linearised departures from the mean. Errors of sums come from these.")
    hdus.append(fits.ImageHDU(compact(deviations), about, name="DEVIATIONS"))
    if any(result.posterior.prior_held is not None for result in results):
        held = _per_plane([result.prior_held for result in results], axis=0)
        hdus.append(
            fits.ImageHDU(compact(held), header_of({"BUNIT": (first.unit.pixel, "")}), name="PRIOR_HELD")
        )
    for name in first.posterior.fields:
        fields = [result.posterior.fields[name] for result in results]
        means, drawn = _per_plane([f.mean for f in fields], 0), _per_plane([f.deviations for f in fields], 1)
        hdus.append(fits.ImageHDU(compact(means), name=name.upper()))
        hdus.append(fits.ImageHDU(compact(drawn), name=f"{name.upper()}_DEVIATIONS"))
    return hdus


def _table(
    name: str,
    results: list[Reconstruction],
    columns_of: Callable[[Reconstruction], Columns],
    header: fits.Header,
) -> fits.BinTableHDU:
    """A cube's tables follow each other, told apart by the column PLANE."""
    tables = [columns_of(result) for result in results]
    columns = [
        _column(key, np.concatenate([table[key][0] for table in tables if key in table]), unit)
        for key, (_, unit) in max(
            tables, key=len
        ).items()  # A blank plane's has no rows, and may lack columns.
    ]
    if len(tables) > 1:
        rows = [len(table[columns[0].name][0]) for table in tables]
        columns.append(fits.Column("PLANE", "J", array=np.repeat(np.arange(len(tables)), rows)))
    return fits.BinTableHDU.from_columns(columns, header.copy(), name=name)


def _column(name: str, values: Array, unit: str) -> fits.Column:
    if values.dtype.kind == "U":
        values = np.array([printable(text) for text in values], "S")
    form = {"S": f"{max(values.itemsize, 1)}A", "b": "L"}.get(values.dtype.kind, "D")
    return fits.Column(name, form, printable(unit) or None, array=values)


def _source_columns(part: str, result: Reconstruction) -> Columns:
    fluxes = ("FLUX", "FLUX_ERR", "UPPER_LIMIT")
    return {
        name: (np.asarray(column), result.unit.flux if name in fluxes else str(column.unit or ""))
        for name, column in getattr(result, part).columns.items()
    }


def _regions(results: list[Reconstruction]) -> str:
    geometry, sources = results[0].geometry, vstack([result.sources for result in results])
    pixel = 1.0 if geometry is None else np.degrees(np.nanmax(geometry.solid_angles()) ** 0.5)
    return ds9_regions(sources, 2 * results[0].posterior.resolution * pixel)


def _wavenumber_unit(geometry: Geometry | None) -> str:
    return "" if geometry is None or isinstance(geometry, HealpixGeometry) else "rad-1"


def _spectrum_columns(result: Reconstruction, name: str = "") -> Columns:
    spectrum = result.spectra[name] if name else result.spectrum
    return {
        "K": (spectrum.wavenumber, _wavenumber_unit(result.geometry)),
        "POWER": (spectrum.power, ""),
        "LOG_STD": (np.sqrt(np.diag(spectrum.covariance)), ""),
        "LOG_STD_RAW": (np.sqrt(np.diag(spectrum.raw_covariance)), ""),
        "MODES": (spectrum.modes, ""),
        "MEASURED_MODES": (spectrum.measured_modes, ""),
    }


def _spectrum(results: list[Reconstruction], header: fits.Header) -> fits.HDUList:
    table = _table("SPECTRUM", results, _spectrum_columns, header)
    field = "sky" if results[0].record.settings.get("sky") == "normal" else "ln(sky)"
    table.header["FIELD"] = (field, "whose power spectrum this is")
    covariances = [
        fits.ImageHDU(np.asarray(result.spectrum.covariance, float), header, name="COVARIANCE", ver=number)
        for number, result in enumerate(results, start=1)
    ]
    further = [
        _table(f"SPECTRUM_{name}", results, partial(_spectrum_columns, name=name), header)
        for name in results[0].spectra
    ]
    return fits.HDUList([fits.PrimaryHDU(header=header), table, *covariances, *further])
