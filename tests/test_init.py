"""``init`` writes a configuration that suits the files, or says why there is none."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import small
from matplotlib.mathtext import MathTextParser
from pyuvdata import AiryBeam

from bayescal_ns.cli import demo, main
from bayescal_ns.config.load import load_config
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.axes import split
from bayescal_ns.observation.selection import select_array
from bayescal_ns.pipeline.init_beam import choose_beam
from bayescal_ns.pipeline.init_spans import choose_spans, longest_average
from bayescal_ns.pipeline.init_text import Choice, as_toml
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.results.labels import hyper_label

USUAL = ["init", "obs.uvh5", "--model", "model.uvh5"]


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Raw data with autocorrelations, to edit and write beside their model."""
    monkeypatch.chdir(tmp_path)
    small.simulation().model.write_uvh5("model.uvh5")
    raw = small.simulation().data.copy()
    assert (raw.ant_1_array == raw.ant_2_array).any()
    return raw


def test_odd_names_and_another_folder(data, capsys):
    name = '~a "b"\n#é\\.uvh5'
    data.write_uvh5("obs.uvh5")
    Path("obs.uvh5").rename(name)
    for output in ("run.toml", "deep/er/run.toml"):
        assert main(["init", name, "--model", "model.uvh5", "--output", output]) == 0
        config = load_config(output)
        assert config.data.visibilities == (Path(name).resolve(),)
        assert f"bayescal-ns check {output}" in capsys.readouterr().out
    assert '"../../model.uvh5"' in Path(output).read_text()
    assert (config.calibration.mode, config.sky.covariance) == ("sky", "local")
    assert (config.noise.type, config.data.window_channels) == ("autos", None)
    spectra = ["fixed_beta", "free_beta", "double_power_law"]
    assert list(config.competitors) == ["standard", "no_missing_sky", *spectra, "rough_gains"]


def test_a_band_is_written_and_sets_the_size_of_the_fits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    observing = replace(small.SCENARIO.observing, channels=14)
    small.simulation(observing=observing).data.write_uvh5("obs.uvh5")
    small.simulation(observing=observing).model.write_uvh5("model.uvh5")
    assert main(USUAL) == 0 and load_config("run.toml").calibration.join
    assert main([*USUAL, "--overwrite", "--frequency-mhz", "150", "170"]) == 0
    (span,) = Inputs(config := load_config("run.toml")).dataset.spans
    assert not config.calibration.join and span.freqs_hz[[0, -1]].tolist() == [150e6, 170e6]
    for band, words in (("1", "2"), "selects nothing"), (("170", "150"), "runs backwards"):
        assert main([*USUAL, "--output", "bad.toml", "--frequency-mhz", *band]) == 1
        assert words in capsys.readouterr().err and not Path("bad.toml").exists()


def test_the_models_can_answer_each_question_by_itself(data):
    data.write_uvh5("obs.uvh5")
    assert main(USUAL) == 0
    tables = {name: each.as_table() for name, each in load_config("run.toml").competitors.items()}

    def differences(name):
        return {
            key for key, value in tables["fixed_beta"].items() if tables[name].get(key) != value
        }

    assert differences("no_missing_sky") == {"spectrum", "sky_prior"}
    assert differences("free_beta") == differences("double_power_law") == {"spectrum"}
    assert differences("rough_gains") == {"gain_prior"}


def test_every_hyperparameter_of_its_models_has_a_symbol(data):
    data.write_uvh5("obs.uvh5")
    assert main(USUAL) == 0
    competitors = load_config("run.toml").competitors.values()
    names = {hyper.name for each in competitors for hyper in each.hyperparameters}
    labels = {hyper_label(name) for name in names | {"drift", "phase_drift"}}
    assert len(labels) == len(names) + 2 > 20
    assert not [label for label in labels if label.startswith(r"\mathrm")]
    for label in labels:
        MathTextParser("path").parse(f"${label}$")


def test_a_beam_file_is_written_and_read_at_once(data, capsys):
    data.write_uvh5("obs.uvh5")
    grid = {
        "axis1_array": np.radians(np.arange(0, 360, 30)),
        "axis2_array": np.radians(np.arange(0, 91, 2)),
    }
    for name, mhz in {"whole.beamfits": [130, 150, 170], "low.beamfits": [50, 60, 70]}.items():
        beam = AiryBeam(diameter=14).to_uvbeam(1e6 * np.array(mhz), beam_type="power", **grid)
        beam.write_beamfits(name)
    for options, words in (
        (["low.beamfits"], "low.beamfits"),
        (["absent.beamfits"], "absent.beamfits"),
        (["whole.beamfits", "--diameter-m", "14"], "give only one"),
    ):
        assert main([*USUAL, "--beam", *options]) == 1
        assert words in capsys.readouterr().err and not Path("run.toml").exists()
    assert main([*USUAL, "--beam", "whole.beamfits", "--output", "deep/run.toml"]) == 0
    beam = load_config("deep/run.toml").beam
    assert (beam.type, beam.path) == ("file", Path("whole.beamfits").resolve())


def test_no_text_leaves_a_comment():
    assert "\nx" not in as_toml({"data": [Choice({}, "a\nx = 1\rx = 2" * 40)]})


def test_only_overwrite_replaces_a_file(data):
    data.write_uvh5("obs.uvh5")
    Path("run.toml").write_text("mine")
    assert main(USUAL) == 1
    assert Path("run.toml").read_text() == "mine"
    assert main([*USUAL, "--output", "obs.uvh5", "--overwrite"]) == 1
    assert main([*USUAL, "--overwrite"]) == 0


@pytest.mark.parametrize("cause", ["mwa", "zero autos"])
def test_noise_from_differences(data, cause):
    if cause == "mwa":
        data.telescope.name = "MWA"
    else:
        data.data_array[data.ant_1_array == data.ant_2_array] = 0
    data.write_uvh5("obs.uvh5")
    assert main(USUAL) == 0
    inputs = Inputs(load_config("run.toml"))
    assert inputs.config.noise.type == "differences" and not inputs.config.noise.scales_with_gain
    assert inputs.dataset.read(inputs.dataset.spans[0]).good.all()


def test_a_catalogue_in_place_of_a_model(data, capsys):
    data.write_uvh5("obs.uvh5")
    small.write_catalogue("sources.csv")
    assert main(["init", "obs.uvh5", "--known", "sources.csv"]) == 0
    assert load_config("run.toml").sky.known == (Path("sources.csv").resolve(),)
    assert "Mend" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "words", ["--known", "flagged in the file", "no noise estimate", "no channel", "--diameter-m"]
)
def test_refusals_take_one_line_and_leave_nothing(data, words, capsys):
    options = {"--known": USUAL[:2], "--diameter-m": [*USUAL, "--diameter-m", "nan"]}
    if words == "flagged in the file":
        data.flag_array[:] = True
    elif words == "no noise estimate":
        data.select(ant_str="cross", freq_chans=[0], times=data.time_array[0])
    elif words == "no channel":
        data.freq_array = data.freq_array + 100e6
    data.write_uvh5("obs.uvh5")
    assert main(options.get(words, USUAL)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert not list(Path().glob("*.toml"))


def test_beams():
    def diameter(name, site, stated=None, given=None):
        latitude, longitude = np.radians(site)
        array = select_array(small.simulation().data, (), [])
        array = replace(array, name=name, latitude=latitude, longitude=longitude, diameter_m=stated)
        return choose_beam(array, given).values.get("diameter_m", "a tile")

    hera = -30.7215, 21.4283
    assert diameter("hera", (0, 0)) == diameter("Core", hera) == 14
    assert diameter("Tiles", (-26.7033, 116.6708)) == "a tile"
    assert diameter("Other", hera, stated=6) == diameter("HERA", hera, given=6) == 6
    with pytest.raises(BayesCalError, match="--diameter-m"):
        diameter("Other", (0, 0))


@pytest.mark.parametrize(
    ("channels", "step_hz", "seconds", "expected"),
    [
        (1, 1e5, [0], (None, None)),
        (64, 5e5, [0, 10], (None, None)),
        (1024, 1e5, range(0, 40, 10), (64, 2)),
        (64, 1.5625e6, range(0, 100, 10), (11, None)),
        (8, 1e5, range(0, 600, 60), (None, 5)),
        (8, 1e5, [0, 10, 20, 3600, 3610, 3620], (None, 3)),
    ],
)
def test_sizes_of_fits(channels, step_hz, seconds, expected):
    freqs, times = 1e8 + step_hz * np.arange(channels), 2459000 + np.array(seconds) / 86400
    chosen = choose_spans(freqs, [times])
    sizes = {key: size for each in chosen for key, size in each.values.items()}
    window, interval = sizes.get("window_channels"), sizes.get("interval_integrations")
    assert (window, interval) == expected
    pair = split(freqs, window and 2 * window)
    assert max(map(len, pair)) * max(map(len, split(times, interval))) <= 256


@pytest.mark.parametrize("per_file", [2, 60, 360])
def test_an_hour_of_short_integrations_is_averaged(per_file):
    times = 2459000 + 10 * np.arange(360) / 86400
    chosen = choose_spans(1e8 + 1e5 * np.arange(1024), list(times.reshape(-1, per_file)), 180.0)
    assert [each.values for each in chosen] == [{"window_channels": 64}, {"average_s": 180}]


def test_long_baselines_and_wide_beams_are_averaged_less():
    assert longest_average(np.linspace(14, 290, 50), 14.0) == 180
    assert longest_average(np.linspace(8, 1000, 50), 4.4) == 16
    assert longest_average(np.linspace(8, 5000, 50), 4.4) is None


def test_the_demo_fits_the_same_files_with_what_init_writes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "scenario", lambda: small.simulation().scenario)
    demo._simulate(Path("inputs"))
    monkeypatch.chdir("inputs")
    assert main([*USUAL, "--output", "again.toml"]) == 0
    assert Path("again.toml").read_text() == Path("run.toml").read_text()
    configs = [load_config(f"{name}.toml") for name in ("run", demo.PER_CHANNEL)]
    assert [len(each.competitors) for each in configs] == [6, 1]
    assert len({len(Inputs(each).dataset.baselines.pairs) for each in configs}) == 1
