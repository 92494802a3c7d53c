"""One small job from simulation to calibrated data, which `make test-lowest` runs."""

from contextlib import chdir
from importlib import import_module
from pkgutil import walk_packages
from tempfile import TemporaryDirectory

import numpy as np
from pyuvdata import UVData

import bayescal_ns
from bayescal_ns.cli import main
from bayescal_ns.offline import offline
from bayescal_ns.simulate import Diffuse, Gains, Layout, Observing, Scenario, Sky, simulate

SCENARIO = Scenario(
    array=Layout(rings=1),
    observing=Observing(channels=6, integrations=2),
    sky=Sky(known=(Diffuse(nside=16),), missing=()),
    gains=Gains(amplitude_sigma=(0.0,), phase_limit=(0.0,)),
)
COMMANDS = (
    "init obs.uvh5 --model model.uvh5 --output job.toml",
    "run job.toml --quick --models standard fixed_beta --output results",
    "apply results --output calibrated.uvfits",
    "gains results --output gains.calfits",
)
# The job itself may not reach these.
IMPORTED_LATE = ("anesthetic", "astropy_healpix", "dynesty", "healpy", "pyradiosky")
# The readers of Measurement Sets need python-casacore, which is optional.
NOT_IMPORTED = ("bayescal_ns.__main__", "bayescal_ns.observation.readers.ms")


def import_everything():
    for module in walk_packages(bayescal_ns.__path__, "bayescal_ns."):
        if not module.name.startswith(NOT_IMPORTED):
            import_module(module.name)
    for name in IMPORTED_LATE:
        import_module(name)


def relative_error():
    simulation = simulate(SCENARIO)
    with TemporaryDirectory() as folder, chdir(folder), offline():
        simulation.write("job")
        with chdir("job"):
            for command in COMMANDS:
                assert main(command.split()) == 0, command
            calibrated = UVData.from_file("calibrated.uvfits")
        calibrated.unproject_phase()
    values, truth = (
        each.data_array[each.ant_1_array != each.ant_2_array]
        for each in (calibrated, simulation.complete_model)
    )
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


if __name__ == "__main__":
    import_everything()
    error = relative_error()
    print(f"The calibrated data are within {error:.1%} of the true sky.")
    assert error < 0.05
