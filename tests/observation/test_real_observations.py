import numpy as np
import pytest
from observation_support import noted, observe

from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.observation.files import read_visibilities
from bayescal_ns.observation.messages import quiet

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def test_the_hexagon_comes_out_unchanged(shared_data):
    paths = [shared_data / "hexagon" / name for name in ("obs.uvh5", "model.uvh5")]
    given = {"relative_gains": shared_data / "hexagon" / "relative.calh5"}
    obs = observe(*paths, {"type": "constant", "sigma": 2.0}, given)
    assert obs.good.shape == (6, 10, 99) and obs.good.all() and obs.model_good.all()
    assert (obs.flagged, obs.notes, len(obs.vectors)) == ({}, (), 9)
    data, model = (read_visibilities(path, "key") for path in paths)
    for column, (p, q) in enumerate(obs.array.numbers[obs.pairs]):
        assert np.array_equal(obs.visibilities[..., column], data.get_data(p, q, "nn"))
        np.testing.assert_allclose(obs.model[..., obs.group[column]], model.get_data(p, q, "nn"))


def test_hera_noise_from_autos_agrees_with_that_from_differences(shared_data):
    files = [sorted(shared_data.glob(f"hera/{name}")) for name in ("*HH.uvh5*", "*RXLS*")]
    whole = observe(*files)
    assert whole.flagged["exactly zero"] and np.isnan(whole.autos).any()
    assert noted(whole, "3.30 s") and noted(whole, "uncalib")
    autos, differences = (
        observe(*files, {"type": kind}, frequency_mhz=(151, 174))
        for kind in ("autos", "differences")
    )
    assert autos.good.all() and autos.model_good.all(axis=(0, 1)).sum() == 9
    assert np.median(differences.variance / autos.variance) == pytest.approx(1, abs=0.1)


def test_mwa_is_unphased_and_takes_its_noise_from_differences(shared_data):
    paths = [shared_data / "mwa" / f"fhd_1061316296_{name}.uvh5" for name in ("data", "model")]
    with pytest.raises(EmptySpanError, match=r"bad autocorrelation.*another \[noise\] type"):
        observe(*paths, calibration={"mode": "sky"})
    obs = observe(*paths, {"type": "differences"}, {"mode": "sky"})
    assert obs.good.all() and obs.model_good.all() and obs.pol_convention == "sum"
    chi2 = np.mean(np.abs(obs.visibilities - obs.model) ** 2 / obs.variance)
    assert 0.8 < chi2 < 1.4
    data = read_visibilities(paths[0], "key")
    with quiet():
        data.unproject_phase()
    for column, (p, q) in enumerate(obs.array.numbers[obs.pairs]):
        np.testing.assert_allclose(obs.visibilities[..., column], data.get_data(p, q, "ee"))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("zen.2458432*", "nsamples not positive"),
        ("*.uvfits", "flagged in the file"),
        ("ata*", "nsamples not positive"),
    ],
)
def test_odd_files_name_their_fault(name, cause, shared_data):
    path = next(shared_data.glob(f"odd/{name}"))
    with pytest.raises(EmptySpanError, match=cause):
        observe(path, read_visibilities(path, "key"))


def test_the_hexagon_with_wrong_positions_is_read_as_stored(shared_data):
    path = next(shared_data.glob("odd/zen.2457698*"))
    assert len(observe(path, read_visibilities(path, "key")).vectors) == 123
