"""Bayes factors between spectra, with the dense covariance and with the default neighbours."""

from itertools import product
from typing import Any

from studies.shared import fit_models

from bayescal_ns.results.comparison import verdict
from bayescal_ns.results.odds import lead_error
from bayescal_ns.simulate import Diffuse, Layout, Noise, Observing, Scenario, Sky, simulate

BAND = Observing(start_mhz=130.0, channel_mhz=7.5, channels=9, integrations=1)
NSIDE = 128
SKIES = {
    "one power law": (Diffuse(rms_k=24.0, nside=NSIDE, beta=2.95),),
    "two": tuple(Diffuse(rms_k=17.0, nside=NSIDE, beta=beta) for beta in (2.95, 2.15)),
}
SEEDS = (1, 2)
NOISE_JY = (10.0, 0.5)
PRIOR = {"type": "smooth", "amplitude_ripple": 0.002, "phase_ripple": 0.01}
MODELS = {
    name: {"spectrum": name, "gain_prior": PRIOR}
    for name in ("fixed_beta", "free_beta", "double_power_law")
}


def over_fixed_beta(config: dict[str, Any], covariance: str) -> dict[str, Any]:
    config = {**config, "sky": {"covariance": covariance}}
    records = fit_models(config, MODELS, {"engine": "dynesty", "target_error": 0.2}).models
    rows = {name: record.row for name, record in records.items()}
    base = rows.pop("fixed_beta")
    return {
        "neighbours": base["neighbours"],
        "warnings": sum(row["check"] != "pass" for row in (base, *rows.values())),
        "asks_for_neighbours": verdict([base, *rows.values()]).needs_neighbours,
        **{name: row["log_z"] - base["log_z"] for name, row in rows.items()},
        "errors": {name: lead_error(base, row) for name, row in rows.items()},
    }


def one_case(sky: str, seed: int, noise_jy: float) -> dict[str, Any]:
    scenario = Scenario(
        seed=seed,
        array=Layout(rings=2),
        observing=BAND,
        sky=Sky(known=(Diffuse(rms_k=80.0, nside=NSIDE),), missing=SKIES[sky]),
        noise=Noise(sigma=noise_jy),
    )
    simulation = simulate(scenario)
    config = simulation.config()
    del config["data"]["baseline_m"]  # all 30 groups
    forms = {form: over_fixed_beta(config, form) for form in ("dense", "local")}
    return {"signal_to_noise": simulation.sky.missing.std() / noise_jy, **forms}


def measure() -> dict[str, Any]:
    cases = product(SKIES, SEEDS, NOISE_JY)
    return {"{}, seed {}, {} Jy".format(*case): one_case(*case) for case in cases}
