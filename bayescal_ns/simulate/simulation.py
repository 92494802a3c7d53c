"""Put sky, gains and noise together."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pyuvdata import UVCal, UVData

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.errors import BayesCalError
from bayescal_ns.simulate import output
from bayescal_ns.simulate.gains import TrueGains, adopt_gains, broadcast, draw_gains
from bayescal_ns.simulate.instrument import Instrument
from bayescal_ns.simulate.noise import autocorrelations, noise_variance
from bayescal_ns.simulate.scenario import Scenario
from bayescal_ns.simulate.streams import stream
from bayescal_ns.simulate.true_sky import TrueSky, observe_sky


@dataclass(frozen=True)
class Simulation:
    """A simulated observation and its truth. The pyuvdata objects are made on first use.

    Parameters
    ----------
    scenario
        What was simulated.
    sky
        The drawn sky and its noiseless visibilities, which `simulate` can reuse.
    gains
        The true gains, whole and split into H and D.
    visibilities
        The raw cross-correlations, as (polarisation, time, frequency, baseline).
    """

    scenario: Scenario
    sky: TrueSky
    gains: TrueGains
    visibilities: Complexes

    @property
    def instrument(self) -> Instrument:
        """The antennas, baselines, channels and times."""
        return self.sky.instrument

    @cached_property
    def data(self) -> UVData:
        """The raw visibilities."""
        autos = self._autos(self.gains.full)
        return self.instrument.as_uvdata(self.visibilities, autos, in_jansky=False)

    @cached_property
    def model(self) -> UVData:
        """V_sim: the known sky, in Jy."""
        return self._in_jansky(self.sky.known)

    @cached_property
    def complete_model(self) -> UVData:
        """The known and the missing sky, in Jy, without noise or the 21 cm-like signal."""
        return self._in_jansky(self.sky.known + self.sky.missing)

    @cached_property
    def signal(self) -> UVData:
        """The 21 cm-like signal alone, in Jy; zero where the scenario has none."""
        cross = self.instrument.baselines.expand(self.sky.signal)
        return self.instrument.as_uvdata(cross, autos=None, in_jansky=True)

    @cached_property
    def true_gains(self) -> UVCal:
        """The full gains, H and D together."""
        return self.instrument.as_uvcal(self.gains.full, absolute=True)

    @cached_property
    def relative_gains(self) -> UVCal:
        """H, in the gauge that :class:`TrueGains` describes."""
        return self.instrument.as_uvcal(self.gains.relative, absolute=False)

    @property
    def known_map(self) -> Floats:
        """The known diffuse sky in kelvin at the reference frequency, in ICRS RING order."""
        return self.sky.diffuse_map(missing=False)

    @property
    def missing_map(self) -> Floats:
        """The missing diffuse sky in kelvin at the reference frequency, in ICRS RING order."""
        return self.sky.diffuse_map(missing=True)

    def redraw(self, **changes: Any) -> "Simulation":
        """Return the same sky under another ``seed``, or other ``gains`` or ``noise`` settings.

        Parameters
        ----------
        **changes
            New values for those fields of the `Scenario`.
        """
        return simulate(replace(self.scenario, **changes), sky=self.sky)

    def config(self, give_relative: bool = True) -> dict[str, Any]:
        """Return a configuration that holds the in-memory objects. See :meth:`write`.

        Parameters
        ----------
        give_relative
            Whether it takes the true H, rather than solving for it.
        """
        relative = self.relative_gains if give_relative else None
        return output.configuration(self.scenario, self.sky, self.data, self.model, relative)

    def write(self, folder: Path | str, give_relative: bool = True) -> Path:
        """Write the files and the truth, and return the path of a configuration that fits them.

        Parameters
        ----------
        folder
            Where to write. It is made if need be, and nothing in it is overwritten.
        give_relative
            Whether that configuration takes the true H, rather than solving for it.
        """
        writers = {
            "obs.uvh5": self.data.write_uvh5,
            "model.uvh5": self.model.write_uvh5,
            "relative.calh5": self.relative_gains.write_calh5,
            "truth/gains.calh5": self.true_gains.write_calh5,
            "truth/complete_model.uvh5": self.complete_model.write_uvh5,
        }
        if self.scenario.signal is not None:
            writers["truth/signal.uvh5"] = self.signal.write_uvh5
        writers |= output.description_writers(self.scenario, self.sky, give_relative)
        output.write(writers, Path(folder))
        return Path(folder) / "run.toml"

    def _autos(self, gains: Complexes) -> Floats | None:
        noise = self.scenario.noise
        return autocorrelations(noise, self.instrument, gains) if noise.autos else None

    def _in_jansky(self, by_group: Complexes) -> UVData:
        autos = self._autos(np.ones(self.gains.full.shape))
        cross = self.instrument.baselines.expand(by_group)
        return self.instrument.as_uvdata(cross, autos, in_jansky=True)


def simulate(
    scenario: Scenario | None = None,
    *,
    sky: TrueSky | None = None,
    gains: Complexes | None = None,
    extra: Complexes | None = None,
) -> Simulation:
    """Simulate an observation.

    Parameters
    ----------
    scenario
        What to simulate.
    sky
        The ``sky`` of an earlier simulation, to reuse along with its antenna positions.
    gains
        True gains (polarisation, time, frequency, antenna), in place of ``scenario.gains``.
    extra
        Visibilities in Jy (polarisation, time, frequency, baseline), added before the gains and
        left out of every model. ``Simulation.instrument.baselines.pairs`` gives their order.
    """
    scenario = scenario or Scenario()
    if sky is None:
        sky = observe_sky(scenario)
    for name in ("array", "beam", "observing", "sky", "signal"):
        now, before = getattr(scenario, name), getattr(sky.scenario, name)
        if now is not before and now != before:
            raise BayesCalError(f"{name}: differs from that of the reused sky; simulate it afresh")
    instrument = sky.instrument
    if gains is None:
        truth = draw_gains(scenario.gains, instrument, scenario.seed)
    else:
        truth = adopt_gains(gains, instrument)

    raw = instrument.baselines.expand(sky.known + sky.missing + sky.signal)
    if extra is not None:
        raw += broadcast("extra", extra, raw.shape, "baseline")
    p, q = instrument.baselines.pairs.T
    for index, span in enumerate(instrument.spans):
        random = stream(scenario.seed, "noise", span.polarization)
        for values, gain in zip(raw[index], truth.full[index], strict=True):
            product = gain[:, p] * gain[:, q].conj()
            unit_noise = random.standard_normal((*values.shape, 2)).view(complex)[..., 0]
            values *= product
            values += unit_noise * np.sqrt(noise_variance(scenario.noise, instrument, product) / 2)
    return Simulation(scenario, sky, truth, raw)
