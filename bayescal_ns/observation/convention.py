"""Whether the model's nn holds Stokes I ("avg") or half of it ("sum")."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bayescal_ns.errors import BayesCalError

if TYPE_CHECKING:
    from pyuvdata import UVData

_HALVING_SIMULATORS = {
    "Simulated with pyuvsim version": "pyuvsim",
    "performed with hera_sim's UVSim simulator": "pyuvsim",
    "performed with hera_sim's MatVis simulator": "matvis",
    "performed with hera_sim's FFTVis simulator": "fftvis",
}
"""What each writes in the history. They put I/2 in each polarisation, and state no convention."""


def settle_convention(
    models: Sequence["UVData"], data: "UVData", configured: str | None, notes: list[str]
) -> str:
    """Take the models' own word; else the configuration's, their simulator's, or the data's."""
    stated = {str(model.pol_convention) for model in models if model.pol_convention}
    if len(stated) > 1:
        raise BayesCalError(
            '[data] model mixes pol_convention "avg" and "sum"; give files of one convention'
        )
    if stated and configured and stated != {configured}:
        raise BayesCalError(
            f'[sky] pol_convention = "{configured}" contradicts the model file, which says '
            f'"{stated.pop()}"; remove the key, or correct the file'
        )
    simulators = (_halving_simulator(model) for model in models if not model.pol_convention)
    if simulator := next(filter(None, simulators), None):
        origin = f'comes from {simulator}, which puts I/2 in each polarisation ("sum")'
        if configured == "avg":
            notes.append(f'the model {origin}, but is taken as "avg", as [sky] pol_convention says')
        elif stated == {"avg"}:
            raise BayesCalError(
                f'[data] model mixes pol_convention "avg" with a file that {origin}; '
                "give files of one convention"
            )
        elif not configured:
            notes.append(f"the model {origin}; if you rescaled it, set [sky] pol_convention")
        return configured or "sum"
    if stated or configured:
        return configured or stated.pop()
    convention = str(data.pol_convention or "avg")
    if models:
        notes.append(
            f'the model gives no pol_convention, so "{convention}" is assumed; '
            "set [sky] pol_convention to choose"
        )
    return convention


def _halving_simulator(model: "UVData") -> str | None:
    # FITS breaks a history into lines, even within a word.
    history = "".join(model.history.split())
    for words, simulator in _HALVING_SIMULATORS.items():
        if words.replace(" ", "") in history:
            return simulator
    return None
