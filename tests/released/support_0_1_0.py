"""What the tests of release 0.1.0 share.

Those tests use the public interface alone, and pass against that release itself. They allow
additions. If one fails, a user's script has broken: mend the package, and leave the test as it is.
"""

import inspect
from pathlib import Path

from bayescal_ns.simulate import (
    Diffuse,
    Layout,
    Observing,
    Scenario,
    Sky,
    Sources,
    simulate,
)

STORED_RUN = Path(__file__).parents[1] / "data" / "format-1"
REQUIRED = inspect.Parameter.empty
FIT = "nn-w000-t000"
QUICK = {"engine": "dynesty", "live_points": 25, "target_error": 0.5}


def tiny_simulation(integrations=1, sources=False):
    """Seven dishes and three channels, under a sky of 768 pixels of which 3 K is missing."""
    sky = Sky(
        known=(Diffuse(rms_k=30.0, nside=8),),
        missing=(Diffuse(rms_k=3.0, nside=8),),
        sources=Sources(per_sr=2.0, flux_limit_jy=0.0, flux_error=0.1) if sources else None,
    )
    observing = Observing(start_mhz=140.0, channel_mhz=5.0, channels=3, integrations=integrations)
    return simulate(Scenario(array=Layout(rings=1), observing=observing, sky=sky))


def assert_holds(found, released, where=""):
    """Assert that nested tables have every released key and value. They may have more."""
    for key, value in released.items():
        assert key in found, f"{where}{key} is gone"
        if isinstance(value, dict):
            assert_holds(found[key], value, f"{where}{key}.")
        else:
            assert found[key] == value, f"{where}{key} has changed"


def assert_takes(function, positional, keywords=None):
    """Assert the names, order and defaults of the arguments. Any others must be optional."""
    parameters = inspect.signature(function).parameters
    released = {**positional, **(keywords or {})}
    assert_holds({name: each.default for name, each in parameters.items()}, released)
    by_place = [name for name, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert by_place[: len(positional)] == list(positional)
    inspect.signature(function).bind(**released)
