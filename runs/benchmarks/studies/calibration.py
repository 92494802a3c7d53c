"""Simulation-based calibration (Talts et al. 2018) of the hyperparameters and the gains.

Every number is drawn from its prior, data are simulated, and the default sampler fits them. If the
posterior is right, the probability that it puts below each true value is uniform.
"""

from dataclasses import replace

import numpy as np
from bayescal_ns.models.gain_priors import Smooth
from matplotlib.figure import Figure
from scipy.stats import kstest

from bayescal_ns.simulate import Noise
from studies import coverage
from studies.shared import Arrays, collect, fit_models, panels, table

SEEDS = 100
_BETA = 2.55, 0.4
_RANGES = {
    "sigma_k": (1.0, 10.0),
    "noise_scale": (0.5, 2.0),
    "amplitude_ripple": (1e-4, 1e-2),
    "phase_ripple": (1e-4, 1e-2),
}
_PRIORS = {name: {"log_uniform": limits} for name, limits in _RANGES.items()}
_MODEL = {
    "spectrum": {"type": "free_beta", "beta": {"normal": _BETA}},
    "sky_prior": {"type": "image", "sigma_k": _PRIORS["sigma_k"]},
    "noise": {"scale": _PRIORS["noise_scale"]},
    "gain_prior": {"type": "smooth"} | {k: v for k, v in _PRIORS.items() if "ripple" in k},
}
_GAINS = ("amplitude", "tilt", "amplitude_ripple", "tilt_ripple")
_NOISE_JY = 1.0


def measure(seed: int) -> Arrays:
    rng = np.random.default_rng([seed, 2])
    true = {name: np.exp(rng.uniform(*np.log(limits))) for name, limits in _RANGES.items()}
    true["beta"] = rng.normal(*_BETA)
    sky = coverage.white_sky(true["sigma_k"], true["beta"])
    noise = Noise(sigma=_NOISE_JY * true["noise_scale"])
    prior = Smooth(amplitude_ripple=true["amplitude_ripple"], phase_ripple=true["phase_ripple"])
    scenario = replace(coverage.SCENARIO, seed=seed, sky=sky, noise=noise)
    simulation, config = coverage.draw(scenario, prior)
    config["noise"]["sigma"] = _NOISE_JY
    fitted = fit_models(config, {"model": _MODEL}, {"engine": "dynesty"})
    record = fitted.models["model"]
    columns = zip(record.hyper_names, record.hypers.T, strict=True)
    found = {name: record.weights @ (values < true[name]) for name, values in columns}
    # One value of each curve, so that the ranks of different simulations are all independent.
    curves = coverage.ranks(fitted, "model", simulation.gains.full[0])
    found |= {coverage.QUANTITIES[name]: rng.choice(curves[name]) for name in _GAINS}
    return found | {"warned": record.row["check"] == "warn", "ess": record.row["ess"]}


def report(seeds: int) -> tuple[str, Figure]:
    found = collect("calibration", measure, range(1, seeds + 1))
    groups = {
        "hyperparameters": ["beta", *_RANGES],
        "gains": [coverage.QUANTITIES[name] for name in _GAINS],
    }
    figure, axes = panels(1, 2, sharey=True)
    rows, grid = [], np.linspace(0, 1, 51)
    for axis, (title, names) in zip(axes, groups.items(), strict=True):
        band = 2 * np.sqrt(grid * (1 - grid) / seeds)
        axis.fill_between(grid, -band, band, color="0.5", alpha=0.2)
        for name in names:
            rank = found[name]
            axis.plot(grid, (rank < grid[:, None]).mean(axis=1) - grid, label=name)
            inside = [f"{np.mean(np.abs(rank - 0.5) < p / 2):.0%}" for p in coverage.LEVELS]
            rows.append([name, *inside, f"{kstest(rank, 'uniform').pvalue:.2f}"])
        axis.set(title=title, xlabel="rank")
    axes[0].set_ylabel("share below − rank")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    note = f"{found['warned'].sum()} of {seeds} warned; the least ESS was {found['ess'].min():.0f}"
    return f"{table(['', 'in 68%', 'in 95%', 'p of uniform ranks'], rows)}\n\n{note}", figure
