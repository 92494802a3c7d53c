"""What a run writes once every model is finished: gains, configuration and evidences."""

from importlib.metadata import version
from typing import TYPE_CHECKING

import tomli_w

from bayescal_ns.atomic import replacing, write_text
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
    with replacing(store.root / files.GAINS) as scratch:
        gains.write_calh5(scratch)
    write_text(store.root / files.CONFIGURATION, tomli_w.dumps(config.as_table()))
    ledger.save(store, {name: version(name) for name in _PACKAGES})
