"""Configurations as people write and save them, and the one-line errors for bad ones."""

import re

import pytest

from bayescal_ns import LogUniform, cli
from bayescal_ns.config.load import load_config

DATA = '[data]\nvisibilities = "obs.uvh5"\nmodel = "model.uvh5"\n'
FULL = f"""# Observación
{DATA}frequency_mhz = [151, 174]
[noise]
type = "constant"
sigma = 2
[models.Mine]
spectrum = {{ type = "free_beta", beta = {{ normal = [2.55, 0.4] }} }}
"""


def loaded(folder, content):
    path = folder / "run.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path)


def test_the_defaults(tmp_path):
    config = loaded(tmp_path, DATA)
    assert config.data.visibilities == (tmp_path / "obs.uvh5",)
    assert list(config.competitors) == ["standard", "fixed_beta", "free_beta", "double_power_law"]
    assert not config.competitors["standard"].sky_priors
    for model in config.competitors.values():
        assert type(model.gain_prior).__name__ == "Smooth"
        assert isinstance(model.noise.scale, LogUniform)


def test_listed_models_keep_the_noise_as_stated_unless_told(tmp_path):
    assert loaded(tmp_path, FULL).competitors["Mine"].noise.scale == 1
    text = FULL.replace("sigma = 2", "sigma = 2\nscale = 3") + "[models.b]\nnoise = { scale = 4 }"
    assert [model.noise.scale for model in loaded(tmp_path, text).competitors.values()] == [3, 4]


@pytest.mark.parametrize(
    "saved",
    [
        FULL.encode("utf-8-sig"),
        FULL.encode("utf-16"),
        FULL.encode("utf-16-be"),
        FULL.replace("\n", "\r\n").encode(),
        FULL.replace("\n", "\r").encode(),
        re.sub(
            r"\b(data|models?(?!\.uvh5)|type|constant|free_beta|normal|beta)\b",
            lambda m: m[0].upper(),
            FULL,
        ),
    ],
    ids=["bom", "utf-16", "utf-16 without a mark", "crlf", "cr", "upper case"],
)
def test_however_it_is_saved(saved, tmp_path):
    assert loaded(tmp_path, saved).as_table() == loaded(tmp_path, FULL).as_table()


def test_the_resolved_configuration_configures_the_same_run(tmp_path):
    table = loaded(tmp_path, FULL).as_table()
    assert load_config(table).as_table() == table


def model(line):
    return f"{DATA}[models.a]\n{line}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "data.visibilities: missing"),
        ('[data]\nvisibilities = "a"', "data.model: missing; .*sky.known"),
        ("[data", r"not valid TOML .*line 1|not valid TOML .*end of document"),
        (DATA + "frequency = [1, 2]", "data.frequency: unknown key; did you mean 'frequency_mhz'"),
        (DATA + "[smapler]", "smapler: unknown key; did you mean 'sampler'"),
        (DATA + "frequency_mhz = [174, 151]", r"runs backwards; write \[low, high\]"),
        (
            DATA + "frequency_mhz = 151",
            "data.frequency_mhz: 151 is not valid; set it to a list of 2",
        ),
        (DATA + "window_channels = 0", "positive whole number"),
        (DATA + "[noise]\nscael = 2", "noise.scael: unknown key; did you mean 'scale'"),
        (DATA + "[noise]\nsigma = 2", 'sigma belongs to type = "constant"'),
        (DATA + '[noise]\ntype = "constant"\nsigma = nan', "noise.sigma: nan is not valid"),
        (DATA + "[noise]\nscale = { normal = [1, 1] }", "reaches below zero; use log_uniform"),
        (DATA + "[noise]\nreceiver_sigma = 1", "set noise.scales_with_gain = true"),
        (DATA + "[sky]\nnside = 60", "not a power of two"),
        (DATA + '[sampler]\nengine = "multinest"', '"auto" or "polychord" or "dynesty"'),
        (DATA + "[sampler]\nseed = true", "sampler.seed: True is not valid"),
        (DATA + "[models]", "holds no model"),
        (model('spectrum = "free-beta"'), "did you mean 'free_beta'"),
        (model('spectrum = { type = "free_beta", bta = 2 }'), "models.a.spectrum.bta: unknown key"),
        (model("spectrum = { beta = 2 }"), "models.a.spectrum.type: missing"),
        (model('spectrum = { type = "free_beta", beta = { gauss = [2, 1] } }'), "unknown prior"),
        (model('spectrum = { type = "free_beta", beta = { uniform = [3, 2] } }'), "low < high"),
        (model('spectrum = { type = "double_power_law", beta = 2 }'), "a list of 2"),
        (model('spectrum = "absent.py:Mine"'), "cannot load 'absent.py:Mine'.*check its path"),
        (model('sky_prior = "image"'), "needs a spectrum"),
        (model('gain_prior = { type = "fourier", phase_limit = [] }'), "phase_limit: .* not valid"),
        (model('gain_prior = "reflection"'), "gain_prior.delay_ns: missing"),
        (model('gain_prior = { type = "delay_table", path = "no.csv" }'), "no.csv: No such file"),
        ("# caf\xe9".encode("latin-1"), "line 1: not Unicode text; save it as UTF-8"),
        (DATA, "obs.uvh5"),
    ],
)
@pytest.mark.parametrize("command", ["run", "check"])
def test_a_fault_gets_one_line(command, text, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    assert cli.main([command, "run.toml"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]


@pytest.mark.slow
def test_simulate_writes_a_job_that_checks(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = "array = { rings = 1 }\nobserving = { channels = 3, integrations = 1 }"
    (tmp_path / "scenario.toml").write_text(scenario)
    assert cli.main(["simulate", "scenario.toml", "--solve-relative"]) == 0
    assert cli.main(["check", "simulation/run.toml"]) == 0
    assert "H was solved from redundancy" in capsys.readouterr().out
    assert cli.main(["simulate", "scenario.toml"]) == 1
    assert "already exists" in capsys.readouterr().err
