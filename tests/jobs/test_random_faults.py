"""A sample of runs/benchmarks/faults.py: whole jobs on observations with a random fault."""

import pytest
from faulty import clean
from faulty.kinds import KINDS
from faulty.trial import calibrate, draw


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 2 * len(KINDS), 2))
def test_the_gains_are_right_or_the_run_names_the_fault(seed, tmp_path):
    """The first fault of each kind that needs no other simulator."""
    scene, _, injected = draw(seed)
    outcome = calibrate(scene, tmp_path)
    assert outcome.verdict(injected.cause) in ("right", "named"), (injected, outcome)


@pytest.mark.slow
def test_the_trial_sees_gains_that_are_wrong_in_silence(tmp_path):
    scene = clean.bright(3)
    scene.truth[(scene.ends == 4).any(axis=0)] *= 1.05
    outcome = calibrate(scene, tmp_path)
    assert outcome.verdict("") == "SILENT" and outcome.kept == 1
