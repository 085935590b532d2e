"""From what a problem records of its orbitals back to a PySCF molecule."""

from typing import Any

import numpy as np

from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.basis import build_molecule, explicit_molecule


def molecule_of(info: OrbitalInfo) -> Any:
    """A silent PySCF molecule, without symmetry, whose basis the coefficients refer to."""
    symbols, positions = zip(*info.atoms, strict=True)
    if info.explicit_basis is not None:
        molecule = explicit_molecule(info.explicit_basis, np.array(positions))
    else:
        molecule = build_molecule(symbols, np.array(positions), info.basis or "")
    molecule.charge, molecule.spin = info.source["charge"], info.source["spin"]
    return molecule
