import gc
import importlib.util
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# As the command does. With every library loaded, collections at the usual rate are costly.
gc.set_threshold(30_000)


def require(present, reason):
    """Skip where something optional is absent, except in CI, which must have everything."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    require(folder.is_dir(), "the test data are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def polychord():
    from bayescal_ns.inference.samplers.libchord import find_libraries

    require(find_libraries(parallel=False), "PolyChord is not installed; run `make polychord`")


@pytest.fixture(params=["dynesty", pytest.param("polychord", marks=pytest.mark.slow)])
def engine(request):
    if request.param == "polychord":
        request.getfixturevalue("polychord")
    return request.param


@pytest.fixture(scope="session")
def mpirun(polychord):
    """Return the start of a command that runs on some number of ranks."""
    present = shutil.which("mpirun") and importlib.util.find_spec("mpi4py")
    require(present, "mpirun or mpi4py is not installed; run `make polychord`")
    allowed = [
        "OMPI_ALLOW_RUN_AS_ROOT=1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
        "OMPI_MCA_rmaps_base_oversubscribe=1",
        "PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe",
        "OMPI_MCA_hwloc_base_binding_policy=none",
        "OMPI_MCA_mpi_yield_when_idle=1",
    ]
    return lambda ranks: ["env", *allowed, "mpirun", "-n", str(ranks)]


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    import scipy.linalg  # noqa: F401  (loads the library that is to be limited)

    with threadpool_limits(1):
        yield
