"""Shots of an LUCJ circuit without noise: exact where that is affordable."""

import numpy as np

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.meter import check_shots
from qiskit_excited.sampling.exact import MAX_WORK, exact_shots
from qiskit_excited.sampling.lucj import Lucj
from qiskit_excited.sampling.trajectories import PauliErrors, check_width, trajectory_shots

_APPROXIMATE = Code(
    "approximate-sampling",
    "A circuit of {electrons} electrons in {orbitals} orbitals, with {gates} gates between the "
    "spins, is too large to sample exactly. Its shots come from an approximate model, which keeps "
    "the numbers of electrons but only part of their correlation.",
)


def noiseless_shots(
    lucj: Lucj,
    shots: int,
    rng: np.random.Generator,
    *,
    max_work: float = MAX_WORK,
    warn: bool = True,
) -> np.ndarray:
    """Shots in random order, as uint64 in which bit i is qubit i.

    If the exact state takes too much memory, or more than ``max_work``, they come from the
    Gaussian model, with a warning unless ``warn`` is false.

    Raises:
        ProblemTooLargeError: The circuit has more than 64 qubits, or too many shots.
    """
    check_width(lucj)
    check_shots(shots)
    if shots and (outcomes := exact_shots(lucj, shots, rng, max_work)) is not None:
        return outcomes
    if shots and warn:
        electrons, gates = sum(lucj.num_electrons), sum(map(lucj.couples_spins, lucj.gates))
        report(_APPROXIMATE(electrons=electrons, orbitals=lucj.num_orbitals, gates=gates))
    return trajectory_shots(lucj, PauliErrors.none(shots), rng)
