"""How a sky's further fields turn its brightness into planes of frequency or Stokes parameter."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError

_IN_CACHE = 2**15  # Pixels at a time, so that a sky model's temporary arrays stay small.


@dataclass(frozen=True)
class Field:
    """A Gaussian field beside the brightness, with a power spectrum of its own that is learned.

    Parameters
    ----------
    name : str
        Its key in `SkyModel.factors` and in the posterior's ``fields``.
    mean, mean_std : float
        What its average over the sky is expected to be, and how well that is known.
    std : float
        A guess at how much it varies over the sky, good to a factor of about three.

    Examples
    --------
    >>> from csi_imaging import Field
    >>> Field("alpha", mean=-0.7, mean_std=2.0, std=0.3).name
    'alpha'
    """

    name: str
    mean: float = 0.0
    mean_std: float = 1.0
    std: float = 1.0

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.mean_std < math.inf and 0 < self.std < math.inf):
            raise InputError(
                f"The field {self.name!r} has no proper prior",
                "Give a finite mean, and a positive mean_std and std",
            )


class SkyModel(ABC):
    """Planes = brightness × factors, which depend on the further fields at the same place.

    The likelihood then takes the planes, along a first axis. A point source has a value of its own for
    each field, which goes through the same factors.

    Attributes
    ----------
    fields : sequence of Field
        The further fields.

    Examples
    --------
    >>> import numpy as np
    >>> from csi_imaging import Field, SkyModel
    >>> class Absorbed(SkyModel):
    ...     fields = [Field("depth")]
    ...     def factors(self, values):
    ...         passed = np.exp(-values["depth"])
    ...         return [passed**0, passed], {"depth": [0 * passed, -passed]}
    >>> Absorbed().factors({"depth": np.log([2.0])})[0]
    [array([1.]), array([0.5])]
    """

    fields: Sequence[Field]

    @abstractmethod
    def factors(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]]:
        """Each plane over the brightness, and its derivatives.

        Parameters
        ----------
        values : mapping of str to ndarray
            Each field, by name, at some places. All have one shape.

        Returns
        -------
        factors : array_like
            That shape, behind an axis of planes.
        derivatives : mapping of str to array_like
            Of the factors by each field, in the factors' shape.
        """

    def reported(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]] | None:
        """The logarithm of the factor from the brightness to the sky that is reported, and its derivatives.

        Parameters
        ----------
        values : mapping of str to ndarray
            As for `factors`.

        Returns
        -------
        tuple or None
            None, the default, reports the brightness itself.
        """
        return None


@dataclass(frozen=True)
class OwnPlanes(SkyModel):
    """Each field is a plane beside a brightness of either sign, in units of the data's level.

    These planes are added to the sky, and do not multiply the brightness.
    """

    fields: Sequence[Field]

    def factors(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]]:
        own, *others = np.multiply.outer(np.eye(1 + len(values)), np.ones(values[self.fields[0].name].shape))
        return own, dict(zip(values, others, strict=True))


def named(sky: SkyModel, values: Array) -> dict[str, Array]:
    return {field.name: row for field, row in zip(sky.fields, values, strict=True)}


def factor_columns(sky: SkyModel, values: Array) -> Array:
    """(1 + fields, planes, ...): the factors at these rows of values, then their derivatives."""
    if values.ndim < 3 or values[0].size <= _IN_CACHE:
        return _factor_columns(sky, values)
    step = max(_IN_CACHE // values[0, 0].size, 1)
    columns = np.empty((*_factor_columns(sky, values[:, :1]).shape[:2], *values.shape[1:]))
    for start in range(0, values.shape[1], step):
        columns[:, :, start : start + step] = _factor_columns(sky, values[:, start : start + step])
    return columns


def _factor_columns(sky: SkyModel, values: Array) -> Array:
    factors, derivatives = sky.factors(named(sky, values))
    columns = [np.asarray(factors), *(np.asarray(derivatives.get(field.name)) for field in sky.fields)]
    if any(column.shape != (len(columns[0]), *values.shape[1:]) for column in columns):
        raise InputError(
            f"For values of the shape {values.shape[1:]}, the sky model's factors and derivatives have the "
            f"shapes {[column.shape for column in columns]}",
            "Return the values' shape behind an axis of planes, with a derivative for each field",
        )
    return np.array(columns, float)
