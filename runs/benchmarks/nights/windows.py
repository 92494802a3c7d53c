"""Three joined windows, beside one fit of the same channels and three separate fits."""

from arrays.cases import CASES, DATA, MODEL, TRUE_GAINS
from arrays.gain_files import read_gains
from arrays.scores import coverage, log_errors, product_errors, ripple, rms

from nights.files import OUTPUT
from nights.jobs import configure, gains_at, run

MODELS = ("standard", "fixed_beta", "free_beta", "double_power_law")
WINDOW_CHANNELS = 21


def main() -> None:
    from whole_array import ensure_observation

    setup, folder = CASES["skies"][0], OUTPUT / "windows"
    ensure_observation(setup)
    data, truth = setup.folder / DATA, read_gains(setup.folder / TRUE_GAINS)[0]
    one = configure([str(data), "--model", str(setup.folder / MODEL)], folder, MODELS)
    apart = one | {"data": one["data"] | {"window_channels": WINDOW_CHANNELS}}
    joined = apart | {"calibration": one["calibration"] | {"join": True}}
    for name, config in ("one", one), ("joined", joined), ("apart", apart):
        finished, cost = run(config, folder, name)
        gains, stated = gains_at(finished, "double_power_law", [data])
        errors, log_z = product_errors(gains / truth), finished.totals.log_z
        leads = ", ".join(f"{model} {log_z[model] - log_z['fixed_beta']:.1f}" for model in MODELS)
        ratio = coverage(log_errors(gains / truth), stated)["actual_over_stated"]
        print(
            f"{name}: error {rms(errors):.4f}, ripple {ripple(errors):.1e}, actual / stated "
            f"{ratio:.2f}, {cost['cpu_s']:.0f} s; ln B over fixed_beta: {leads}",
            flush=True,
        )
