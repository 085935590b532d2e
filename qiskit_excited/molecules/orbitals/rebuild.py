"""From what a problem records of its orbitals back to a PySCF molecule."""

from typing import Any

import numpy as np

from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.molecules.basis import build_molecule


def molecule_of(info: OrbitalInfo) -> Any:
    """A silent PySCF molecule, without symmetry, whose basis the coefficients refer to."""
    symbols, positions = zip(*info.atoms, strict=True)
    molecule = build_molecule(symbols, np.array(positions), info.basis or "")
    molecule.charge, molecule.spin = info.source["charge"], info.source["spin"]
    return molecule
