"""With an index, sources, gains and polarisation at once, how a run is carried out does not change it."""

import numpy as np
import pytest

import csi_imaging as csi

OPTIONS = {"size": 32, "scale": "0.5arcsec", "stokes": "IQU", "samples": 2, "threads": 1, "tolerance": 0.02}


@pytest.fixture(scope="module")
def observation(tmp_path_factory):
    array = {"antennas": 14, "times": 12, "channels": 2, "band": 0.6, "dynamic_range": 500}
    sky = {"size": 32, "points": 2, "index": -1.0, "polarised": 0.15}
    folder = tmp_path_factory.mktemp("every-part")
    return csi.simulate_radio(folder, format="uvfits", seed=1, gain_phase=15, **array, **sky)[0]


@pytest.fixture(scope="module")
def unbroken(observation):
    result = csi.image_visibilities(observation, **OPTIONS)
    summary = result.summary
    assert result.converged and len(result.points)
    assert summary["selfcal"] and summary["spectral_index"] and summary["fraction"] > 0.05
    return result


def arrays_of(result):
    tables = {"points": result.points, "gains": result.tables["gains"]}
    return {
        "model": result.model,
        "std": result.std,
        **{name: image.data for name, image in result.images.items()},
        **{
            f"{name} {column.name}": np.asarray(column)
            for name, table in tables.items()
            for column in table.itercols()
            if column.dtype.kind == "f"
        },
    }


def assert_same(result, unbroken):
    found, expected = arrays_of(result), arrays_of(unbroken)
    assert found.keys() == expected.keys() >= {"alpha", "Q-model", "gains PHASE", "points ALPHA"}
    for name, values in expected.items():
        atol = 1e-4 * np.abs(np.nan_to_num(values)).max()
        np.testing.assert_allclose(found[name], values, rtol=0, atol=atol, err_msg=name)


def test_a_run_that_is_stopped_again_and_again_ends_as_the_unbroken_one(observation, unbroken, tmp_path):
    """The stops fall before and after the fit starts again with gains."""
    steps, stops = [], (3, 6, 9, 12)

    def interrupt(step):
        steps.append(step.iteration)
        if len(steps) in stops:
            raise KeyboardInterrupt

    options = OPTIONS | {"checkpoint": tmp_path / "kept", "resume": True, "progress": interrupt}
    for _ in stops:
        with pytest.raises(KeyboardInterrupt):
            csi.image_visibilities(observation, **options)
    assert_same(csi.image_visibilities(observation, **options), unbroken)
    assert steps[stops[-1]] == steps[stops[-1] - 1] + 1


def test_a_local_cluster_gives_the_local_result(observation, unbroken):
    pytest.importorskip("distributed")
    assert_same(csi.image_visibilities(observation, scheduler="local", **OPTIONS), unbroken)
