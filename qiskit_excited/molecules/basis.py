"""Builds PySCF molecules. PySCF is given only numbers and its own basis names, never user text."""

import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from threading import Lock
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.molecules.geometry import atomic_number
from qiskit_excited.molecules.validation import quoted

# The SCF computes all two-electron integrals, whose number grows as the fourth power of this.
MAX_BASIS_FUNCTIONS = 1000
# Overlap eigenvalues below this mark linearly dependent functions in one atom's basis.
_LINEAR_DEPENDENCE = 1e-8
# The exact 1s energy is -0.5 Z^2. An all-electron basis comes near it; a valence basis does not.
_CORE_ENERGY_BOUND = -0.3

_POLARISED_POPLE = re.compile(r"(\d{3,4}\+{0,2}g)\((\d?[pdf]){1,3}(,(\d?[pdf]){1,3})?\)")
# PySCF opens a basis name as a file if there is one. It ignores dashes in names, and no file
# system allows a name this long, so the padded name can only mean the bundled basis.
_NEVER_A_FILE = "-" * 300
# These need core potentials, even for hydrogen, that PySCF stores apart from the basis.
_SEPARATE_POTENTIAL = ("ccecp", "bfd", "gth")
# Warning filters are global, so two threads that overlap could leave every warning silenced.
_WARNING_FILTERS = Lock()


def build_molecule(symbols: Sequence[str], bohr: np.ndarray, basis: str) -> Any:
    """A neutral, silent PySCF molecule, with the core potentials that belong to the basis.

    Raises:
        InputError: The basis is unknown, lacks an element, or is too large.
    """
    from pyscf import gto

    if not isinstance(basis, str):
        raise InputError(f"the basis must be a name such as 'sto-3g', not {quoted(basis)}")
    loaded = {symbol: _element_basis(basis, symbol) for symbol in dict.fromkeys(symbols)}
    molecule = gto.Mole(
        atom=list(zip(symbols, np.asarray(bohr).tolist(), strict=True)),
        unit="Bohr",
        basis={symbol: shells for symbol, (shells, _) in loaded.items()},
        ecp={symbol: potential for symbol, (_, potential) in loaded.items() if potential},
        verbose=0,
    )
    molecule.spin = None  # PySCF then takes the lowest
    molecule.build(dump_input=False, parse_arg=False)
    if molecule.nao > MAX_BASIS_FUNCTIONS:
        raise ProblemTooLargeError(
            f"{molecule.nao} basis functions exceed the limit of {MAX_BASIS_FUNCTIONS}; "
            "choose a smaller basis"
        )
    return molecule


def basis_key(basis: str) -> str:
    """One spelling for ``STO-3G``, ``sto3g`` and the like."""
    return re.sub(r"[-_\s]", "", basis.lower())


@lru_cache(maxsize=256)
def _element_basis(basis: str, symbol: str) -> tuple[list[Any], list[Any]]:
    from pyscf.gto import basis as library

    key = basis_key(basis)
    if any(family in key for family in _SEPARATE_POTENTIAL):
        raise InputError(_needs_potential(basis, symbol))
    pople = _POLARISED_POPLE.fullmatch(key)
    if (pople[1] if pople else key) not in library.ALIAS:
        raise InputError(f"unknown basis {quoted(basis)}: use a name such as sto-3g or cc-pvdz")
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice to install other packages
        try:
            shells = library.load(key + _NEVER_A_FILE, symbol)
        except (RuntimeError, OSError, KeyError):
            shells = []
        try:
            potential = library.load_ecp(key + _NEVER_A_FILE, symbol) if not pople else []
        except (RuntimeError, OSError, TypeError):
            potential = []
    if not shells:
        raise InputError(f"the basis {quoted(basis)} has no functions for {symbol}")
    if not potential and not _describes_core(symbol, shells):
        raise InputError(_needs_potential(basis, symbol))
    return shells, potential


def _describes_core(symbol: str, shells: list[Any]) -> bool:
    """Whether one electron in this basis comes near the exact 1s energy, -Z^2/2."""
    from pyscf import gto

    charge = atomic_number(symbol)
    atom = gto.Mole(atom=[(symbol, (0, 0, 0))], basis={symbol: shells}, spin=charge % 2, verbose=0)
    atom.build(dump_input=False, parse_arg=False)
    eigenvalues, vectors = np.linalg.eigh(atom.intor("int1e_ovlp"))
    kept = eigenvalues > _LINEAR_DEPENDENCE
    orthonormal = vectors[:, kept] / np.sqrt(eigenvalues[kept])
    core = orthonormal.T @ (atom.intor("int1e_kin") + atom.intor("int1e_nuc")) @ orthonormal
    return bool(np.linalg.eigvalsh(core)[0] < _CORE_ENERGY_BOUND * charge**2)


def _needs_potential(basis: str, symbol: str) -> str:
    return (
        f"the basis {quoted(basis)} needs a core potential for {symbol} that it does not include; "
        "use an all-electron basis, or one such as def2-svp"
    )
