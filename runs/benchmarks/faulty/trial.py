"""Take one scene through `init`, `run --quick` and `apply`, and judge what comes out."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyuvdata import UVCal, UVData

import bayescal_ns
from bayescal_ns.observation.axes import locate
from bayescal_ns.observation.messages import quiet
from bayescal_ns.pipeline.init import init
from bayescal_ns.results.apply import apply
from bayescal_ns.results.finished import Finished
from faulty.clean import N_REALISTIC, Scene, bright, realistic
from faulty.kinds import KINDS, Injected

LIMIT = 3.0
"""In stated errors."""


@dataclass(frozen=True)
class Outcome:
    said: str  # the misfit or the refusal
    worst: float = np.inf  # the rms of error over stated error, on the worst antenna's baselines
    beyond: float = 0.0  # the share of the unflagged samples that lie beyond the limit
    kept: float = 0.0  # the share of the samples that are unflagged
    scale: float = 1.0  # the one flux scale that is taken out first
    flags: tuple[str, ...] = ()  # the run's notes on what it flagged

    def verdict(self, cause: str) -> str:
        if self.worst <= LIMIT:
            return "right"
        if self.said and re.search(cause, self.said):
            return "named"
        return "WRONG CAUSE" if self.said else "SILENT"


def draw(seed: int) -> tuple[Scene, str, Injected]:
    """Return a scene with a fault in it, and the name of its kind."""
    scene = bright(seed // 2) if seed % 2 else realistic(seed // 2 % N_REALISTIC)
    kind = KINDS[seed // 2 % len(KINDS)]
    return scene, kind.__name__, kind(scene, np.random.default_rng(seed))


def calibrate(scene: Scene, folder: Path) -> Outcome:
    data, model, config = (folder / name for name in ("obs.uvh5", "model.uvh5", "run.toml"))
    with quiet():
        scene.data.write_uvh5(data, run_check=False, check_autos=False)
        scene.model.write_uvh5(model)
        try:
            init([data], [model], output=config)
            config.write_text(config.read_text() + "\n[sampler]\nprocesses = 1\n")
            options = {"models": "fixed_beta", "quick": True, "progress": False, "report": False}
            run = bayescal_ns.run(config, folder / "run", **options)
        except bayescal_ns.BayesCalError as error:
            return Outcome(str(error))
        (output,) = apply(Finished(run.folder), [], folder / "calibrated.uvh5")
        calibrated = UVData.from_file(output, run_check=False)
        gains = UVCal.from_file(run.write_gains(folder / "gains.calh5", for_data=data))
    used = ~calibrated.flag_array[..., 0] & scene.is_cross
    with np.errstate(all="ignore"):
        left = calibrated.data_array[..., 0] / scene.values * scene.truth
    scale = 1.0 if scene.has_true_scale else float(np.median(np.abs(left[used])))
    error = np.abs(left / scale - 1)
    times = locate(scene.data.time_array, gains.time_array)
    stated = np.hypot(*(gains.quality_array[ends, :, times, 0] for ends in scene.ends))
    ratio = np.where(used, error / np.where(used, stated, 1), 0)
    squares, counts = (
        np.bincount(scene.ends.ravel(), np.tile(each.sum(axis=1), 2)) for each in (ratio**2, used)
    )
    notes = Finished(run.folder).records(None, None)[0].notes
    return Outcome(
        said=run.table["misfit"].iloc[0],
        worst=float(np.sqrt(np.max(squares / np.maximum(counts, 1)))),
        beyond=float(np.mean(ratio[used] > LIMIT)),
        kept=float(used.sum() / (scene.is_cross.sum() * used.shape[1])),
        scale=scale,
        flags=tuple(note for note in notes if note.startswith("flagged")),
    )
