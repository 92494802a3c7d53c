"""Choose the noise estimate by trying each on a few samples."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from math import ceil
from typing import Literal

import numpy as np

from bayescal_ns.arrays import Ints
from bayescal_ns.config.sections import NoiseSettings
from bayescal_ns.errors import BayesCalError
from bayescal_ns.observation.causes import Cause, count_causes, explain_loss
from bayescal_ns.observation.exclusions import Excluded
from bayescal_ns.observation.noise import noise_variance
from bayescal_ns.observation.samples import RawSamples, read_samples
from bayescal_ns.observation.stored import StoredVisibilities
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.pipeline.init_beam import MWA, recognise
from bayescal_ns.pipeline.init_text import Choice

_MOST_SAMPLES = 500_000
"""A trial skips baselines to read no more than this, which leaves plenty for each antenna."""
_AMPLE_SHARE = 0.9
"""Autocorrelations that serve this share of the good samples are usable; real ones miss a few."""
_LEAST_SHARE = 0.5
"""An estimate that serves a smaller share would throw most of the data away."""

_Sources = Mapping[StoredVisibilities, Excluded]
_Trial = tuple[Span, Ints, RawSamples]


def choose_noise(
    sources: _Sources,
    array: Array,
    pairs: Ints,
    spans: Sequence[Span],
    polarizations: dict[str, int],
) -> Choice:
    """Take the autocorrelations where they serve, and otherwise differences."""
    trials = list(_trials(sources, array, pairs, spans, polarizations))
    is_mwa = recognise(array) is MWA
    autos = 0.0 if is_mwa else min(_share("autos", array, trial) for trial in trials)
    from_autos = Choice({"type": "autos"}, "The noise comes from the autocorrelations.")
    if autos >= _AMPLE_SHARE:
        return from_autos
    if is_mwa:
        fault = "the MWA's autocorrelations are not used"
    elif autos:
        fault = f"the autocorrelations serve only {autos:.0%} of the samples tried"
    else:
        fault = "the data lack usable autocorrelations"
    differences = min(_share("differences", array, trial) for trial in trials)
    if max(autos, differences) < _LEAST_SHARE:
        raise BayesCalError(
            f"{_label(sources)} gives no noise estimate: {fault}, and too few neighbouring "
            "samples differ; give more channels or integrations, or write a configuration with "
            '[noise] type = "constant"'
        )
    if autos > differences:
        return from_autos
    reason = f"The noise comes from differences of neighbouring samples, since {fault}."
    return Choice({"type": "differences"}, reason)


def _trials(
    sources: _Sources,
    array: Array,
    pairs: Ints,
    spans: Sequence[Span],
    polarizations: dict[str, int],
) -> Iterator[_Trial]:
    """Yield one span with good samples for each polarisation that has any."""
    lost: Counter[Cause] = Counter()
    found = False
    middle = spans[-1].window / 2
    for name, number in polarizations.items():
        own = (span for span in spans if span.polarization == name)
        # The edges of a band are the likeliest to be bad.
        for span in sorted(own, key=lambda each: abs(each.window - middle)):
            size = len(pairs) * len(span.freqs_hz) * len(span.times_jd)
            some = pairs[:: ceil(size / _MOST_SAMPLES)]
            samples = read_samples(sources, array, some, span, number)
            if (samples.cause == Cause.NONE).any():
                found = True
                yield span, some, samples
                break
            lost.update(count_causes(samples.cause))
    if not found:
        raise BayesCalError(f"{_label(sources)} has no usable sample {explain_loss(lost)}")


def _share(kind: Literal["autos", "differences"], array: Array, trial: _Trial) -> float:
    """Return the share of the good samples to which this estimate gives a variance."""
    span, pairs, samples = trial
    if kind == "autos" and samples.autos is None:
        return 0.0
    after = deepcopy(samples)
    noise_variance(NoiseSettings(kind), after, array, pairs, span, "avg", [])
    return float(np.sum(after.cause == Cause.NONE) / np.sum(samples.cause == Cause.NONE))


def _label(sources: _Sources) -> str:
    return next(iter(sources)).label if len(sources) == 1 else "[data] visibilities"
