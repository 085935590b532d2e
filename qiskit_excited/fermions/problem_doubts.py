"""Signs that a problem from another driver or a transformer is not the one that its user meant."""

from collections.abc import Iterator

import numpy as np
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.orbitals import orbital_info
from qiskit_excited.fermions.integrals import Integrals, unmatched_weight

_TRANSFORMERS = ("ActiveSpaceTransformer", "FreezeCoreTransformer")
_REMEDY = "build the problem with load_problem or MoleculeDriver, and active_space or freeze_core"

# Freezing only the atoms' cores leaves less than this of an orbital without a partner.
_UNMATCHED_WEIGHT = 1e-3
# A DFT energy differs from that of its determinant by less than this fraction, plus this many
# hartree. A lost core is most of the energy.
_DFT_FRACTION, _DFT_HARTREE = 0.02, 0.1
# Moments of the nuclei that agree to this fraction of the largest are equal by symmetry.
_EQUAL_MOMENTS = 1e-4
# A converged, symmetric SCF leaves far less anisotropy than the first. The second means that half
# a shell was left out, which is the user's choice and no fault of the orbitals.
_BROKEN_ANISOTROPY, _CUT_ANISOTROPY = 1e-3, 0.4
# In bohr squared: smaller sums of squared transition dipoles are rounding error.
_NO_DIPOLE = 1e-8


def problem_doubts(problem: ElectronicStructureProblem, integrals: Integrals) -> Iterator[str]:
    """A warning for each thing that makes the problem's exact states differ from the molecule's."""
    overlap = getattr(problem.properties.angular_momentum, "overlap", None)
    if overlap is None and not _has_one_set_of_orbitals(integrals):
        yield (
            "the orbitals are unrestricted, and the problem lacks their overlap, so S^2 and the "
            "multiplicities cannot be trusted; set properties.angular_momentum.overlap"
        )
    is_unmatched = overlap is not None and unmatched_weight(np.asarray(overlap)) > _UNMATCHED_WEIGHT
    if is_unmatched:
        yield (
            "the active up and down orbitals span different spaces, as unrestricted ones do, so "
            f"S^2 is an estimate and degenerate states may split; {_REMEDY}"
        )
    molecule, constants = problem.molecule, problem.hamiltonian.constants
    if orbital_info(problem) or molecule is None or constants.keys().isdisjoint(_TRANSFORMERS):
        return
    up, down = problem.num_particles or (0, 0)
    if "FreezeCoreTransformer" in constants and up - down >= molecule.multiplicity > 2:
        yield (
            f"FreezeCoreTransformer has left {up} up and {down} down electrons in a molecule of "
            f"multiplicity {molecule.multiplicity}, so its lowest states are missing; {_REMEDY}"
        )
    elif shift := _shift_of_reference(problem, integrals):
        yield (
            f"the transformers have moved the reference determinant's energy by {shift:.2f} "
            f"hartree, as when a core is frozen twice; {_REMEDY}"
        )
    elif not is_unmatched and _breaks_symmetry(problem, np.array(molecule.coords, dtype=float)):
        yield (
            "the active orbitals are less symmetric than the nuclei, so degenerate states will "
            f"split; {_REMEDY}"
        )


def _has_one_set_of_orbitals(integrals: Integrals) -> bool:
    """A field can act on the two spins differently, but the repulsion cannot."""
    return not integrals.two_body or Integrals((), integrals.two_body).is_restricted


def _shift_of_reference(problem: ElectronicStructureProblem, integrals: Integrals) -> float:
    """The occupied orbitals' energy less the SCF's; 0 if that is unknown or within DFT's range."""
    if problem.reference_energy is None or not integrals.two_body:
        return 0.0
    up, down = occupied = np.array([problem.orbital_occupations, problem.orbital_occupations_b])
    energy = sum(problem.hamiltonian.constants.values())
    energy += down @ np.einsum("ppqq->pq", integrals.two_body[2]) @ up
    for spin, one_body, same in zip(occupied, integrals.one_body, integrals.two_body, strict=False):
        repulsion = np.einsum("ppqq->pq", same) - np.einsum("pqqp->pq", same)
        energy += spin @ np.diag(one_body) + spin @ repulsion @ spin / 2
    shift = float(np.real(energy)) - problem.reference_energy
    is_large = abs(shift) > _DFT_FRACTION * abs(problem.reference_energy) + _DFT_HARTREE
    return shift if is_large else 0.0


def _breaks_symmetry(problem: ElectronicStructureProblem, positions: np.ndarray) -> bool:
    """Whether the orbitals' transition dipoles differ between directions that the nuclei equate."""
    if (dipole := problem.properties.electronic_dipole_moment) is None:
        return False
    axes = dipole.x_dipole, dipole.y_dipole, dipole.z_dipole
    matrices = np.array([Integrals.of(axis).one_body[0].real for axis in axes])
    traces = np.einsum("xpp->x", matrices)
    spread = np.einsum("xpq,ypq->xy", matrices, matrices)
    spread -= np.outer(traces, traces) / matrices.shape[1]  # so that the origin does not matter
    centred = positions - positions.mean(axis=0)
    moments, directions = np.linalg.eigh(centred.T @ centred)
    equal = directions[:, np.abs(moments - moments[1]) <= _EQUAL_MOMENTS * moments[2]]
    least, most = np.linalg.eigvalsh(equal.T @ spread @ equal)[[0, -1]]
    return bool(most > _NO_DIPOLE and _BROKEN_ANISOTROPY < 1 - least / most < _CUT_ANISOTROPY)
