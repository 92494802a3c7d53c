"""Do the error bars cover the true gains, over draws from the prior?"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from bayescal_ns.models.gain_priors import Smooth
from scipy.special import ndtr

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.plugins import Curves
from bayescal_ns.simulate import (
    Diffuse,
    Layout,
    Noise,
    Observing,
    Scenario,
    Simulation,
    Sky,
    simulate,
)
from bayescal_ns.simulate.true_sky import observe_sky
from studies.methods import realistic_sky
from studies.shared import (
    Arrays,
    Fitted,
    collect,
    fit_models,
    table,
)

SEEDS = 100
LEVELS = (0.68, 0.95)
CONDITIONS = {"given": "H given", "solved": "H solved", "mismatched": "mismatched sky, H given"}
QUANTITIES = {
    "amplitude": "ln A",
    "tilt": "tip-tilt",
    "amplitude_ripple": "ripple of ln A",
    "tilt_ripple": "ripple of tip-tilt",
    "antenna_amplitude": "antenna amplitude",
    "antenna_phase": "antenna phase",
}

SCENARIO = Scenario(
    array=Layout(rings=2),
    observing=Observing(channels=8, integrations=2, integration_s=300),
    noise=Noise("radiometer", t_sys_k=400),
)
GAIN_PRIOR = Smooth(amplitude_ripple=1e-3, phase_ripple=1e-3)
_BETA, _SIGMA_K = (2.55, 0.4), (1.0, 10.0)
_MODEL = {
    "spectrum": {"type": "free_beta", "beta": {"normal": _BETA}},
    "sky_prior": {"type": "image", "sigma_k": {"log_uniform": _SIGMA_K}},
    "gain_prior": GAIN_PRIOR,
}


def white_sky(sigma_k: float, beta: float, nside: int = 64) -> Sky:
    known = Diffuse(rms_k=30 * nside / 64, nside=nside)
    return Sky(known=(known,), missing=(Diffuse(sigma_k, nside, beta=beta),))


def draw(scenario: Scenario, prior: Smooth = GAIN_PRIOR) -> tuple[Simulation, dict[str, Any]]:
    """Simulate with D drawn from the gain prior, and return a configuration that gives H."""
    sky, rng = observe_sky(scenario), np.random.default_rng([scenario.seed, 1])
    instrument = sky.instrument
    relative = simulate(scenario, sky=sky).gains.relative
    freqs, zero = instrument.freqs_hz, np.zeros((1, len(instrument.freqs_hz)))
    amplitude = prior.amplitude(Curves(freqs, zero, 1.0)).basis @ rng.normal(size=len(freqs))
    tilts = prior.phase(Curves(freqs, zero, 1 / scenario.array.spacing_m)).basis
    phase = tilts @ rng.normal(size=(len(freqs), 2)) @ instrument.array.positions[:, :2].T
    gains = relative * np.exp(amplitude[:, None] / 2 + 1j * phase)
    simulation = simulate(scenario, sky=sky, gains=gains)
    config = simulation.config()
    config["calibration"]["relative_gains"] = instrument.as_uvcal(relative, absolute=False)
    return simulation, config


def ranks(fitted: Fitted, model: str, truth: Complexes) -> Arrays:
    """Return the posterior probability below each true value. Honest ones are uniform."""
    fit, record = fitted.fit, fitted.models[model]
    gains, variance = record.gain_moments(fit)
    ratio = truth / gains
    # The phase that all antennas share is not measured.
    error = np.log(ratio * np.exp(-1j * np.angle(ratio.sum(axis=-1, keepdims=True))))
    error.imag -= error.imag.mean(axis=-1, keepdims=True)

    curves = record.theta[:, :, 0]
    offsets = curves - np.tensordot(record.weights, curves, axes=1)
    in_time = error.mean(axis=0).T
    true_amplitude = np.linalg.pinv(fit.amplitude_basis) @ in_time.real
    true_offsets = np.vstack([true_amplitude, np.linalg.pinv(fit.phase_basis) @ in_time.imag])

    def below(draws: Floats, value: Floats) -> Floats:
        return np.tensordot(record.weights, draws < value, axes=1)

    # The missing sky decides the error of a curve, but the noise decides that of its ripple.
    whole = below(offsets, true_offsets)
    ripple = below(np.diff(offsets, 3), np.diff(true_offsets, 3))
    antennas = ndtr(np.array([error.real, error.imag]) / np.sqrt(variance))
    # The central antenna defines the zero of phase, so a tip-tilt leaves it no error to cover.
    off_centre = np.linalg.norm(fit.phase_basis, axis=1) > 1e-3
    found = whole[0], whole[1:], ripple[0], ripple[1:], antennas[0], antennas[1][..., off_centre]
    return dict(zip(QUANTITIES, (each.ravel() for each in found), strict=True))


def measure(seed: int, condition: str) -> Arrays:
    rng = np.random.default_rng([seed, 0])
    sigma_k, beta = np.exp(rng.uniform(*np.log(_SIGMA_K))), rng.normal(*_BETA)
    sky, model = white_sky(sigma_k, beta), dict(_MODEL)
    if condition == "mismatched":
        sky, model["sky_prior"] = realistic_sky(0.9), "image"
    simulation, config = draw(replace(SCENARIO, seed=seed, sky=sky))
    if condition == "solved":
        del config["calibration"]["relative_gains"]
    fitted = fit_models(config, {"bayescal": model})
    row = fitted.models["bayescal"].row
    health = {"warned": row["check"] == "warn", "reduced_chi2": row["reduced_chi2"]}
    return {**ranks(fitted, "bayescal", simulation.gains.full[0]), **health}


def covered(rank: Floats, level: float) -> Floats:
    """Return the share of each draw's values that lie within the central interval."""
    return (np.abs(rank - 0.5) < level / 2).mean(axis=1)


def _entry(rank: Floats, level: float) -> str:
    shares = 100 * covered(rank, level)
    return f"{shares.mean():.1f} ± {shares.std() / np.sqrt(len(shares)):.1f}"


def report(seeds: int) -> tuple[str, None]:
    columns, notes = [], []
    for condition, title in CONDITIONS.items():
        one_seed = partial(measure, condition=condition)
        draws = 2 * seeds if condition == "given" else seeds
        found = collect(f"coverage/{condition}", one_seed, range(1, draws + 1))
        columns += [[_entry(found[name], level) for name in QUANTITIES] for level in LEVELS]
        chi2 = found["reduced_chi2"].mean()
        notes.append(f"{title}: {found['warned'].sum()} warnings, mean χ²/dof {chi2:.3f}")
    header = ["", *(f"{title}, {level:.0%}" for title in CONDITIONS.values() for level in LEVELS)]
    rows = zip(QUANTITIES.values(), *columns, strict=True)
    return "\n".join([table(header, rows), "", *notes]), None
