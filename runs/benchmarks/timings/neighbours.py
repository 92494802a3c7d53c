"""Bayes factors between spectra, with the dense covariance and with the default neighbours."""

from typing import Any

from studies.shared import fit_models

from bayescal_ns.simulate import Diffuse, Layout, Noise, Observing, Scenario, Sky, simulate

BAND = Observing(start_mhz=130.0, channel_mhz=7.5, channels=9, integrations=1)
NSIDE = 128
SKIES = {
    "one power law": (Diffuse(rms_k=24.0, nside=NSIDE, beta=2.95),),
    "two": tuple(Diffuse(rms_k=17.0, nside=NSIDE, beta=beta) for beta in (2.95, 2.15)),
}
SEEDS = (1, 2)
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
        **{name: row["log_z"] - base["log_z"] for name, row in rows.items()},
    }


def measure() -> dict[str, Any]:
    figures = {}
    for name, missing in SKIES.items():
        for seed in SEEDS:
            sky = Sky(known=(Diffuse(rms_k=80.0, nside=NSIDE),), missing=missing)
            scenario = Scenario(
                seed=seed, array=Layout(rings=2), observing=BAND, sky=sky, noise=Noise(sigma=0.5)
            )
            config = simulate(scenario).config()
            del config["data"]["baseline_m"]  # all 30 groups
            forms = {form: over_fixed_beta(config, form) for form in ("dense", "local")}
            figures[f"{name}, seed {seed}"] = forms
            print(name, seed, forms, flush=True)
    return figures
