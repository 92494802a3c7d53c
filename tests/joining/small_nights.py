"""Seven dishes, whose night is split into files."""

from functools import cache

import numpy as np
import small

from bayescal_ns.simulate import Diffuse, Gains, Noise, Observing, Sky, simulate

CHANNELS = 12
GAINS = Gains(amplitude_sigma=(0.1, 0.0), phase_limit=(0.01, 0.0), delay_scatter_ns=100.0)
SKY = Sky(known=(Diffuse(rms_k=60.0, nside=32),), missing=(Diffuse(rms_k=3.0, nside=32),))
PRIOR = {"type": "antenna", "bandpass_ripple": 1e-5, "bandpass_slope": 2.0, "scale_mhz": 30.0}
PRIOR |= {"amplitude_departure": 0.01, "phase_departure": 0.01, "reflection_size": 0.02}
RED = {"spectrum": "fixed_beta", "sky_prior": {"type": "image"}, "gain_prior": PRIOR}


@cache
def night(integrations=2, integration_s=10.0, drift=0.0, channels=CHANNELS):
    """``drift`` is the change of ln |g| in an hour, for the even antennas."""
    band = Observing(150.0, 1.0, channels, integrations, integration_s)
    plain = small.simulation(observing=band, gains=GAINS, sky=SKY, noise=Noise(sigma=1.0))
    hours = np.arange(integrations) * integration_s / 3600
    factor = np.exp(drift * hours[:, None, None] * (np.arange(7) % 2 == 0))
    return simulate(plain.scenario, sky=plain.sky, gains=plain.gains.full * factor)


def configure(simulated, models=None, mode="sky", **data):
    config = small.configure(simulated, models or {"red": RED}, sampler={"processes": 1})
    del config["sky"]["nside"]
    config["data"] |= data
    return config | {"calibration": {"mode": mode, "join": True}}


def write_files(simulated, folder, per_file=1):
    folder.mkdir(exist_ok=True)
    times = np.unique(simulated.data.time_array)
    for index, some in enumerate(np.split(times, len(times) // per_file)):
        for kind, whole in ("obs", simulated.data), ("model", simulated.model):
            whole.select(times=some, inplace=False).write_uvh5(folder / f"{kind}{index:02d}.uvh5")
    return {"visibilities": folder / "obs*.uvh5", "model": folder / "model*.uvh5"}


def log_errors(gains, simulated, time=0, node=0):
    """(frequency, antenna): the error of ln g, less the phase that is common to all."""
    ratio = (gains.gain_array[:, :, node, 0] / simulated.true_gains.gain_array[:, :, time, 0]).T
    logs = np.log(ratio * np.exp(-1j * np.angle(ratio.sum(axis=1, keepdims=True))))
    return logs - 1j * logs.imag.mean(axis=1, keepdims=True)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
