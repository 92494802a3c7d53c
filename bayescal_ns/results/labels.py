"""The LaTeX labels of the hyperparameters, without dollar signs."""

_POWER = r"\mathrm{Jy^2/sr}"
_SYMBOLS = {
    "beta": (r"\beta", "", ""),
    "sigma_k": (r"\sigma", "", r"\mathrm{K}"),
    "spread": (r"\sigma", "index", ""),
    "fraction": ("f", "sky", ""),
    "slope": (r"\gamma", "diffuse", ""),
    "diffuse_power": ("C", "diffuse", _POWER),
    "source_power": ("C", "sources", _POWER),
    "diffuse_index_error": (r"\delta\beta", "diffuse", ""),
    "source_index_error": (r"\delta\beta", "sources", ""),
    "horizon": ("f", "horizon", ""),
    "beyond": ("f", "beyond", ""),
    "non_redundancy_fraction": ("f", "nonredundant", ""),
    "mutual_coupling_size": ("|X|", "sky", ""),
    "mutual_coupling_autos": ("|X|", "autos", ""),
    "crosstalk_smooth": ("f", "crosstalk", ""),
    "crosstalk_delayed": ("f", "delayed", ""),
    "baseline_errors_horizon": ("e", "horizon", ""),
    "baseline_errors_near": ("e", "near", ""),
    "baseline_errors_far": ("e", "far", ""),
    "baseline_errors_jitter": ("e", "jitter", ""),
    "beam_errors_size": ("f", "beam", ""),
    "sidelobes_size": ("f", "sidelobes", ""),
    "outside_sources_size": ("f", "outside", ""),
    "model_noise_fraction": ("f", "model", ""),
    "noise_scale": ("s", "noise", ""),
    "bandpass_ripple": (r"\sigma", "bandpass", ""),
    "bandpass_slope": (r"\gamma", "bandpass", ""),
    "amplitude_departure": (r"\sigma", "amplitude", ""),
    "phase_departure": (r"\sigma", "phase", r"\mathrm{rad}"),
    "scale_mhz": (r"\Delta\nu", "gains", r"\mathrm{MHz}"),
    "reflection_size": (r"\epsilon", "reflection", ""),
    "amplitude_ripple": ("r", "amplitude", ""),
    "phase_ripple": ("r", "phase", r"\mathrm{rad}"),
    "drift": ("f", "drift", ""),
    "phase_drift": ("f", r"phase\,drift", ""),
}
"""Each one's symbol, subscript and unit."""


def hyper_label(name: str) -> str:
    stem, _, index = name.rpartition("_")
    stem, index = (stem, index) if index.isdigit() else (name, "")
    if stem not in _SYMBOLS:
        return r"\mathrm{" + name.replace("_", r"\;") + "}"
    symbol, word, unit = _SYMBOLS[stem]
    subscript = ",".join(filter(None, [word and rf"\mathrm{{{word}}}", index]))
    return symbol + (subscript and f"_{{{subscript}}}") + (unit and rf"\,[{unit}]")
