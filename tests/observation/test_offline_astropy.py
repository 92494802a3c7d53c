import os
import subprocess
import sys

import pytest
from astropy.coordinates import EarthLocation
from astropy.utils import data, iers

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
