"""Resuming, refusing and protecting a run folder."""

import resource
import shutil
import signal
import subprocess
import time

import anesthetic
import numpy as np
import pytest
import small
from pyuvdata import UVData

import bayescal_ns
from bayescal_ns import BayesCalError, cli
from bayescal_ns.pipeline import memory
from bayescal_ns.plugins import Spectrum
from bayescal_ns.results.store import Store

pytestmark = pytest.mark.slow

PLUGIN = """
from bayescal_ns.plugins import Spectrum

class Own(Spectrum):
    def shapes(self, x):
        return x**-2.5
"""
MODELS = """
[models.plain]
gain_prior = { type = "fourier", amplitude_sigma = [0.1, 0.05], phase_limit = 0.02 }
[models.own]
spectrum = "own.py:Own"
sky_prior = { type = "image", sigma_k = 3.0 }
gain_prior = "fourier"
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job") / "project"
    config = small.write_project(folder, MODELS, 'engine = "dynesty"\nsurrogate = true')
    (folder / "own.py").write_text(PLUGIN)
    small.run(config, folder / "out")
    return folder


@pytest.fixture
def project(finished, tmp_path):
    """A moved copy of a finished job."""
    return shutil.copytree(finished, tmp_path / "moved here")


def again(project, **options):
    small.run(project / "run.toml", project / "out", **options)
    return small.rows(project / "out")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_chain_says_what_it_holds_and_the_exact_one_is_the_posterior(finished):
    run = bayescal_ns.load(finished / "out")
    for name, row in small.rows(finished / "out").items():
        root = finished / "out" / row["chain"]
        assert (
            "NOT THE EXACT POSTERIOR" in root.with_name(f"{root.name}_dead-birth.txt").read_text()
        )
        exact, posterior = anesthetic.read_chains(f"{root}.exact"), run.posterior(name)
        assert exact.logZ() == pytest.approx(row["log_z"], abs=1e-6)
        assert exact.logL_model.mean() == pytest.approx(posterior.logL.mean(), abs=1e-4)
        assert exact.A_0.std() == pytest.approx(posterior.A_0.std(), rel=1e-4)
        assert posterior.neff(beta=2) >= 1000


def test_anesthetic_reads_the_chains_and_finds_the_same_evidence(finished):
    for row in small.rows(finished / "out").values():
        chain = anesthetic.read_chains(finished / "out" / row["chain"])
        assert chain.logZ() == pytest.approx(row["log_z"], abs=1e-6)
        assert chain.logL_model.mean() - row["log_z"] == pytest.approx(row["d_kl"], abs=0.7)
        assert chain.A_0.mean() == pytest.approx(1, abs=0.35)


def test_adding_a_model_runs_only_that_model(project):
    before = small.rows(project / "out")
    edit(project / "run.toml", "[models.own]", '[models.new]\ngain_prior = "fourier"\n[models.own]')
    after = again(project)
    assert set(after) == {"plain", "own", "new"}
    assert all(after[name]["seconds"] == before[name]["seconds"] for name in before)


def test_a_model_that_is_dropped_and_listed_again_is_not_lost(project):
    before, text = small.rows(project / "out"), (project / "run.toml").read_text()
    (project / "run.toml").write_text(text.replace(MODELS[: MODELS.index("[models.own]")], ""))
    assert set(again(project)) == {"own"}
    (project / "run.toml").write_text(text)
    assert again(project) == before


def change_one_visibility(project):
    path = (
        project / bayescal_ns.load(project / "out").config["data"]["visibilities"][0].split("/")[-1]
    )
    data = UVData.from_file(path)
    data.data_array[data.ant_1_array != data.ant_2_array, 0, 0] += [0.3] + [0] * 41
    data.write_uvh5(path, clobber=True)


CHANGES = {
    "visibilities": change_one_visibility,
    "sky option sigma_k": lambda p: edit(p / "run.toml", "sigma_k = 3.0", "sigma_k = 4.0"),
    "spectrum code": lambda p: edit(p / "own.py", "2.5", "2.6"),
    "noise": lambda p: edit(p / "run.toml", "sigma = 1.0", "sigma = 1.1"),
    "sampler.seed": lambda p: edit(p / "run.toml", "[sampler]", "[sampler]\nseed = 2"),
    "sky grid": lambda p: edit(p / "run.toml", "nside = 16", "nside = 8"),
    "beam": lambda p: edit(p / "run.toml", 'type = "airy"', 'type = "gaussian"'),
    "selection or flags": lambda p: edit(
        p / "run.toml", "[data]", "[data]\nexclude_mhz = [[144, 146]]"
    ),
}


@pytest.mark.parametrize("what", CHANGES)
def test_changed_inputs_are_named_and_never_resumed_over(what, project):
    before, stored = small.rows(project / "out"), contents(project / "out")
    CHANGES[what](project)
    with pytest.raises(BayesCalError, match=f"change of .*{what}.*--overwrite"):
        again(project)
    assert contents(project / "out") == stored
    if what in ("visibilities", "spectrum code"):
        after = again(project, overwrite=True)
        assert after["own"]["log_z"] != before["own"]["log_z"]
        assert (after["plain"]["log_z"] == before["plain"]["log_z"]) == (what == "spectrum code")


@pytest.mark.parametrize(
    "pattern", ["*own_dead-birth.txt", "own/result.npz", "own/result.json", "fit.npz"]
)
def test_a_damaged_result_is_not_reported_but_redone(pattern, project):
    before = small.rows(project / "out")
    path = next((project / "out").rglob(pattern))
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(BayesCalError, match="damaged"):
        bayescal_ns.load(project / "out").samples("own")
    assert again(project)["own"]["log_z"] == before["own"]["log_z"]
    assert len(bayescal_ns.load(project / "out").samples("own")) > 100


def test_two_jobs_cannot_write_one_folder(project):
    with Store(project / "out").claimed():
        second = small.call(
            small.command("run", project / "run.toml", "--output", project / "out", "--no-report")
        )
    assert second.returncode == 1 and "another job is writing" in second.stderr


def test_a_folder_with_other_files_of_our_names_is_left_alone(project):
    (project / "gains.calh5").write_text("mine")
    with pytest.raises(BayesCalError, match="is no run folder"):
        small.run(project / "run.toml", project)
    assert (project / "gains.calh5").read_text() == "mine"


def test_a_full_disk_loses_nothing(project, engine):
    edit(project / "run.toml", '"dynesty"', f'"{engine}"')
    command = small.command("run", project / "run.toml", "--output", project / "new", "--no-report")
    cramped = small.call(
        command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000,) * 2)
    )
    assert cramped.returncode != 0 and not (project / "new" / "evidence.json").exists()
    with pytest.raises(BayesCalError, match="no finished run; run the same command again"):
        bayescal_ns.load(project / "new")
    small.run(project / "run.toml", project / "new")
    for name, row in small.rows(project / "out").items():
        assert small.rows(project / "new")[name]["log_z"] == pytest.approx(row["log_z"], abs=0.2)


def test_killed_while_sampling_it_resumes(project, engine):
    """runs/benchmarks/kills.py does the same at many random times."""
    edit(project / "run.toml", '"dynesty"', f'"{engine}"\ntarget_error = 0.06')
    output = project / "new"
    for sign, ending in (
        ("plain/unfinished/plan.pickle", signal.SIGTERM),
        ("plain/result.json", signal.SIGKILL),
    ):
        command = small.command("run", project / "run.toml", "--output", output, "--no-report")
        with subprocess.Popen(command, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as job:
            while job.poll() is None and not list(output.glob(f"fits/*/models/{sign}")):
                time.sleep(0.005)
            job.send_signal(ending)
        assert job.returncode == -ending and not (output / "evidence.json").exists()
    kept = next(output.rglob("plain/result.json")).read_bytes()
    small.run(project / "run.toml", output)
    assert next(output.rglob("plain/result.json")).read_bytes() == kept
    for name, row in small.rows(project / "out").items():
        assert small.rows(output)[name]["log_z"] == pytest.approx(row["log_z"], abs=0.15)


def test_polychord_takes_a_long_path_with_spaces(project, polychord):
    edit(project / "run.toml", '"dynesty"', '"polychord"')
    output = project.joinpath(*["a folder with a long name " + "x" * 100] * 3)
    small.run(project / "run.toml", output)
    for name, row in small.rows(project / "out").items():
        assert small.rows(output)[name]["log_z"] == pytest.approx(row["log_z"], abs=0.2)


def test_check_samples_nothing_and_says_what_would_be_fitted(project, capsys, monkeypatch):
    monkeypatch.chdir(project)
    before = contents(project)
    assert cli.main(["check", "run.toml"]) == 0
    printed = capsys.readouterr().out
    assert "210 visibilities in 9 groups, 5 channels" in printed
    assert "own: 15 gain parameters" in printed and "GB for each rank" in printed
    assert contents(project) == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[sampler]", "[sampler]\nmax_memory_gb = 0.1", "GB is available .sampler.max_memory_gb"),
        ("[data]", "[data]\nfrequency_mhz = [10, 20]", "frequency_mhz"),
        ("[data]", "[data]\nexclude_mhz = [[0, 500]]", "exclude"),
        ("sigma_k = 3.0", "sigma_k = [3.0, 2.0]", "2 entries, but the spectrum has 1 map"),
        ("[models.plain]", "[models.plain]\nphase_gradients = 3", "only 2 gradients free"),
    ],
)
def test_a_job_that_cannot_work_is_refused_before_sampling(old, new, message, project):
    edit(project / "run.toml", old, new)
    with pytest.raises(BayesCalError, match=message):
        small.run(project / "run.toml", project / "new")
    assert not list(project.glob("new/chains/*"))


def test_overwrite_keeps_a_result_until_its_replacement_can_be_made(project):
    stored = contents(project / "out")
    edit(project / "run.toml", 'type = "image", sigma_k = 3.0', 'type = "sigma_map", path = "typo"')
    with pytest.raises(BayesCalError, match="typo"):
        again(project, overwrite=True)
    assert contents(project / "out") == stored


def test_a_change_behind_a_plugin_is_noticed(tmp_path):
    sky_map = small.write_map(tmp_path / "map.fits", np.full(12 * 4**2, 30.0), 120e6)
    index = [2.5]

    class Own(Spectrum):
        def shapes(self, x):
            return x ** -index[0]

    def run(beta):
        prior = {"type": "map_fraction", "fraction": 0.1}
        model = {"spectrum": Own(), "sky_prior": prior, "gain_prior": "fourier"}
        sky = {"known": [{"path": sky_map, "beta": beta}]}
        small.run(small.configure(small.simulation(), {"m": model}, sky=sky), tmp_path / "out")

    run(2.0)
    run(2.0)
    with pytest.raises(BayesCalError, match="what its sky prior returns"):
        run(2.1)
    index[0] = 2.51
    with pytest.raises(BayesCalError, match="what its spectrum returns"):
        run(2.0)


def test_runs_that_solve_h_compare_only_at_one_stated_noise(tmp_path):
    for name, sigma in (("a", 1.0), ("b", 0.5)):
        models = {name: {"gain_prior": "independent", "noise": {"scale": 1 / sigma}}}
        config = small.configure(small.simulation(), models, False, noise={"sigma": sigma})
        small.run(config, tmp_path / name)
    with pytest.raises(BayesCalError, match="differ in the stated noise"):
        bayescal_ns.compare(tmp_path / "a", tmp_path / "b")


def test_memory_is_shared_among_the_ranks_of_a_slurm_node(project, monkeypatch):
    slurm = {"STEP_NUM_TASKS": "80", "STEP_TASKS_PER_NODE": "32(x2),16", "MEM_PER_NODE": "640"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    config = small.load_config(project / "run.toml")
    assert memory.available_bytes(config) == 20 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    assert memory.available_bytes(config) == 10 * 2**20


def test_a_job_that_failed_before_any_work_needs_no_overwrite(project):
    edit(project / "run.toml", MODELS[: MODELS.index("[models.own]")], "")
    edit(
        project / "run.toml", '"own.py:Own"', '{ type = "own.py:Own", cut = { uniform = [0, 1] } }'
    )
    faulty = "cut: float\n\n    def shapes(self, x):\n        assert self.cut < 0.95"
    edit(project / "own.py", "def shapes(self, x):", faulty)
    with pytest.raises(BayesCalError, match=r"models.own at cut = 0.9.*AssertionError"):
        small.run(project / "run.toml", project / "new")
    edit(project / "own.py", "0.95", "2")
    edit(project / "run.toml", "sigma = 1.0", "sigma = 1.1")
    assert small.run(project / "run.toml", project / "new").models == ("own",)
