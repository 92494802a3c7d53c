"""What a run writes once every model is finished: gains, configuration and evidences."""

from importlib.metadata import version
from typing import TYPE_CHECKING

import tomli_w

from bayescal_ns.atomic import write_text
from bayescal_ns.calibration.files.write import write_calh5
from bayescal_ns.config.load import Config
from bayescal_ns.results import store as files
from bayescal_ns.results.finished import Ledger
from bayescal_ns.results.gains import mean_gains
from bayescal_ns.results.store import Store

if TYPE_CHECKING:
    from pyuvdata import UVCal

_PACKAGES = ("bayescal-ns", "anesthetic", "astropy", "numpy", "pyuvdata", "scipy")


def write_summaries(config: Config, store: Store, ledger: Ledger, template: "UVCal") -> None:
    """``template`` has the axes of the gain file."""
    gains = mean_gains(store, ledger, template, model=None, average=False)
    write_calh5(gains, store.root / files.GAINS)
    write_text(store.root / files.CONFIGURATION, tomli_w.dumps(config.as_table()))
    ledger.save(store, {name: version(name) for name in _PACKAGES})
