"""Keep astropy off the network, for which a compute node would wait in vain."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def offline() -> Iterator[None]:
    """Use only the tables that astropy has on disk; the caller's settings return on exit.

    Also a decorator, written ``@offline()``.
    """
    from astropy.utils import data, iers

    from bayescal_ns.earth_orientation import bundled_table

    with ExitStack() as stack:
        stack.enter_context(data.conf.set_temp("allow_internet", False))
        stack.enter_context(iers.conf.set_temp("auto_download", False))
        stack.enter_context(iers.conf.set_temp("auto_max_age", None))
        # Past the table's end UT1 is off by under a second of time, the same for data and model.
        stack.enter_context(iers.conf.set_temp("iers_degraded_accuracy", "ignore"))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", category=iers.IERSStaleWarning)
        warnings.filterwarnings("ignore", message="Tried to get polar motions")
        stack.enter_context(_local_sites())
        if iers.earth_orientation_table._value is None:  # the caller has loaded no table
            stack.enter_context(iers.earth_orientation_table.set(bundled_table()))
        yield


@contextmanager
def _local_sites() -> Iterator[None]:
    """Stand in for the list of observatories, which pyuvdata consults even when it has no need."""
    from astropy.coordinates import EarthLocation
    from astropy.coordinates.sites import SiteRegistry

    previous = getattr(EarthLocation, "_site_registry", None)
    try:
        EarthLocation.get_site_names()  # succeeds where the list is loaded or cached
    except (OSError, ValueError):
        # astropy has no public switch for this, and downloads again if the registry is empty.
        registry = SiteRegistry()
        registry.add_site(["greenwich"], EarthLocation.from_geodetic(-0.001475, 51.477811, 46))
        EarthLocation._site_registry = registry
    try:
        yield
    finally:
        EarthLocation._site_registry = previous
