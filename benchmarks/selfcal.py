"""Self-calibration, on simulated and on real data. docs/selfcal.md quotes what it prints.

python benchmarks/selfcal.py invention          noise, and a 7σ source, with --selfcal full
python benchmarks/selfcal.py ring FILE...       the EHT's ring, for three seeds
python benchmarks/selfcal.py scrambled FILE     a UVFITS file, and a copy of it with random phases
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

import csi_imaging as csi

QUIET = {"threads": 1}
LIGHT = 299_792_458.0


def invention(seeds: range) -> None:
    """Twelve antennas at 30 times. The source lies in the middle, where free phases would put one."""
    first, second = np.triu_indices(12, 1)
    labels = {"antennas": np.tile(np.c_[first, second], (30, 1)), "times": 60.0 * np.arange(30).repeat(66)}
    fluxes, claims = [], 0
    for seed in seeds:
        rng = np.random.default_rng([seed, 1])
        places = rng.normal(size=(12, 2)) @ [1, 1j] * np.exp(1j * np.linspace(0, 2, 30))[:, None]
        uv = (places[:, first] - places[:, second]).ravel()
        uvw = np.c_[uv.real, uv.imag, 0 * uv.real] * 5e4 / np.abs(uv).max()
        noise = rng.normal(size=(len(uv), 2)) @ [1, 1j] * len(uv) ** 0.5  # 1 Jy in the image.

        def image(values: np.ndarray, mode: str, uvw: np.ndarray = uvw) -> csi.Result:
            vis = csi.Visibilities(
                uvw=uvw, frequencies=[LIGHT], values=values, weights=1 / len(uvw), **labels
            )
            return csi.image_visibilities(vis, size=24, scale="1arcsec", selfcal=mode, samples=4, **QUIET)

        empty = image(noise, "full")
        claims += len(empty.points) > 0 or empty.images["image"].data.max() > 5
        pair = image(noise + 7, "full"), image(noise + 7, "off")
        fluxes.append([7 + noise.real.mean(), *(each.images["image"].data[12, 12] for each in pair)])
        fluxes[-1] += [each.flux for each in pair]
    print(f"Noise gave a source in {claims} of {len(seeds)} runs. In σ, the mean excess over 7σ of")
    names = "the data", "the peak, full", "the peak, off", "the total, full", "the total, off"
    for name, values in zip(names, np.transpose(fluxes), strict=True):
        print(f"  {name}: {values.mean() - 7:+.2f} ± {values.std() / len(values) ** 0.5:.2f}")


def ring_of(sky: np.ndarray, scale: float) -> str:
    """About the centre from which the ridge's radius varies least. `scale` is in µas."""
    angles, radii = np.linspace(0, 2 * np.pi, 72, endpoint=False), np.arange(10, 35, 0.25)
    offsets = np.array([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)]) / scale

    def rays(centre: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(sky, centre[:, None, None] + offsets, order=1)

    rough = ndimage.center_of_mass(sky > sky.max() / 5)
    trials = rough + (np.indices((21, 21)).reshape(2, -1).T - 10) / scale
    centre = min(trials, key=lambda trial: radii[rays(trial).argmax(axis=1)].std())
    ridge, south = rays(centre).max(axis=1), np.cos(angles) < 0
    return (
        f"diameter {2 * radii[rays(centre).argmax(axis=1)].mean():.1f} µas, "
        f"middle {ndimage.map_coordinates(sky, centre[:, None], order=1)[0] / ridge.mean():.2f} of ridge, "
        f"south {ridge[south].mean() / ridge[~south].mean():.2f} of north, "
        f"{np.hypot(*(centre - len(sky) // 2)) * scale:.0f} µas off the image's middle"
    )


def ring(files: list[Path], seeds: range) -> None:
    for seed in seeds:
        result = csi.image_visibilities(files, seed=seed, **QUIET)
        summary = result.summary
        print(
            f"seed {seed}: {ring_of(result.model, 1e6 * summary['grid']['scale_arcsec'])}, "
            f"{result.flux:.2f} ± {result.flux_std:.2f} Jy, converged: {result.converged}"
        )


def scramble(path: Path, target: Path) -> None:
    """Each antenna gets a new random phase every five minutes."""
    with fits.open(path) as hdus:
        rows = hdus[0].data
        days, ends = rows.par("DATE"), np.divmod(rows.par("BASELINE").astype(int), 256)
        slots = ((days - days.min()) * 288).astype(int)
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (slots.max() + 1, 256))
        turns = np.exp(1j * (phases[slots, ends[0]] - phases[slots, ends[1]]))
        values = ((rows.data[..., 0] + 1j * rows.data[..., 1]).T * turns).T
        rows.data[..., 0], rows.data[..., 1] = values.real, values.imag
        hdus.writeto(target, output_verify="ignore")


def likeness(sound: np.ndarray, other: np.ndarray, beam: float) -> str:
    """Of two skies with one pixel, at a beam of this many pixels, once their peaks coincide."""
    half = min(len(sound), len(other)) // 2
    cuts = []
    for sky in (sound, other):
        seen = ndimage.gaussian_filter(sky, beam / 2.355)
        seen = np.roll(seen, len(sky) // 2 - np.array(np.unravel_index(seen.argmax(), sky.shape)), (0, 1))
        cuts.append(seen[(slice(len(sky) // 2 - half, len(sky) // 2 + half),) * 2])
    jet = np.hypot(*np.indices(cuts[0].shape) - half) > 3 * beam
    whole, outer = (np.linalg.norm((cuts[1] - cuts[0]) * m) / np.linalg.norm(cuts[0] * m) for m in (1, jet))
    return f"they differ by {whole:.1%}, and by {outer:.1%} beyond three beams from the core"


def scrambled(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scramble(path, copy := Path(folder) / "scrambled.uvfits")
        sound, other = (csi.image_visibilities(file, **QUIET) for file in (path, copy))
    scale, own = (each.summary["grid"]["scale_arcsec"] for each in (sound, other))
    sky = ndimage.zoom(other.model, own / scale, order=1) * (scale / own) ** 2
    beam = sound.summary["beam"]["major_arcsec"] / scale
    print(f"{sound.flux:.3f} Jy and {other.flux:.3f} Jy; {likeness(sound.model, sky, beam)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("trial", choices=["invention", "ring", "scrambled"])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int)
    args = parser.parse_args()
    if args.trial == "invention":
        invention(range(args.seeds or 20))
    elif not args.files:
        parser.error(f"{args.trial} needs a file")
    elif args.trial == "ring":
        ring(args.files, range(args.seeds or 3))
    else:
        scrambled(args.files[0])


if __name__ == "__main__":
    main()
