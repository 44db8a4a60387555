"""Fields beside the brightness: the manual's example, and the Jacobian of a model with sources."""

import re

import numpy as np
import pytest
from dense import Linear, model_of
from made_up import ROOT

from csi_imaging import Field, FlatSpace, InputError, SkyModel, check_adjoint
from csi_imaging.free.free_energy import FreeEnergy
from csi_imaging.model.block import sky_of
from csi_imaging.model.field_block import FieldBlock, FieldPrior
from csi_imaging.model.metric import JointMetric
from csi_imaging.model.occam import OccamTerm
from csi_imaging.model.point_block import PointBlock, Population
from csi_imaging.model.points import Points, PointSearch
from csi_imaging.spaces.points import BandLimitedPoints


def test_the_manuals_example_recovers_both_fields():
    (code,) = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "docs/new-field.md").read_text("utf-8"))
    assert len(code.splitlines()) < 60
    exec(code, names := {})
    posterior, dust, (red, blue) = names["posterior"], names["dust"], names["images"]
    assert posterior.converged
    by_pixel = {"depth": 2 * np.log(abs(red / blue)), "nebula": red**2 / blue}
    for name, found in (("depth", dust), ("nebula", posterior)):
        error = found.mean - names[name]
        assert np.std(error) < 0.35 * np.std(by_pixel[name] - names[name])
        assert 0.5 < np.sqrt(np.mean((error / found.std) ** 2)) < 1.3


class Tilted(SkyModel):
    fields = (Field("a", 0.2), Field("b", -0.1))

    def factors(self, values):
        a, b = values["a"], values["b"]
        return [np.exp(a), 1 + b**2, a * b], {"a": [np.exp(a), 0 * a, b], "b": [0 * b, 2 * b, a]}


def linearised(sky_model):
    rng, space, shape = np.random.default_rng(0), FlatSpace((12, 12)), (3, 12, 12)
    likelihood = Linear(rng.normal(size=(50, 432)), rng.normal(size=50), 1.0, shape)
    likelihood.between_planes = lambda pixels, factors: None
    search = PointSearch(BandLimitedPoints(space.shape))
    model = model_of(space, likelihood, search, sky_model)
    powers = np.array([model.power(i, each.initial()) for i, each in enumerate(model.spectra)])
    fields = 0.1 * np.sqrt(powers) * model.white(0, 0)
    points = Points(np.array([[4.3, 6.6], [8.1, 3.2]]), np.array([2.0, 3.0]), 0, rng.normal(size=(2, 2)))
    blocks = [
        FieldBlock(model, FieldPrior(powers, 0 * fields, OccamTerm(np.zeros(space.shape))), fields),
        PointBlock(model, search.shape, Population.guessed(model.further), points),
    ]
    energy = FreeEnergy(likelihood, 1.0)
    return energy, energy.at(blocks)


def test_the_jacobian_and_the_force_are_the_derivatives():
    energy, here = linearised(Tilted())
    curvature = energy.curvature(here)
    check_adjoint(curvature.weighted_change, curvature.pull_back, (curvature.layout.size,))
    step = np.random.default_rng(1).normal(size=curvature.layout.size)
    paths = [block.path(curvature.layout.split(step)[name]) for name, block in curvature.blocks.items()]
    ahead, behind = ([path(length) for path in paths] for length in (1e-3, -1e-3))
    change = curvature.weighted_change(step)
    np.testing.assert_allclose((sky_of(ahead) - sky_of(behind)) / 2e-3, change, atol=1e-3 * abs(change).max())
    slope = (energy.at(ahead).value - energy.at(behind).value) / 2e-3
    assert -energy.force(here, curvature) @ step == pytest.approx(slope, rel=1e-3)


def test_a_model_with_a_missing_derivative_is_refused():
    class Forgetful(Tilted):
        def factors(self, values):
            factors, derivatives = super().factors(values)
            return factors, {"a": derivatives["a"]}

    with pytest.raises(InputError, match="a derivative for each field"):
        linearised(Forgetful())


def test_metrics_of_planes_add():
    space, (first, second) = (
        FlatSpace((8, 8)),
        (Linear(np.eye(128), np.ones(128), 1.0, (2, 8, 8)) for _ in "ab"),
    )
    coupled = np.array([[2.0, 1.0], [1.0, 3.0]])[..., None] * np.ones(len(space.wavenumber))
    first.response, second.sensitivity = lambda space: coupled, np.array([1.0, 2.0])[:, None, None]
    sensitivity, response, _ = JointMetric((first, second), (1.0, 0.5)).local(space)
    np.testing.assert_allclose(sensitivity, 1)
    np.testing.assert_allclose(response[..., 5], [[2.5, 1], [1, 5]])
