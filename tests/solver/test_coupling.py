"""The beats of a log-normal field: against sums over all pairs of modes, and their effect on the spectrum."""

import numpy as np
import pytest
from dense import curvature_at, drawn, model_of

from csi_imaging import FlatSpace, Settings, solve
from csi_imaging.free.mode_coupling import mode_coupling_bias
from csi_imaging.instruments.blur import FlatBlur
from csi_imaging.instruments.maps import MapLikelihood

KERNEL = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2) / (1.5 * np.sqrt(2 * np.pi))


def blur(shape):
    return FlatBlur(np.prod(np.meshgrid(*len(shape) * [KERNEL]), axis=0), shape)


@pytest.mark.parametrize("shape", [(256,), (64, 64), (24, 24, 24)])
def test_the_beats_are_the_sums_over_pairs_of_modes(shape):
    space, likelihood = FlatSpace(shape, padding=1), MapLikelihood(np.ones(shape), 0.5, blur(shape))
    model = model_of(space, likelihood)
    bands, power = model.bands, model.power(0, model.spectra[0].initial() - 1)
    fields = curvature_at(model, likelihood, np.ones(shape), power).fields
    w = 1 - 1 / (1 + 4 * power * fields.ladder.response)

    def convolved(*pair):
        halves = [(x * (space.wavenumber > 0))[::2].reshape(*shape[:-1], -1) for x in pair]
        return np.fft.rfftn(np.fft.irfftn(halves[0]) * np.fft.irfftn(halves[1])).real.repeat(2)

    d = power * (1 - w)
    each = (
        d * (1 - w) * convolved(w, w) + 2 * w * (1 - w) * convolved(w, d) + w**2 * convolved(d, d) / power / 2
    )
    excess, measured = (bands.ring_sums(space.multiplicity * x) @ bands.hats for x in (each, w))
    expected = measured * excess / (measured + excess + 1e-300)
    matter = expected > 0.1 * expected.max()
    np.testing.assert_allclose(mode_coupling_bias(fields, measured)[matter], expected[matter], rtol=0.25)


def test_counting_the_beats_halves_the_bias_of_a_rough_noisy_skys_spectrum(monkeypatch):
    def truth(k):
        return 86 * (1 + (k * 64 / 3) ** 2) ** -1.25

    def bias(seed):
        rng, beam = np.random.default_rng(seed), blur((64, 64))
        sky = np.exp(drawn((64, 64), truth, rng))
        data = beam.apply(sky / sky.mean()) + 1.5 * rng.normal(size=sky.shape)
        found = solve(FlatSpace((64, 64)), MapLikelihood(data, 1.5, beam), Settings(samples=2)).spectrum
        return np.average(np.log(found.power / truth(found.wavenumber)), weights=found.measured_modes)

    counted = np.mean([bias(seed) for seed in range(4)])
    monkeypatch.setattr("csi_imaging.free.forces.mode_coupling_bias", lambda _, measured: 0 * measured)
    assert abs(counted) < np.mean([bias(seed) for seed in range(4)]) / 2
