"""Builds PySCF molecules. PySCF is given only numbers and libraries' data, never user text."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from functools import cache, lru_cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_excited.core.errors import InputError, ProblemTooLargeError
from qiskit_excited.core.orbitals import ExplicitBasis, MoleculeSpec, OrbitalInfo
from qiskit_excited.io.geometry import (
    GHOST,
    MAX_BASIS_FUNCTIONS,
    Geometry,
    as_element,
    atomic_number,
    is_ghost,
)
from qiskit_excited.io.lines import quoted
from qiskit_excited.molecules.canonical import orthonormal_span

if TYPE_CHECKING:
    from pyscf.gto import Mole

# The key of the basis for every element that has none of its own.
_DEFAULT = "default"


def molecule_spec(
    geometry: Geometry, basis: object = None, explicit: ExplicitBasis | None = None
) -> MoleculeSpec:
    """A geometry in a basis, by default STO-3G, with its charge and spin settled.

    Raises:
        InputError: The positions, the basis, the charge or the spin cannot be used.
    """
    geometry.check()
    name = diffuse_basis(geometry.symbols) if basis == "auto" else str(basis or "sto-3g")
    spec = MoleculeSpec(geometry.symbols, geometry.bohr, name, 0, 0, explicit)
    neutral, charge = molecule_of(spec), geometry.charge or 0
    alpha, beta = count_particles(neutral.nelectron, charge, geometry.spin, neutral.nao)
    return replace(spec, charge=charge, spin=alpha - beta)


def molecule_of(described: MoleculeSpec | OrbitalInfo) -> Mole:
    """A silent PySCF molecule without symmetry, with the core potentials of its basis."""
    spec = described.molecule if isinstance(described, OrbitalInfo) else described
    assert spec is not None
    molecule = built(spec.explicit_basis or _named_basis(spec.symbols, spec.basis), spec.bohr)
    molecule.charge, molecule.spin = spec.charge, spec.spin
    return molecule


def built(basis: ExplicitBasis, bohr: np.ndarray) -> Mole:
    """A neutral PySCF molecule in a basis that is given by its numbers."""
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


def count_particles(neutral: int, charge: int, spin: int | None, orbitals: int) -> tuple[int, int]:
    """N_alpha and N_beta, for a system that has ``neutral`` electrons without the charge."""
    electrons = int(neutral) - charge
    if electrons < 1:
        raise InputError(f"charge {charge} leaves no electrons (there were {neutral})")
    spin = electrons % 2 if spin is None else spin
    if not 0 <= spin <= electrons or (electrons - spin) % 2:
        raise InputError(
            f"charge {charge} and spin {spin} do not fit: with {electrons} electrons, spin "
            f"(N_alpha - N_beta) is an {'odd' if electrons % 2 else 'even'} number from "
            f"{electrons % 2} to {electrons}"
        )
    alpha = (electrons + spin) // 2
    if alpha > orbitals:
        raise InputError(
            f"charge {charge} and spin {spin} need {alpha} orbitals, but the basis has {orbitals}"
        )
    return alpha, electrons - alpha


def nuclear_charges(molecule: Mole) -> np.ndarray:
    """Each atom's, counting the electrons that a core potential stands for."""
    return molecule.atom_charges() + [molecule.atom_nelec_core(n) for n in range(molecule.natm)]


def core_orbitals(molecule: Mole) -> int:
    """The orbitals of each atom's noble-gas core, less those that a potential replaces."""
    count = 0
    for atom, charge in enumerate(nuclear_charges(molecule)):
        shell = max((z for z in (2, 10, 18, 36, 54, 86) if z < charge), default=0)
        count += max(0, shell - molecule.atom_nelec_core(atom)) // 2
    return count


def diffuse_basis(symbols: Sequence[str], limits: tuple[int, int] = (200, 260)) -> str:
    """``basis="auto"``: the largest of three diffuse bases that these atoms can afford.

    ``limits`` are the most functions in the first two. They keep benzene to a few minutes, and the
    time grows as the fourth power.

    >>> diffuse_basis(["O", "H", "H"]), diffuse_basis(["H", "I"])
    ('aug-cc-pvdz', 'aug-cc-pvdz, I=def2-svpd')
    >>> diffuse_basis(["C"] * 10 + ["H"] * 8)
    '6-31+g*'
    """
    elements = [symbol.removeprefix(GHOST) for symbol in symbols]
    for heavy, hydrogen, limit in (
        ("aug-cc-pvdz", "aug-cc-pvdz", limits[0]),
        ("aug-cc-pvdz", "cc-pvdz", limits[1]),
        ("6-31+g*", "6-31+g*", np.inf),
    ):
        chosen = {e: _first_with(e, hydrogen if e == "H" else heavy) for e in set(elements)}
        if sum(chosen[element][1] for element in elements) <= limit:
            break
    others = {element: name for element, (name, _) in chosen.items() if name != heavy}
    return basis_text(({_DEFAULT: heavy} if len(others) < len(chosen) else {}) | others)


def _first_with(element: str, preferred: str) -> tuple[str, int]:
    """The name of a diffuse basis that has the element, and its number of functions."""
    for name in preferred, "def2-svpd":
        with suppress(InputError):
            return name, built(_named_basis([element], name), np.zeros((1, 3))).nao
    raise InputError(
        f"PySCF has no diffuse basis for {element}; name one that it has, such as crenbl"
    )


def in_minimal_basis(molecule: Mole) -> tuple[Mole, list[int]]:
    """The real atoms, with their own occupied orbitals as the basis, and the index of each."""
    atoms = np.flatnonzero(molecule.atom_charges()).tolist()
    symbols = tuple(map(molecule.atom_pure_symbol, atoms))
    loaded = {symbol: _atomic_orbitals(symbol) for symbol in symbols}
    shells = {symbol: shells for symbol, (shells, _) in loaded.items()}
    cores = {symbol: [core, []] for symbol, (_, core) in loaded.items() if core}
    basis = ExplicitBasis(symbols, shells, cores, False)
    return built(basis, molecule.atom_coords()[atoms]), atoms


@lru_cache(maxsize=128)
def _atomic_orbitals(symbol: str) -> tuple[Sequence[object], int]:
    """An element's occupied shells, and how many core electrons they leave out.

    They are MINAO's. That lacks potassium, the f block and some more, which get ANO-RCC's.
    """
    from pyscf.data.elements import CONFIGURATION

    number = atomic_number(symbol)
    if shells := _bundled_shells("minao", symbol):
        return shells, 60 if number >= 72 else 28 if number >= 39 else 0
    if shells := _bundled_shells("ano", symbol):
        counts = [-(-n // (4 * momentum + 2)) for momentum, n in enumerate(CONFIGURATION[number])]
        pairs = zip(shells, counts, strict=False)
        return [[shell[0], *(row[: n + 1] for row in shell[1:])] for shell, n in pairs if n], 0
    raise InputError(
        f"PySCF has no atomic orbitals of {symbol} for labels to name; give active_orbitals as "
        "indices or as counts for each irrep"
    )


def fitting_basis(molecule: Mole) -> dict[str, object]:
    """For density fitting, the basis that goes with each element's, or an even-tempered one."""
    from pyscf.df import addons

    fitting = addons.aug_etb(molecule)
    # Beyond krypton, the fitting bases are made for core potentials, and cannot fit a core.
    heavy = np.flatnonzero(molecule.atom_charges() > atomic_number("Kr"))
    with_core = {molecule.atom_symbol(n) for n in heavy if not molecule.atom_nelec_core(n)}
    for centre, name in getattr(molecule, "_basis_names", {}).items():
        if centre not in with_core and (companions := addons.DEFAULT_AUXBASIS.get(basis_key(name))):
            shells = _bundled_shells(basis_key(companions[0]), centre.removeprefix(GHOST))
            fitting |= {centre: shells} if shells else {}
    return fitting


def basis_key(basis: str) -> str:
    """One spelling for ``STO-3G``, ``sto3g`` and the like."""
    return re.sub(r"[-_\s]", "", basis.lower())


def basis_text(basis: object) -> str:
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
        # Entries end at a semicolon, at a comma outside brackets, and before the next element.
        texts = re.split(r";|,(?![^()]*\))|\s(?=[\w*-]+\s*[=:])", unquoted)
        parts = (re.split("[=:]", text, maxsplit=1) for text in texts if text.strip())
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


def _named_basis(symbols: Sequence[str], basis: str) -> ExplicitBasis:
    given, names = _names_by_element(basis), {}
    for symbol in symbols:
        if not (keys := [k for k in (symbol, symbol.removeprefix(GHOST), _DEFAULT) if k in given]):
            raise InputError(
                f"no basis is given for {symbol}; name one for it, or one as the default"
            )
        names[symbol] = given[keys[0]]
    loaded = {symbol: _element_basis(name, symbol) for symbol, name in names.items()}
    shells = {symbol: shells for symbol, (shells, _) in loaded.items()}
    potentials = {symbol: potential for symbol, (_, potential) in loaded.items() if potential}
    return ExplicitBasis(tuple(symbols), shells, potentials, False, names)


@lru_cache(maxsize=256)
def _element_basis(basis: str, centre: str) -> tuple[Sequence[object], Sequence[object]]:
    """The shells and the core potential: PySCF's, or else those of the Basis Set Exchange.

    A ghost has its element's shells, and no potential.
    """
    symbol, key = centre.removeprefix(GHOST), basis_key(basis)
    lacks_potential = InputError(
        f"the basis {quoted(basis)} needs a core potential for {symbol} that it does not include; "
        "use an all-electron basis, or one such as def2-svp"
    )
    # These need potentials, even for hydrogen, that PySCF stores apart from the basis.
    if any(family in key for family in ("ccecp", "bfd", "gth")):
        raise lacks_potential
    error = None
    for shells, potential in filter(None, (load(key, symbol) for load in (_bundled, _exchanged))):
        if not shells:
            error = error or InputError(f"the basis {quoted(basis)} has no functions for {symbol}")
        elif is_ghost(centre):
            return shells, []
        elif potential or describes_core(symbol, shells):
            return shells, potential
        else:
            error = lacks_potential
    raise error or _unknown_basis(basis)


def _unknown_basis(basis: str) -> InputError:
    from pyscf.gto.basis import ALIAS

    known = {key: key for key in ALIAS} | _exchange_names()
    similar = [known[key] for key in get_close_matches(basis_key(basis)[:40], known, cutoff=0.75)]
    return InputError(
        f"unknown basis {quoted(basis)}: use an orbital basis of PySCF or the Basis Set Exchange, "
        f"such as {', '.join(similar) or 'sto-3g or cc-pvdz'}"
    )


def _bundled(key: str, symbol: str) -> tuple[Sequence[object], Sequence[object]] | None:
    """An element's shells and potential in PySCF's library; None if that lacks the name."""
    from pyscf.gto import basis as library

    pople = re.fullmatch(r"(\d{3,4}\+{0,2}g)\((\d?[pdf]){1,3}(,(\d?[pdf]){1,3})?\)", key)
    if (pople[1] if pople else key) not in library.ALIAS:
        return None
    potential = []
    if not pople and isinstance(file := library.ALIAS[key], str):
        with suppress(RuntimeError, OSError):
            potential = library.parse_nwchem_ecp.load(Path(library.__path__[0], file), symbol)
    return _bundled_shells(key, symbol), potential


def _exchanged(key: str, symbol: str) -> tuple[Sequence[object], Sequence[object]] | None:
    """The same from the data that the Basis Set Exchange's package ships."""
    from basis_set_exchange import get_basis
    from pyscf.gto.basis import parse_nwchem, parse_nwchem_ecp

    if (name := _exchange_names().get(key)) is None:
        return None
    try:
        text = get_basis(name, [atomic_number(symbol)], fmt="nwchem", header=False)
    except KeyError:
        return [], []
    shells, _, potential = text.partition("\nECP\n")
    return (
        parse_nwchem.parse(shells, optimize=False) if shells.strip() else [],
        parse_nwchem_ecp.parse(potential) if potential else [],
    )


@cache
def _exchange_names() -> dict[str, str]:
    """The orbital bases of the Basis Set Exchange, by their `basis_key`."""
    from basis_set_exchange import filter_basis_sets

    names = (entry["display_name"] for entry in filter_basis_sets(role="orbital").values())
    return {basis_key(name): name for name in names}


def _bundled_shells(key: str, symbol: str) -> list[Any]:
    """An element's shells in one of PySCF's own bases; none if that lacks the element.

    PySCF's ``load`` would first try the name as a user's file, and warns of a missing element.
    """
    from pyscf.gto import basis as library

    files = library.ALIAS.get(key) or library._parse_pople_basis(key, symbol)
    if isinstance(files, str) and "dat" not in files:
        return getattr(import_module(f"{library.__name__}.{files}"), symbol, [])
    paths = [Path(library.__path__[0], f) for f in ([files] if isinstance(files, str) else files)]
    try:
        return [s for path in paths for s in library.parse_nwchem.load(path, symbol, False)]
    except (RuntimeError, OSError):
        return []


def describes_core(symbol: str, shells: Sequence[object], bound: float = -0.3) -> bool:
    """Whether one electron comes below ``bound * Z^2``, near the exact 1s energy of -Z^2/2.

    In an all-electron basis it does, and in a valence basis it does not.
    """
    atom = built(ExplicitBasis((symbol,), {symbol: shells}, {}, False), np.zeros((1, 3)))
    orthonormal = orthonormal_span(atom.intor("int1e_ovlp"))
    core = orthonormal.T @ (atom.intor("int1e_kin") + atom.intor("int1e_nuc")) @ orthonormal
    return bool(np.linalg.eigvalsh(core)[0] < bound * atomic_number(symbol) ** 2)
