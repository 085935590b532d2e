"""Builds PySCF molecules. PySCF is given only numbers and its own basis names, never user text."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import lru_cache
from threading import Lock
from typing import Any

import numpy as np

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.orbitals import ExplicitBasis
from qiskit_excited.io.geometry import GHOST, as_element, atomic_number, is_ghost
from qiskit_excited.io.validation import quoted

# A name, or one for each element.
Basis = str | Mapping[str, str]

# The SCF computes all two-electron integrals, whose number grows as the fourth power of this.
MAX_BASIS_FUNCTIONS = 1000
# Overlap eigenvalues below this mark linearly dependent functions in one atom's basis.
_LINEAR_DEPENDENCE = 1e-8
# The exact 1s energy is -0.5 Z^2. An all-electron basis comes near it; a valence basis does not.
_CORE_ENERGY_BOUND = -0.3

# The key of the basis for every element that has none of its own.
_DEFAULT = "default"
# Entries end at a semicolon, at a comma outside brackets, and before the next element.
_ENTRY_END = re.compile(r";|,(?![^()]*\))|\s(?=[\w*-]+\s*[=:])")
_MAX_COMPARED_LETTERS = 40
_POLARISED_POPLE = re.compile(r"(\d{3,4}\+{0,2}g)\((\d?[pdf]){1,3}(,(\d?[pdf]){1,3})?\)")
# PySCF opens a basis name as a file if there is one. It ignores dashes in names, and no file
# system allows a name this long, so the padded name can only mean the bundled basis.
_NEVER_A_FILE = "-" * 300
# These need core potentials, even for hydrogen, that PySCF stores apart from the basis.
_SEPARATE_POTENTIAL = ("ccecp", "bfd", "gth")
# From these atomic numbers on, MINAO lacks so many core electrons. PySCF must know that to number
# the shells.
_MINAO_CORES = ((39, 28), (72, 60))
# Warning filters are global, so two threads that overlap could leave every warning silenced.
_WARNING_FILTERS = Lock()


def build_molecule(symbols: Sequence[str], bohr: np.ndarray, basis: Basis) -> Any:
    """A neutral, silent PySCF molecule, with the core potentials that belong to the basis.

    Raises:
        InputError: The basis is unknown, lacks an element, or is too large.
    """
    names = _names_by_element(basis)
    loaded = {
        symbol: _element_basis(_name_for(symbol, names), symbol)
        for symbol in dict.fromkeys(symbols)
    }
    shells = {symbol: shells for symbol, (shells, _) in loaded.items()}
    potentials = {symbol: potential for symbol, (_, potential) in loaded.items() if potential}
    own = {symbol: _name_for(symbol, names) for symbol in loaded}
    return explicit_molecule(ExplicitBasis(tuple(symbols), shells, potentials, False, own), bohr)


def explicit_molecule(basis: ExplicitBasis, bohr: np.ndarray) -> Any:
    """A neutral, silent PySCF molecule in a basis that is given by its numbers.

    Raises:
        ProblemTooLargeError: The basis is too large.
    """
    from pyscf import gto

    molecule = gto.Mole(
        atom=list(zip(basis.labels, np.asarray(bohr).tolist(), strict=True)),
        unit="Bohr",
        basis=dict(basis.shells),
        ecp=dict(basis.potentials),
        cart=basis.is_cartesian,
        verbose=0,
    )
    molecule.spin = None  # PySCF then takes the lowest
    molecule._basis_names = basis.names
    molecule.build(dump_input=False, parse_arg=False)
    if molecule.nao > MAX_BASIS_FUNCTIONS:
        raise ProblemTooLargeError(
            f"{molecule.nao} basis functions exceed the limit of {MAX_BASIS_FUNCTIONS}; "
            "choose a smaller basis"
        )
    return molecule


def in_minimal_basis(molecule: Any) -> tuple[Any, list[int]]:
    """The real atoms, with their own occupied orbitals as the basis, and the index of each."""
    atoms = np.flatnonzero(molecule.atom_charges()).tolist()
    symbols = tuple(map(molecule.atom_pure_symbol, atoms))
    loaded = {symbol: _atomic_orbitals(symbol) for symbol in symbols}
    shells = {symbol: shells for symbol, (shells, _) in loaded.items()}
    cores = {symbol: [core, []] for symbol, (_, core) in loaded.items() if core}
    basis = ExplicitBasis(symbols, shells, cores, False)
    return explicit_molecule(basis, molecule.atom_coords()[atoms]), atoms


@lru_cache(maxsize=128)
def _atomic_orbitals(symbol: str) -> tuple[list[Any], int]:
    """An element's occupied shells, and how many core electrons they leave out.

    They are MINAO's. That lacks potassium, the f block and some more, which get ANO-RCC's.
    """
    from pyscf.data.elements import CONFIGURATION
    from pyscf.gto import basis as library

    number = atomic_number(symbol)
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice to install other packages
        with suppress(RuntimeError):
            core = max((core for first, core in _MINAO_CORES if number >= first), default=0)
            return library.load("minao" + _NEVER_A_FILE, symbol), core
        with suppress(RuntimeError):
            counts = [
                -(-n // (4 * momentum + 2)) for momentum, n in enumerate(CONFIGURATION[number])
            ]
            shells = zip(library.load("ano" + _NEVER_A_FILE, symbol), counts, strict=False)
            return [[shell[0], *(row[: n + 1] for row in shell[1:])] for shell, n in shells if n], 0
    raise InputError(
        f"PySCF has no atomic orbitals of {symbol} for labels to name; give active_orbitals as "
        "indices or as counts for each irrep"
    )


def fitting_basis(molecule: Any) -> dict[str, Any]:
    """For density fitting, the basis that goes with each element's, or an even-tempered one."""
    from pyscf.df import addons
    from pyscf.gto import basis as library

    fitting = addons.aug_etb(molecule)
    for centre, name in getattr(molecule, "_basis_names", {}).items():
        if companions := addons.DEFAULT_AUXBASIS.get(basis_key(name)):
            with _WARNING_FILTERS, warnings.catch_warnings(), suppress(RuntimeError):
                warnings.simplefilter("ignore")  # advice to install other packages
                symbol = centre.removeprefix(GHOST)
                fitting[centre] = library.load(companions[0] + _NEVER_A_FILE, symbol)
    return fitting


def basis_key(basis: str) -> str:
    """One spelling for ``STO-3G``, ``sto3g`` and the like."""
    return re.sub(r"[-_\s]", "", basis.lower())


def basis_text(basis: Basis) -> str:
    """The basis as the one string that is stored and shown, and that reads back the same.

    >>> basis_text({"o": "6-31g(d,p)", "default": "sto-3g"}), basis_text("O:cc-pvdz H:sto-3g")
    ('sto-3g, O=6-31g(d,p)', 'H=sto-3g, O=cc-pvdz')
    """
    names = _names_by_element(basis)
    default = [names.pop(_DEFAULT)] if _DEFAULT in names else []
    return ", ".join(default + [f"{key}={names[key]}" for key in sorted(names)])


def _names_by_element(basis: object) -> dict[str, str]:
    entries: list[tuple[object, object]]
    if isinstance(basis, Mapping) and basis:
        entries = list(basis.items())
    elif not isinstance(basis, str):
        raise InputError(
            "the basis must be a name such as 'sto-3g', or one for each element, "
            f"not {quoted(basis)}"
        )
    elif not re.search("[=:]", basis):
        return {_DEFAULT: basis}
    else:
        unquoted = " ".join(re.sub(r"""[{}"']""", "", basis).split())
        parts = (re.split("[=:]", e, maxsplit=1) for e in _ENTRY_END.split(unquoted) if e.strip())
        entries = [(part[0] if len(part) == 2 else _DEFAULT, part[-1]) for part in parts]
    names: dict[str, str] = {}
    for key, name in entries:
        symbol = _element_key(key)
        if not isinstance(name, str) or not name.strip() or re.search("[=:;]", name):
            raise InputError(
                f"the basis for {symbol} must be a name such as 'sto-3g', not {quoted(name)}"
            )
        if basis_key(names.setdefault(symbol, name.strip())) != basis_key(name):
            raise InputError(
                f"two bases are given for {symbol}: {names[symbol]} and {quoted(name)}"
            )
    return names


def _element_key(key: object) -> str:
    word = str(key).strip().lower()
    if word in (_DEFAULT, "*"):
        return _DEFAULT
    label = word.removeprefix(GHOST)
    # A label such as H1 would seem to choose one atom.
    symbol = as_element(label) if label.isalpha() or label.isdigit() else None
    if symbol is None:
        raise InputError(f"a basis is given for {quoted(key)}, which is no element or 'default'")
    return GHOST + symbol if is_ghost(word) else symbol


def _name_for(symbol: str, names: Mapping[str, str]) -> str:
    for key in (symbol, symbol.removeprefix(GHOST), _DEFAULT):
        if key in names:
            return names[key]
    raise InputError(f"no basis is given for {symbol}; name one for it, or one as the default")


@lru_cache(maxsize=256)
def _element_basis(basis: str, centre: str) -> tuple[list[Any], list[Any]]:
    """The shells and the core potential. A ghost has its element's shells, and no potential."""
    from pyscf.gto import basis as library

    symbol = centre.removeprefix(GHOST)
    key = basis_key(basis)
    if any(family in key for family in _SEPARATE_POTENTIAL):
        raise InputError(_needs_potential(basis, symbol))
    pople = _POLARISED_POPLE.fullmatch(key)
    if (pople[1] if pople else key) not in library.ALIAS:
        similar = get_close_matches(key[:_MAX_COMPARED_LETTERS], library.ALIAS, cutoff=0.75)
        hint = f"; PySCF has {', '.join(similar)}" if similar else ""
        raise InputError(
            f"unknown basis {quoted(basis)}: use a name such as sto-3g or cc-pvdz{hint}"
        )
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
    if is_ghost(centre):
        return shells, []
    if not potential and not describes_core(symbol, shells):
        raise InputError(_needs_potential(basis, symbol))
    return shells, potential


def describes_core(symbol: str, shells: list[Any]) -> bool:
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
