"""The Python names that release 0.2.0 added. See support_0_2_0.py before changing this."""

import pytest
from support_0_1_0 import REQUIRED, assert_takes
from support_0_2_0 import STORED

import bayescal_ns
from bayescal_ns import plots

PLOTS = {
    "layout": {"part": "chi2", "model": None, "fit": None},
    "overlay": {"gains": None, "truth": None, "part": "amplitude", "by": "channel"}
    | {"antenna": None, "fit": None},
    "waterfall": {"part": "amplitude", "model": None, "fit": None},
    "leakage": {"fit": None},
}


def test_the_functions_keep_their_arguments():
    options = {"models": (), "quick": False}
    assert_takes(bayescal_ns.run, {"config": REQUIRED, "output": None}, options)
    assert_takes(bayescal_ns.check, {"config": REQUIRED}, {"everything": False})


def test_the_methods_keep_their_arguments():
    run = bayescal_ns.load(STORED["plain"])
    options = {"average": False, "for_data": (), "hold_s": 0, "overwrite": False}
    assert_takes(run.write_gains, {"output": REQUIRED, "model": None}, options)
    assert_takes(run.write_report, {"fits": ()}, {"overlay": None, "truth": None})


@pytest.mark.parametrize("name", PLOTS)
def test_the_plots_keep_their_arguments(name):
    assert_takes(getattr(plots, name), {"run": REQUIRED, "ax": None}, PLOTS[name])
