import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.time import Time
from astropy.utils import data, iers

from bayescal_ns.earth_orientation import bundled_table
from bayescal_ns.offline import offline

SCRIPT = """
import sys
from pathlib import Path

def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise SystemExit("tried the network")

sys.addaudithook(refuse)
from astropy.time import Time
from bayescal_ns.observation.files import read_uvcal
from bayescal_ns.earth_orientation import bundled_table
from bayescal_ns.offline import offline

assert read_uvcal(Path(sys.argv[1]), "gains").Nants_data == 8
with offline():
    Time("2040-01-01").sidereal_time("apparent", "greenwich")
"""


@pytest.mark.slow
def test_gains_are_read_and_future_dates_work_with_no_network_or_cache(shared_data, tmp_path):
    gains = next(shared_data.glob("hera/*calfits*"))
    (tmp_path / "astropy").mkdir()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT, gains]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_earth_s_orientation_is_astropy_s():
    ours = bundled_table()
    with offline():
        theirs = iers.IERS_Auto.read()
        times = Time(np.linspace(50000, ours["MJD"][-1].value + 30, 500), format="mjd")
        assert ours.ut1_utc(times).value == pytest.approx(theirs.ut1_utc(times).value, abs=1e-4)
        for method in ("pm_xy", "dcip_xy"):
            found, expected = (getattr(each, method)(times[:400]) for each in (ours, theirs))
            assert (
                max(abs(a - b).max().to_value("mas") for a, b in zip(found, expected, strict=True))
                < 1e-3
            )


def test_settings_return_even_after_an_error():
    def state():
        return data.conf.allow_internet, iers.conf.auto_download, iers.conf.auto_max_age

    @offline()
    def fail():
        assert state() == (False, False, None)
        raise KeyError

    sites = EarthLocation._site_registry
    with iers.conf.set_temp("auto_max_age", 17.0):
        before = state()
        for _ in range(2):
            with pytest.raises(KeyError):
                fail()
        assert state() == before
    assert EarthLocation._site_registry is sites
