"""A sampler resumes from a whole checkpoint, and starts again from any other."""

import numpy as np
import pytest

from bayescal_ns.inference.chains import in_order, summarise
from bayescal_ns.inference.samplers.engine import Task
from bayescal_ns.inference.samplers.polychord import choose_engine
from bayescal_ns.parallel.team import Team
from bayescal_ns.progress import Progress

pytestmark = pytest.mark.slow

LIVE_POINTS = 50
DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "other digits": lambda content: content.replace(b"0.1", b"0.9"),
}


def sample(folder, allowed=np.inf):
    """Return ln Z of a Gaussian whose integral is one, and the calls that it took."""
    calls = []

    def log_likelihood(cube):
        calls.append(cube)
        if len(calls) > allowed:
            raise KeyboardInterrupt
        return float(-50 * (cube[0] - 0.5) ** 2 - 0.5 * np.log(2 * np.pi * 0.01))

    folder.mkdir(exist_ok=True)
    task = Task(log_likelihood, 1, LIVE_POINTS, None, 1, folder, Progress("test"))
    dead = in_order(choose_engine("polychord", False).sample(task, Team()))
    return summarise(dead, LIVE_POINTS, 1).log_z, len(calls)


def test_polychord_resumes_whatever_became_of_its_own_file(polychord, tmp_path, caplog):
    _, calls = sample(tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        sample(tmp_path / "stopped", 0.8 * calls)
    (tmp_path / "stopped" / "run.resume").write_bytes(b"")
    log_z, further = sample(tmp_path / "stopped")
    assert log_z == pytest.approx(0, abs=0.4) and further < 0.6 * calls
    assert "starts again" not in caplog.text


@pytest.mark.parametrize("damage", DAMAGE)
def test_polychord_starts_again_from_damaged_files(damage, polychord, tmp_path, caplog):
    first = sample(tmp_path)
    for path in filter(lambda path: path.is_file(), tmp_path.iterdir()):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert sample(tmp_path) == first
    assert "the sampler starts again" in caplog.text
