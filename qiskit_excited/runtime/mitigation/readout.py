"""Read the readout errors off calibration circuits: for TREX, and as assignment matrices."""

import numpy as np

from qiskit_excited.core.errors import DeviceError
from qiskit_excited.core.meter import MIN_READOUT_FIDELITY
from qiskit_excited.runtime.jobs.tallies import Tally


def trex_fidelities(calibration: Tally, masks: np.ndarray) -> np.ndarray:
    """The factor by which twirled readout shrinks the Z string on each mask of wires.

    Args:
        calibration: The twirled readout of the all-zeros state, in which every Z string is 1.
        masks: The wires of each string, as bits.

    Raises:
        DeviceError: A factor is too small to divide by.
    """
    fidelities = calibration.z_expectations(masks)
    if fidelities.min() < MIN_READOUT_FIDELITY:
        raise DeviceError(
            f"Readout cannot be mitigated: its calibration, of {calibration.shots} shots, "
            f"shows a fidelity of {fidelities.min():.2f}."
        )
    return fidelities


def assignment_matrices(zeros: Tally, ones: Tally, width: int) -> np.ndarray:
    """P(read i | true j) of each wire, from the readout of the all-zeros and all-ones states."""
    masks = 1 << np.arange(width, dtype=np.int64)
    reads_one = np.array([(1 - tally.z_expectations(masks)) / 2 for tally in (zeros, ones)]).T
    return np.stack([1 - reads_one, reads_one], axis=1)


def check_invertible(matrices: np.ndarray) -> None:
    """Raise a `DeviceError` if a classical bit's assignment matrix is too close to singular."""
    fidelities = np.linalg.det(matrices)
    if fidelities.min() < MIN_READOUT_FIDELITY:
        raise DeviceError(
            f"Readout cannot be mitigated: classical bit {fidelities.argmin()} is read with a "
            f"fidelity of {fidelities.min():.2f}."
        )
