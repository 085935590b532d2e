"""The orbitals of a Molden file, put in order and made restricted."""

from dataclasses import replace

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.io.geometry import Geometry, is_ghost
from qiskit_excited.io.molden import Wavefunction
from qiskit_excited.molecules.basis import describes_core
from qiskit_excited.molecules.imported.molden_conventions import in_pyscf_basis
from qiskit_excited.molecules.imported.own_orbitals import OwnOrbitals
from qiskit_excited.molecules.imported.pyscf_molecule import described_atoms
from qiskit_excited.molecules.imported.unrestricted import UNRESTRICTED_NOTE, quasi_restricted
from qiskit_excited.molecules.orbitals.active_space import count_particles
from qiskit_excited.molecules.orbitals.rebuild import molecule_of
from qiskit_excited.molecules.orbitals.scf import orthonormal_span

_ORIGIN = "the Molden file"
# Occupations are written to four or more decimals.
_DECIMALS = 4


def orbitals_in(geometry: Geometry, file: Wavefunction) -> tuple[OwnOrbitals, list[str]]:
    """The file's orbitals for a settled geometry, and what the user must be told about them."""
    basis, coefficients = in_pyscf_basis(geometry, file)
    for label, symbol in zip(basis.labels, geometry.symbols, strict=True):
        if not (is_ghost(symbol) or describes_core(symbol, basis.shells[label])):
            raise InputError(
                f"the functions of {symbol} need a core potential, which a Molden file cannot hold "
                "and this one does not mention; name the basis, such as def2-svp, and the charge"
            )
    charge, listed = geometry.charge or 0, file.orbitals
    alpha, beta = count_particles(geometry.protons, charge, geometry.spin, len(coefficients))
    info = described_atoms(geometry, basis, "the file's basis", charge, alpha - beta)
    if listed.is_beta.any():
        molecule = molecule_of(info)
        span = orthonormal_span(molecule.intor_symmetric("int1e_ovlp"))
        density = (coefficients * listed.occupations) @ coefficients.T
        restricted = quasi_restricted(molecule, density, span)
        return OwnOrbitals(info, restricted, _ORIGIN), [UNRESTRICTED_NOTE]
    own = OwnOrbitals(info, coefficients, _ORIGIN)
    notes = []
    if (count := coefficients.shape[1]) < len(coefficients):
        notes.append(
            f"the file lists {count} orbitals for {len(coefficients)} basis functions; the rest "
            "of the basis gives further empty orbitals"
        )
    occupations = listed.occupations.round(_DECIMALS)
    # Filled, partly filled and empty orbitals in that order need no sorting. Programs that use
    # symmetry list them irrep by irrep instead.
    if file.has_all_electrons and (np.diff(np.sign(occupations) + (occupations >= 2)) > 0).any():
        order = np.lexsort((listed.energies, -occupations))
        own = replace(own, coefficients=coefficients[:, order])
        notes.append("the orbitals are sorted by occupation and energy, and indices count them so")
    return own, notes
