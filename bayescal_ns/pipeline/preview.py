"""``check``: read everything, and sample nothing."""

import numpy as np

from bayescal_ns.config.load import ConfigSource, load_config
from bayescal_ns.inference.samplers.engine import source_of
from bayescal_ns.inference.samplers.polychord import choose_engine
from bayescal_ns.observation.errors import EmptySpanError
from bayescal_ns.pipeline import cost
from bayescal_ns.pipeline.inputs import Inputs, describe, working
from bayescal_ns.results.text import printable


def check(config: ConfigSource) -> str:
    """Read every input without sampling, and return what would be fitted, and at what cost."""
    inputs = Inputs(load_config(config))
    lines, seconds, memory, fitted = [], 0.0, 0.0, 0
    with working(progress=False):
        engine = choose_engine(inputs.config.sampler.engine, parallel=False)
        for span in inputs.dataset.spans:
            try:
                fit, record = inputs.prepare(span)
            except EmptySpanError as error:
                lines.append(f"{span.key}: would be skipped: {error}")
                reason = error
                continue
            lines += [describe(record), *(f"  note: {note}" for note in record.notes)]
            problems, fitted = inputs.problems(fit), fitted + 1
            reading = cost.reading_bytes(inputs.samples_read(span))
            memory = max(memory, reading, *map(cost.fitting_bytes, problems))
            # Fits are alike in size, so the first stands for all.
            for each in problems if fitted == 1 else ():
                needed = cost.fitting_seconds(each, inputs.config)
                sampled = ", ".join(hyper.name for hyper in each.competitor.hyperparameters)
                whole = each.whole_array
                size = whole.prior.modes.size if whole else np.prod(each.gains.shape)
                lines.append(
                    f"  {each.name}: {size} gain parameters; "
                    f"hyperparameters: {sampled or 'none'}; about {needed:.0f} s"
                )
                seconds += needed
    if not fitted:
        raise reason
    lines.append(
        f"{fitted} fit(s) with {source_of(engine)}: about {fitted * seconds / 60:.1f} minutes on "
        f"one core, and {memory / 1e9:.1f} GB for each rank."
    )
    return "\n".join(map(printable, lines))
