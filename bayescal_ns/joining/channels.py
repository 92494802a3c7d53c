"""Carry a piece that was fitted in bins back to the channels that were read.

It then measures each bin's mean of the joined ln g. The join thus allows for the share of a
reflection that a bin averages away, and gives gains in every channel.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from bayescal_ns.arrays import Complexes, Floats, Ints
from bayescal_ns.observation.channel_averaging import ChannelBins
from bayescal_ns.results.records import FitRecord, PieceRecord


def on_channels(fit: FitRecord, index: Ints) -> FitRecord:
    """Take these of its channels, each as often as it is listed. Rejections are left alone."""
    return replace(
        fit,
        freqs_hz=fit.freqs_hz[index],
        counts=fit.counts[index],
        model_visibilities=fit.model_visibilities[index],
        relative=fit.relative[:, index],
        relative_good=fit.relative_good[:, index],
        relative_variance=fit.relative_variance[:, :, index],
        reference_amplitude=fit.reference_amplitude[:, index],
        reference_phase=fit.reference_phase[:, index],
        signal_jy=None if fit.signal_jy is None else fit.signal_jy[index],
        omega_pp=None if fit.omega_pp is None else fit.omega_pp[index],
    )


def unbinned_fit(fit: FitRecord, channels: ChannelBins) -> FitRecord:
    model, fit = _smooth_model(fit, channels), on_channels(fit, channels.bins)
    return replace(
        fit,
        freqs_hz=channels.freqs_hz,
        model_visibilities=model,
        counts=fit.counts * channels.has_data[:, None, None],
        reference_amplitude=fit.reference_amplitude + channels.log_shapes.real.T,
        reference_phase=fit.reference_phase + channels.log_shapes.imag.T,
        channel_bins=channels.bins,
        channel_shares=channels.shares,
    )


def _smooth_model(fit: FitRecord, channels: ChannelBins) -> Complexes:
    """A step at each bin would show in the delay spectrum of the shortest baseline's model."""
    model = fit.model_visibilities[channels.bins]
    for time, values in enumerate(fit.model_visibilities[..., 0].T):
        if (known := values != 0).sum() > 1:
            spline = CubicSpline(fit.freqs_hz[known], values[known])
            model[:, time, 0] = known[channels.bins] * spline(channels.freqs_hz)
    return model


def unbinned_piece(piece: PieceRecord, reference: Floats, fit: FitRecord) -> PieceRecord:
    """``reference`` is (curve, bin), and ``fit`` is on the channels."""
    bins, shares = fit.channel_bins, fit.channel_shares
    assert bins is not None and shares is not None and piece.antenna_chi2 is not None
    has_data = np.asarray(fit.counts.any(axis=2))
    return replace(
        piece,
        theta=(piece.theta - reference)[:, bins]
        + np.vstack([fit.reference_amplitude, fit.reference_phase]),
        shapes=piece.shapes[bins] * shares[:, None],
        chi2=piece.chi2[bins] * has_data,
        antenna_chi2=piece.antenna_chi2[:, bins] * has_data.T[..., None],
    )
