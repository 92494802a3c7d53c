"""What the tests of release 0.2.0 share. They pin what it added to release 0.1.0.

Those tests use the public interface alone, and pass against that release itself. They allow
additions. If one fails, a user's script has broken: mend the package, and leave the test as it is.

Never regenerate the stored runs. That release wrote them from the files of ``observation``:

    bayescal-ns init obs.uvh5 --model model.uvh5
    bayescal-ns run run.toml --models standard fixed_beta --no-report  # --quick for the joined one

``[sampler]`` had few draws, and the paths in resolved.toml were made relative afterwards.
"""

from functools import cache
from pathlib import Path

from bayescal_ns import simulate as sim
from bayescal_ns.cli import main

DATA = Path(__file__).parents[1] / "data"
STORED = {"plain": DATA / "release-0.2.0", "joined": DATA / "release-0.2.0-joined"}
OBSERVING = {
    "plain": {"channel_mhz": 5.0, "channels": 4, "integration_s": 100.0},
    # Too wide and too long for one fit, and long enough for the gains to drift.
    "joined": {"channel_mhz": 9.0, "channels": 6, "integration_s": 960.0},
}


@cache
def observation(kind):
    """Seven dishes and two integrations, with the data of the stored run of this kind."""
    scenario = sim.Scenario(
        seed=1,
        array=sim.Layout(rings=1),
        observing=sim.Observing(start_mhz=140.0, integrations=2, **OBSERVING[kind]),
        sky=sim.Sky(
            known=(sim.Diffuse(rms_k=30.0, nside=8),), missing=(sim.Diffuse(rms_k=3.0, nside=8),)
        ),
        gains=sim.Gains(amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0)),
    )
    return sim.simulate(scenario)


def status(*words):
    """Run a command, and return its exit status."""
    return main([str(word) for word in words])
