"""A sample of runs/benchmarks/faults.py: whole jobs on observations with a random fault."""

import numpy as np
import pytest
from faulty import clean
from faulty.kinds import KINDS
from faulty.trial import calibrate


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_the_gains_are_right_or_the_run_names_the_fault(kind, tmp_path):
    scene = clean.bright(3)
    injected = kind(scene, np.random.default_rng(KINDS.index(kind)))
    outcome = calibrate(scene, tmp_path)
    assert outcome.verdict(injected.cause) in ("right", "named"), (injected, outcome)


@pytest.mark.slow
def test_the_trial_sees_gains_that_are_wrong_in_silence(tmp_path):
    scene = clean.bright(3)
    scene.truth[(scene.ends == 4).any(axis=0)] *= 1.02
    outcome = calibrate(scene, tmp_path)
    assert outcome.verdict("") == "SILENT" and outcome.kept == 1
