"""What a run writes once every model is finished: gains, configuration and evidences."""

from importlib.metadata import version

import tomli_w

from bayescal_ns.atomic import replacing, write_text
from bayescal_ns.calibration.files.write import blank_gains
from bayescal_ns.pipeline.inputs import Inputs
from bayescal_ns.results import store as files
from bayescal_ns.results.finished import Ledger
from bayescal_ns.results.gains import mean_gains
from bayescal_ns.results.store import Store

_PACKAGES = ("bayescal-ns", "anesthetic", "astropy", "numpy", "pyuvdata", "scipy")


def write_summaries(inputs: Inputs, store: Store, keys: list[str], skipped: dict[str, str]) -> None:
    config, dataset = inputs.config, inputs.dataset
    rows = [store.load_model(key, name).row for key in keys for name in config.competitors]
    ledger = Ledger(rows, skipped=skipped)
    template = blank_gains(dataset.metadata, config.calibration.mode, dataset.pol_convention)
    gains = mean_gains(store, ledger, template, model=None, average=False)
    with replacing(store.root / files.GAINS) as scratch:
        gains.write_calh5(scratch)
    write_text(store.root / files.CONFIGURATION, tomli_w.dumps(config.as_table()))
    ledger.save(store, {name: version(name) for name in _PACKAGES})
