"""Sky images with error bars. The names in ``__all__`` are the public API; all else is private."""

from importlib import import_module
from typing import Any

__version__ = "0.4.0"

# Each name is imported on first use, so that `csi-imaging --help` does not wait for numpy.
_EXPORTS = {
    "image_visibilities": "workflows.radio.imaging",
    "dirty_image": "workflows.radio.imaging",
    "Visibilities": "io.radio.visibility_arrays",
    "image_photons": "workflows.photons.imaging",
    "image_map": "workflows.maps.imaging",
    "measure": "workflows.measure",
    "compare": "workflows.compare",
    "describe": "workflows.describe",
    "simulate_radio": "simulate.radio",
    "simulate_photons": "simulate.photons",
    "simulate_map": "simulate.maps",
    "Result": "products.result",
    "InputError": "errors",
    "solve": "solver.loop",
    "Settings": "settings",
    "SkyModel": "model.sky",
    "Field": "model.sky",
    "check_adjoint": "linalg.adjoint",
    "Likelihood": "model.likelihood",
    "Metric": "model.metric",
    "Misfit": "model.likelihood",
    "FlatSpace": "spaces.flat",
    "SphereSpace": "spaces.sphere",
}

__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    public = getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)
    reference = import_module(f"{__name__}.cli.reference")
    if name in reference.MIRRORS:
        reference.complete(public, reference.MIRRORS[name])
    globals()[name] = public
    return public


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
