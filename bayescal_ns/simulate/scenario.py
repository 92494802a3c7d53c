"""What to simulate. docs/simulate.md explains each key."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from bayescal_ns.config.options import Count, NonNegative, Positive, build
from bayescal_ns.config.sections import BeamSettings, check_nside
from bayescal_ns.errors import BayesCalError
from bayescal_ns.textfiles import read_toml


def _check_types(table: "Layout | Noise", **owners: str) -> None:
    """Refuse a key that is set although its owner is not the table's ``type``."""
    for name, owner in owners.items():
        if getattr(table, name) is not None and table.type != owner:
            raise BayesCalError(f'{name} belongs to type = "{owner}"; set that, or remove it')


@dataclass(frozen=True)
class Layout:
    """``[array]``: the antennas and their site, which by default is HERA's.

    Parameters
    ----------
    type
        A filled hexagon, random places in a disc, or the given ``positions``.
    rings
        Of a hexagon, around its central antenna; 3 by default.
    antennas, radius_m
        Of a random array: how many (30 by default), and the disc's radius (one that holds them).
    spacing_m
        Between neighbours in a hexagon, and the least distance in a random array.
    positions
        Rows of (east, north) or (east, north, up) in metres, or a CSV file with ``east_m``,
        ``north_m`` and optionally ``up_m``.
    max_baseline_m
        Longer baselines are left out.
    latitude_deg, longitude_deg, height_m
        The site.
    """

    type: Literal["hexagon", "random", "given"] = "hexagon"
    rings: Count | None = None
    antennas: Count | None = None
    radius_m: Positive | None = None
    spacing_m: Positive = 14.6
    positions: Path | tuple[tuple[float, ...], ...] | None = None
    max_baseline_m: Positive | None = None
    latitude_deg: float = -30.7215
    longitude_deg: float = 21.4283
    height_m: float = 1051.7

    def __post_init__(self) -> None:
        _check_types(self, positions="given", rings="hexagon", antennas="random", radius_m="random")
        if self.type == "given" and self.positions is None:
            raise BayesCalError('type = "given" needs positions; add a list or a CSV file')
        if abs(self.latitude_deg) > 90:
            raise BayesCalError("latitude_deg lies beyond the pole; use -90 to 90")


@dataclass(frozen=True)
class Observing:
    """``[observing]``: the channels, integrations and polarisations.

    Parameters
    ----------
    start_mhz, channel_mhz, channels
        The centre of the first channel, the width and spacing of all, and their number.
    integrations, integration_s
        Their number, and the length of each.
    start_lst_h
        The LST of the first integration's centre.
    polarizations
        "ee", "nn" or both. The sky is unpolarised.
    """

    start_mhz: Positive = 160.0
    channel_mhz: Positive = 1.0
    channels: Count = 10
    integrations: Count = 6
    integration_s: Positive = 100.0
    start_lst_h: float = 0.0
    polarizations: tuple[Literal["ee", "nn"], ...] = ("nn",)

    def __post_init__(self) -> None:
        if sorted(self.polarizations) not in (["ee"], ["nn"], ["ee", "nn"]):
            raise BayesCalError('polarizations is not valid; list "ee", "nn" or both, once each')


@dataclass(frozen=True)
class Diffuse:
    """A Gaussian random map, with T ∝ ν^−β in each pixel and C_ℓ ∝ ℓ^−slope.

    Parameters
    ----------
    rms_k, nside
        The rms of one pixel at the reference frequency, and the grid to which it refers.
    mean_k
        A uniform temperature that is added.
    beta, beta_scatter
        The mean of β, and its normal scatter between pixels.
    slope
        Of the angular power spectrum; 0 gives independent pixels.
    draw_nside
        A finer grid to draw on.
    """

    rms_k: NonNegative = 120.0
    nside: Count = 64
    mean_k: float = 0.0
    beta: float = 2.55
    beta_scatter: NonNegative = 0.0
    slope: NonNegative = 0.0
    draw_nside: Count | None = None

    def __post_init__(self) -> None:
        check_nside("nside", self.nside)
        if self.draw_nside is not None:
            check_nside("draw_nside", self.draw_nside)
            if self.draw_nside < self.nside:
                raise BayesCalError("draw_nside is coarser than nside; raise it, or remove it")


@dataclass(frozen=True)
class Sources:
    """``[sky.sources]``: point sources with dN/dS ∝ S^−count_slope, and S ∝ ν^−alpha.

    Parameters
    ----------
    per_sr, count_slope
        The counts: N(>S) = ``per_sr`` (S/Jy)^(1 − ``count_slope``) in each steradian.
    min_jy, max_jy
        The range of fluxes at the reference frequency.
    alpha, alpha_scatter
        The mean spectral index, and its normal scatter between sources.
    flux_limit_jy
        Fainter sources are missing; by default those that hold 1 − ``completeness`` of the rms.
    flux_error
        The fractional error of catalogued fluxes.
    """

    per_sr: Positive = 2300.0
    min_jy: Positive = 1.0
    max_jy: Positive = 100.0
    count_slope: float = 2.5
    alpha: float = 0.8
    alpha_scatter: NonNegative = 0.2
    flux_limit_jy: NonNegative | None = None
    flux_error: NonNegative = 0.0

    def __post_init__(self) -> None:
        if self.min_jy >= self.max_jy:
            raise BayesCalError("min_jy is not below max_jy; lower it")
        if self.count_slope <= 1:
            raise BayesCalError("count_slope is that of dN/dS ∝ S^-slope; use more than 1")


@dataclass(frozen=True)
class Sky:
    """``[sky]``: either ``known`` and ``missing``, or ``diffuse`` and ``completeness``.

    Parameters
    ----------
    known, missing
        Diffuse components that V_sim holds, and that it lacks; by default 120 K and 12 K rms.
    diffuse
        The components of the whole diffuse sky, for ``completeness`` to split.
    completeness
        The missing part has 1 − this of the rms, and is uncorrelated with the known part.
    sources
        Point sources; none by default.
    reference_mhz
        The frequency of the temperatures and fluxes; mid-band by default.
    """

    known: tuple[Diffuse, ...] | None = None
    missing: tuple[Diffuse, ...] | None = None
    diffuse: tuple[Diffuse, ...] | None = None
    completeness: NonNegative | None = None
    sources: Sources | None = None
    reference_mhz: Positive | None = None

    def __post_init__(self) -> None:
        if self.completeness is None:
            if self.diffuse is not None:
                raise BayesCalError("diffuse needs completeness; add it, or use known and missing")
        elif self.known is not None or self.missing is not None:
            raise BayesCalError("completeness splits diffuse; remove known and missing, or it")
        elif not 0 <= self.completeness <= 1:
            raise BayesCalError("completeness is a fraction; use 0 to 1")


@dataclass(frozen=True)
class Signal:
    """``[signal]``: a 21 cm-like sky, independent from pixel to pixel and channel to channel.

    Parameters
    ----------
    rms_mk, nside
        The rms of one pixel in one channel, and the grid.
    """

    rms_mk: NonNegative = 10.0
    nside: Count = 64

    def __post_init__(self) -> None:
        check_nside("nside", self.nside)


@dataclass(frozen=True)
class Reflection:
    """A cable reflection: it multiplies an antenna's gain by 1 + r exp(2πiντ + iφ).

    Parameters
    ----------
    amplitude
        r, a voltage ratio.
    delay_ns, delay_scatter_ns
        The mean of τ, and its normal scatter between antennas.
    phase_rad
        φ; random by default.
    common
        Whether all antennas share one delay and phase.
    """

    amplitude: NonNegative = 0.01
    delay_ns: float = 200.0
    delay_scatter_ns: NonNegative = 0.0
    phase_rad: float | None = None
    common: bool = False

    def __post_init__(self) -> None:
        if self.amplitude >= 1:
            raise BayesCalError("amplitude is a voltage ratio; use less than 1")
        if self.common and self.delay_scatter_ns:
            raise BayesCalError("a common reflection has one delay; remove delay_scatter_ns")


@dataclass(frozen=True)
class Gains:
    """``[gains]``. ``amplitude_sigma`` and ``phase_limit`` are those of the ``fourier`` prior.

    Parameters
    ----------
    scale, bandpass
        |g| ∝ ``scale`` exp(c₁x + c₂x² + …), for the c of ``bandpass`` and x from −1 to 1 over the
        band.
    amplitude_scatter, delay_scatter_ns, phase_scatter_rad
        The rms between antennas of ln|g|, of the delay, and of the phase at mid-band.
    reflections
        Cable reflections, each of which multiplies the gains.
    amplitude_sigma, phase_limit
        For each Fourier order over the band, the rms of the ripple in A and the limit of that in
        the tilt (rad/m). The last value serves all higher orders.
    amplitude_drift_per_h, tilt_drift_per_h
        The drift of ln A, and of the east and north tilt in rad/m.
    """

    scale: Positive = 1.0
    bandpass: tuple[float, ...] = ()
    amplitude_scatter: NonNegative = 0.1
    delay_scatter_ns: NonNegative = 10.0
    phase_scatter_rad: NonNegative = 0.5
    reflections: tuple[Reflection, ...] = ()
    amplitude_sigma: tuple[NonNegative, ...] = (0.1, 0.001)
    phase_limit: tuple[NonNegative, ...] = (0.01, 0.001)
    amplitude_drift_per_h: float = 0.0
    tilt_drift_per_h: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        for name in ("amplitude_sigma", "phase_limit"):
            if not len(getattr(self, name)):
                raise BayesCalError(f"{name} is empty; write [0] for no ripples")


@dataclass(frozen=True)
class Noise:
    """``[noise]``. Each sigma is the rms of the complex noise on one visibility.

    Parameters
    ----------
    type
        Whether the level is ``sigma``, or follows from the radiometer equation.
    sigma
        Of constant noise; 1 by default.
    t_sys_k, area_m2, efficiency
        Of a radiometer. The area is by default the dish's, and the efficiency 1.
    scales_with_gain
        Whether the noise enters before the gain; by default only a radiometer's does.
    receiver_sigma
        More noise, after the gain.
    autos
        Whether to add autocorrelations that predict the variance.
    """

    type: Literal["constant", "radiometer"] = "constant"
    sigma: Positive | None = None
    t_sys_k: Positive | None = None
    area_m2: Positive | None = None
    efficiency: Positive | None = None
    scales_with_gain: bool | None = None
    receiver_sigma: NonNegative = 0.0
    autos: bool = True

    def __post_init__(self) -> None:
        radiometer_keys = dict.fromkeys(("t_sys_k", "area_m2", "efficiency"), "radiometer")
        _check_types(self, sigma="constant", **radiometer_keys)
        if self.type == "radiometer" and self.t_sys_k is None:
            raise BayesCalError('type = "radiometer" needs t_sys_k; add it')

    @property
    def before_gain(self) -> bool:
        """Whether the noise scales with gain; as in a run, radiometer noise does by default."""
        return self.type == "radiometer" if self.scales_with_gain is None else self.scales_with_gain


@dataclass(frozen=True)
class Scenario:
    """A simulated observation: by default, a 37-dish hexagon with a tenth of the sky missing.

    Parameters
    ----------
    seed
        Of every draw. Each ingredient has its own stream.
    array, beam, observing
        The antennas, their primary beam, and the channels and times.
    sky, signal
        The known and the missing foregrounds, and an optional 21 cm-like signal.
    gains, noise
        What the instrument does to the visibilities.
    """

    seed: Annotated[int, "non-negative"] = 1
    array: Layout = field(default_factory=Layout)
    beam: BeamSettings = field(default_factory=BeamSettings)
    observing: Observing = field(default_factory=Observing)
    sky: Sky = field(default_factory=Sky)
    signal: Signal | None = None
    gains: Gains = field(default_factory=Gains)
    noise: Noise = field(default_factory=Noise)

    def __post_init__(self) -> None:
        if self.beam.type == "mwa" or self.beam.pointing == "phase_centre":
            raise BayesCalError(
                'beam: the simulator\'s dishes point at the zenith; remove type = "mwa" or pointing'
            )

    @classmethod
    def read(cls, path: Path | str) -> "Scenario":
        """Return the scenario of a TOML file, whose paths are relative to it.

        Parameters
        ----------
        path
            The file, with the tables of docs/simulate.md.
        """
        path = Path(path)
        tables = read_toml(path)
        try:
            return build(cls, tables, "", path.absolute().parent)
        except BayesCalError as error:
            raise BayesCalError(f"{path}: {error}") from None
