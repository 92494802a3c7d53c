"""Real ranks, started by mpirun."""

import json
import os
import shutil
import subprocess
from dataclasses import replace

import pytest
import small

from bayescal_ns.inference.samplers.libchord import find_libraries

pytestmark = pytest.mark.slow

MODELS = """
[models.sampled]
spectrum = "fixed_beta"
gain_prior = "fourier"
"""
FAULTY = """
import os
from bayescal_ns.plugins import Spectrum, Uniform

class Faulty(Spectrum):
    index: float = Uniform(2, 3)

    def shapes(self, x):
        if os.environ["OMPI_COMM_WORLD_RANK"] == "1" and {when}:
            {fault}
        return x**-self.index
"""


def few_draws(engine):
    return f'engine = "{engine}"\ndraws = 200'


def launch(mpirun, ranks, config, output):
    return small.call(
        [*mpirun(ranks), *small.command("run", config, "--output", output, "--no-report")]
    )


def evidences(folder):
    results = json.loads((folder / "evidence.json").read_text())["results"]
    return {(row["fit"], row["model"]): row["log_z"] for row in results}


def test_ranks_take_whole_fits_and_match_one_process(mpirun, engine, tmp_path):
    simulated = small.simulation(
        observing=replace(small.SCENARIO.observing, polarizations=("ee", "nn"))
    )
    config = small.write_project(tmp_path / "in", MODELS, few_draws(engine), simulated)
    if engine == "polychord" and all(each.mpi_version() for each in find_libraries(False)):
        pytest.skip("this PolyChord always uses every rank")
    job = launch(mpirun, 2, config, tmp_path / "two")
    assert job.returncode == 0 and "each taking whole fits" in job.stderr, job.stderr
    assert job.stdout.count("Sum of 2 fits") == 1
    small.run(config, tmp_path / "one")
    assert evidences(tmp_path / "two") == evidences(tmp_path / "one")


def test_ranks_take_whole_models_of_one_fit_and_match_one_process(mpirun, tmp_path):
    models = f'{MODELS}\n[models.plain]\ngain_prior = "fourier"'
    config = small.write_project(tmp_path / "in", models, few_draws("dynesty"))
    job = small.call([*mpirun(2), *small.command("run", config, "--output", tmp_path / "two")])
    assert job.returncode == 0 and "each taking whole models" in job.stderr, job.stderr
    assert (tmp_path / "two" / "report.html").read_text().count("<img") >= 4
    small.run(config, tmp_path / "one")
    assert evidences(tmp_path / "two") == pytest.approx(evidences(tmp_path / "one"), abs=1e-6)


def test_ranks_share_one_fit(mpirun, engine, tmp_path):
    config = small.write_project(tmp_path / "in", MODELS, few_draws(engine))
    job = launch(mpirun, 3, config, tmp_path / "three")
    assert job.returncode == 0 and "sharing each fit" in job.stderr, job.stderr
    small.run(config, tmp_path / "one")
    alone, shared = (small.rows(tmp_path / name)["sampled"] for name in ("one", "three"))
    assert (shared["engine"], shared["ranks"], shared["check"]) == (engine, 3, "pass")
    assert shared["check_log_z"] == pytest.approx(alone["check_log_z"], abs=1e-6)
    assert shared["log_z"] == pytest.approx(
        alone["log_z"], abs=0.2 if engine == "polychord" else 1e-6
    )


@pytest.mark.parametrize(
    ("when", "fault", "message"),
    [
        ("True", "raise RuntimeError('no luck')", "RuntimeError: no luck"),
        ("os.path.exists('polychord.log')", "return x * float('nan')", "NaN or infinity"),
    ],
    ids=["in the pilot", "inside PolyChord"],
)
def test_a_fault_on_one_rank_ends_the_job(when, fault, message, mpirun, tmp_path):
    models = '[models.bad]\nspectrum = "faulty.py:Faulty"\ngain_prior = "fourier"'
    config = small.write_project(tmp_path / "in", models, few_draws("polychord"))
    (tmp_path / "in" / "faulty.py").write_text(FAULTY.format(when=when, fault=fault))
    job = launch(mpirun, 3, config, tmp_path / "out")
    assert job.returncode != 0 and not (tmp_path / "out" / "evidence.json").exists()
    assert "models.bad at index = " in job.stderr and message in job.stderr
    assert "Traceback" not in job.stderr


@pytest.mark.parametrize(
    "text", ["[data]\nvisibilites = 'a'", "[data]\nvisibilities = 'a'\nmodel = 'b'"]
)
def test_bad_input_is_reported_once(text, mpirun, tmp_path):
    (tmp_path / "run.toml").write_text(text)
    job = launch(mpirun, 2, tmp_path / "run.toml", tmp_path / "out")
    assert job.returncode != 0 and job.stderr.count("bayescal-ns: error:") == 1
    assert "Traceback" not in job.stderr


def test_another_mpis_launcher_is_detected(mpirun, tmp_path):
    """MPICH's launcher sets these, and Open MPI then starts each process as a world of one."""
    launcher = {**os.environ, "PMI_SIZE": "4", "PMI_RANK": "0"}
    job = small.call(small.command("run", tmp_path / "run.toml"), env=launcher)
    assert job.returncode == 1 and "started 4 ranks, but mpi4py sees 1" in job.stderr


def test_ranks_without_an_mpi_library_do_not_run_as_copies(tmp_path):
    launcher = {
        **os.environ,
        "PMI_SIZE": "4",
        "PMI_RANK": "0",
        "MPI4PY_LIBMPI": str(tmp_path / "none.so"),
    }
    job = small.call(small.command("run", tmp_path / "run.toml"), env=launcher)
    assert job.returncode == 1 and "started" in job.stderr and "mpi4py" in job.stderr


def cosmosis_at(folder):
    """Lay out a cosmosis that hides the real one, and return its library folder."""
    libraries = folder / "cosmosis" / "samplers" / "polychord" / "polychord_src"
    libraries.mkdir(parents=True)
    (folder / "cosmosis" / "__init__.py").touch()
    return libraries


@pytest.fixture
def only_cosmosis():
    if any(each.package == "pypolychord" for each in find_libraries(False)):
        pytest.skip("pypolychord is installed, and would be used")


def test_a_polychord_built_without_mpi_is_detected(mpirun, only_cosmosis, tmp_path):
    shutil.copy(find_libraries(parallel=False)[0].path, cosmosis_at(tmp_path))
    config = small.write_project(tmp_path / "in", MODELS)
    job = small.call([*mpirun(2), *small.command("run", config)], cwd=tmp_path)
    assert job.returncode != 0 and "built without MPI" in job.stderr


def test_a_polychord_built_for_another_mpi_is_detected(mpirun, only_cosmosis, tmp_path):
    source = (
        'int MPI_Get_library_version(char *t, int *n) { __builtin_strcpy(t, "MPICH 4"); return 0; }'
    )
    library = cosmosis_at(tmp_path) / "libchord_mpi.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True
    )
    config = small.write_project(tmp_path / "in", MODELS)
    job = small.call([*mpirun(2), *small.command("run", config)], cwd=tmp_path)
    assert job.returncode != 0 and "built for MPICH 4, but mpi4py uses" in job.stderr


def test_a_missing_engine_says_how_to_get_it(only_cosmosis, tmp_path):
    cosmosis_at(tmp_path)
    config = small.write_project(tmp_path / "in", MODELS, 'engine = "polychord"')
    job = small.call(small.command("run", config), cwd=tmp_path)
    assert job.returncode == 1 and "not installed; run `make polychord`" in job.stderr


def test_a_file_that_one_node_lacks_ends_the_job(mpirun, tmp_path):
    small.write_project(tmp_path / "in", MODELS)
    run = small.command("run", "run.toml")
    job = small.call(
        [*mpirun(1), "-wdir", tmp_path / "in", *run, ":", "-n", "1", "-wdir", tmp_path, *run]
    )
    assert job.returncode != 0 and "on rank 1: run.toml: No such file" in job.stderr
