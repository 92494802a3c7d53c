"""The simulated telescope, and its arrays as pyuvdata objects."""

from dataclasses import dataclass

import numpy as np
from astropy.coordinates import EarthLocation
from pyuvdata import Telescope, UVCal, UVData
from pyuvdata.utils import ECEF_from_ENU, get_lst_for_time

from bayescal_ns.arrays import Complexes, Floats
from bayescal_ns.observation.types import Array, Span
from bayescal_ns.offline import offline
from bayescal_ns.simulate.layout import SimulatedBaselines, antenna_positions, find_baselines
from bayescal_ns.simulate.scenario import Observing, Scenario
from bayescal_ns.units import SECONDS_PER_DAY

_DEFAULT_DIAMETER_M = 14.0
_FIRST_JD = 2459122.0
"""A day in 2020, which every copy of astropy has Earth-orientation data for."""
_RADIANS_PER_DAY = 2 * np.pi * 1.00273781191135448
"""The rate of the IAU's Earth rotation angle."""
_HISTORY = "Simulated by bayescal-ns. "


@dataclass(frozen=True)
class Instrument:
    """The antennas, baselines, channels and times of a simulation."""

    array: Array
    baselines: SimulatedBaselines
    spans: tuple[Span, ...]  # one per polarisation
    observing: Observing

    @property
    def freqs_hz(self) -> Floats:
        return self.spans[0].freqs_hz

    @property
    def times_jd(self) -> Floats:
        return self.spans[0].times_jd

    def shape(self, last: int) -> tuple[int, int, int, int]:
        """Return (polarisation, time, frequency, ``last``), the order of every simulated array."""
        return len(self.spans), len(self.times_jd), len(self.freqs_hz), last

    def as_uvdata(self, cross: Complexes, autos: Floats | None, in_jansky: bool) -> UVData:
        """Return cross-correlations (..., baseline) and autocorrelations (..., antenna)."""
        pairs = self.baselines.pairs
        if autos is not None:
            pairs = np.vstack([pairs, np.column_stack([self.array.numbers] * 2)])
        order = np.lexsort(pairs.T[::-1])
        n_pol, n_time, n_freq, _ = cross.shape
        data = np.empty((n_time, len(pairs), n_freq, n_pol), complex)
        for time in range(n_time):
            values = cross[:, time]
            if autos is not None:
                values = np.concatenate([values, autos[:, time]], axis=-1)
            data[time] = values.T[order]
        with offline():
            return UVData.new(
                freq_array=self.freqs_hz.copy(),
                polarization_array=self._polarization_numbers(),
                times=self.times_jd.copy(),
                telescope=self._telescope(),
                antpairs=pairs[order],
                do_blt_outer=True,
                time_axis_faster_than_bls=False,
                integration_time=float(self.observing.integration_s),
                channel_width=1e6 * self.observing.channel_mhz,
                update_telescope_from_known=False,
                data_array=data.reshape(-1, n_freq, n_pol),
                nsample_array=np.ones((n_time * len(pairs), n_freq, n_pol), np.float32),
                vis_units="Jy" if in_jansky else "uncalib",
                pol_convention="avg" if in_jansky else None,
                history=_HISTORY,
            )

    def as_uvcal(self, gains: Complexes, absolute: bool) -> UVCal:
        """Return gains (..., antenna), which calibration divides out."""
        scale = {"gain_scale": "Jy", "pol_convention": "avg"} if absolute else {}
        with offline():
            return UVCal.new(
                cal_style="redundant",
                gain_convention="divide",
                jones_array=self._polarization_numbers(),
                telescope=self._telescope(),
                time_array=self.times_jd.copy(),
                freq_array=self.freqs_hz.copy(),
                integration_time=float(self.observing.integration_s),
                channel_width=1e6 * self.observing.channel_mhz,
                update_telescope_from_known=False,
                data={"gain_array": gains.T.copy()},
                history=_HISTORY,
                **scale,
            )

    def _polarization_numbers(self) -> Floats:
        return np.array([{"ee": -5, "nn": -6}[span.polarization] for span in self.spans])

    def _telescope(self) -> Telescope:
        array = self.array
        site = _site(array)
        centre = np.array([axis.to_value("m") for axis in site.geocentric])
        return Telescope.new(
            name=array.name,
            instrument=array.name,
            location=site,
            antenna_positions=ECEF_from_ENU(array.positions, center_loc=site) - centre,
            antenna_names=list(array.names),
            antenna_numbers=array.numbers.copy(),
            antenna_diameters=np.full(len(array.numbers), array.diameter_m, float),
            x_orientation="east",
            feeds=["x", "y"],
            mount_type="fixed",
            update_from_known=False,
        )


@offline()
def make_instrument(scenario: Scenario) -> Instrument:
    """Return the scenario's telescope and what it samples."""
    layout, observing = scenario.array, scenario.observing
    positions = antenna_positions(layout, scenario.seed)
    baselines = find_baselines(positions, layout.max_baseline_m)
    numbers = np.arange(len(positions))
    array = Array(
        name="simulated",
        numbers=numbers,
        names=tuple(f"ant{number}" for number in numbers),
        positions=positions,
        latitude=np.radians(layout.latitude_deg),
        longitude=np.radians(layout.longitude_deg),
        height_m=layout.height_m,
        diameter_m=scenario.beam.diameter_m or _DEFAULT_DIAMETER_M,
    )
    channels = np.arange(observing.channels)
    freqs_hz = 1e6 * observing.start_mhz + 1e6 * observing.channel_mhz * channels
    first_lst = get_lst_for_time(np.array([_FIRST_JD]), telescope_loc=_site(array))[0]
    turn = observing.start_lst_h * np.pi / 12 - first_lst
    start_jd = _FIRST_JD + turn % (2 * np.pi) / _RADIANS_PER_DAY
    seconds = np.arange(observing.integrations) * observing.integration_s
    times_jd = start_jd + seconds / SECONDS_PER_DAY
    lsts = get_lst_for_time(times_jd, telescope_loc=_site(array))
    spans = tuple(
        Span(name, window=0, interval=0, freqs_hz=freqs_hz, times_jd=times_jd, lsts=lsts)
        for name in observing.polarizations
    )
    return Instrument(array, baselines, spans, observing)


def _site(array: Array) -> EarthLocation:
    longitude, latitude = np.degrees([array.longitude, array.latitude])
    return EarthLocation.from_geodetic(longitude, latitude, array.height_m)
