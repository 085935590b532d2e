"""A Molden file's basis and orbitals, as PySCF's.

Programs differ in how they normalise and sign the functions, and the file does not say which way
it follows. Each known way is tried, and the right one is that in which the orbitals are
orthonormal.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import factorial2

from qiskit_excited.core.diagnostics import Code
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ExplicitBasis
from qiskit_excited.io.geometry import GHOST, Geometry, is_ghost
from qiskit_excited.io.molden import Shell, Wavefunction
from qiskit_excited.molecules.basis import built, describes_core, molecule_spec
from qiskit_excited.molecules.own_orbitals import ORTHONORMAL, OwnOrbitals, quasi_restricted
from qiskit_excited.molecules.point_groups import cartesian_powers

if TYPE_CHECKING:
    from pyscf.gto import Mole

# The format's order of the cartesian functions.
_CARTESIAN = {
    2: "xx yy zz xy xz yz",
    3: "xxx yyy zzz xyy xxy xxz xzz yzz yyz xyz",
    4: "xxxx yyyy zzzz xxxy xxxz yyyx yyyz zzzx zzzy xxyy xxzz yyzz xxyz yyxz zzxy",
}
_INCOMPLETE = Code(
    "molden-incomplete",
    "the file lists {count} orbitals for {functions} basis functions; the rest of the basis gives "
    "further empty orbitals",
)
_SORTED = Code(
    "molden-sorted", "the orbitals are sorted by occupation and energy, and indices count them so"
)


class _Convention(NamedTuple):
    """One way to read the numbers.

    Attributes:
        spherical: The angular momenta whose shells are spherical.
        has_primitive_norms: Whether contraction coefficients include the primitives' norms, as
            ORCA's do.
        has_orca_signs: Whether spherical functions with |m| of 3 or 4 have the opposite sign.
        is_renormalised: Whether a contraction is scaled to norm 1, or is taken as it stands.
        cartesian_norm: Which functions of a cartesian shell have norm 1. ``"turbomole"`` is as
            ``"each"``, with the squared norm (2l - 1)!!.
    """

    spherical: frozenset[int]
    has_primitive_norms: bool
    has_orca_signs: bool
    is_renormalised: bool
    cartesian_norm: str


def orbitals_in(geometry: Geometry, file: Wavefunction) -> OwnOrbitals:
    """The file's orbitals, put in order and made restricted."""
    basis, coefficients = _in_pyscf_basis(geometry, file)
    for label, symbol in zip(basis.labels, geometry.symbols, strict=True):
        if not (is_ghost(symbol) or describes_core(symbol, basis.shells[label])):
            raise InputError(
                f"the functions of {symbol} need a core potential, which a Molden file cannot hold "
                "and this one does not mention; name the basis, such as def2-svp, and the charge"
            )
    spec, origin = molecule_spec(geometry, "the file's basis", basis), "the Molden file"
    listed, (functions, count) = file.orbitals, coefficients.shape
    if listed.is_beta.any():
        return quasi_restricted(spec, (coefficients * listed.occupations) @ coefficients.T, origin)
    notes = [_INCOMPLETE(count=count, functions=functions)] if count < functions else []
    occupations = listed.occupations.round(4)  # they are written to four or more decimals
    # Filled, partly filled and empty orbitals in that order need no sorting. Programs that use
    # symmetry list them irrep by irrep instead.
    if file.has_all_electrons and (np.diff(np.sign(occupations) + (occupations >= 2)) > 0).any():
        coefficients = coefficients[:, np.lexsort((listed.energies, -occupations))]
        notes.append(_SORTED())
    return OwnOrbitals(spec, coefficients, origin, tuple(notes))


def _in_pyscf_basis(geometry: Geometry, file: Wavefunction) -> tuple[ExplicitBasis, np.ndarray]:
    """The file's basis, and its orbitals' coefficients in that basis.

    Raises:
        InputError: The orbitals are orthonormal under no convention.
    """
    listed = file.orbitals
    best: tuple[float, ExplicitBasis, np.ndarray] | None = None
    for convention in _conventions(file):
        basis = _basis(geometry, file, convention)
        molecule = built(basis, geometry.bohr)
        overlap = molecule.intor_symmetric("int1e_ovlp")
        functions = _functions(molecule, overlap, file, convention)
        coefficients = functions[:, : len(listed.coefficients)] @ listed.coefficients
        deviation = coefficients.T @ overlap @ coefficients - np.eye(len(listed.is_beta))
        error = np.abs(deviation[listed.is_beta[:, None] == listed.is_beta]).max()
        # A less likely convention has to fit clearly better, and none is tried after an exact one.
        if best is None or error < best[0] / 10:
            best = error, basis, coefficients
        if error < 1e-8:
            break
    if best is None:
        raise InputError(
            f"{file.location}: the orbitals use {len(listed.coefficients)} basis functions, which "
            "does not fit [GTO]; give a basis to take only the geometry"
        )
    if not best[0] < ORTHONORMAL:
        raise InputError(
            f"{file.location}: the orbitals are not orthonormal in the file's basis (their "
            f"overlaps are off by {best[0]:.2g}), so it is damaged, cut off or of an unknown "
            "kind; give a basis to take only the geometry"
        )
    return best[1:]


def _conventions(file: Wavefunction) -> Iterator[_Convention]:
    """Those that differ for this file's shells, the likeliest first."""
    momenta = frozenset(shell.momentum for shell in file.shells if shell.momentum > 1)
    # Some programs leave out the headings that announce spherical functions.
    for spherical in dict.fromkeys((file.spherical & momenta, momenta, frozenset[int]())):
        size = sum(_size(shell.momentum, spherical) for shell in file.shells)
        if size < len(file.orbitals.coefficients) or momenta - spherical - _CARTESIAN.keys():
            continue
        norms = ("each", "axial", "mixed", "turbomole") if momenta - spherical else ("each",)
        has_signs = max(spherical, default=0) > 2
        for renormalised, is_orca in (
            (True, file.is_orca),
            (True, not file.is_orca),
            (False, False),
        ):
            for signs, norm in product((is_orca, not is_orca)[: 1 + has_signs], norms):
                yield _Convention(spherical, is_orca, signs, renormalised, norm)


def _size(momentum: int, spherical: frozenset[int]) -> int:
    return 2 * momentum + 1 if momentum in spherical else (momentum + 1) * (momentum + 2) // 2


def _basis(geometry: Geometry, file: Wavefunction, convention: _Convention) -> ExplicitBasis:
    from pyscf import gto

    by_atom: list[list[object]] = [[] for _ in geometry.symbols]
    for shell in file.shells:
        coefficients = shell.coefficients
        if convention.has_primitive_norms:
            coefficients = coefficients / gto.gto_norm(shell.momentum, shell.exponents)
        primitives = np.column_stack([shell.exponents, coefficients]).tolist()
        by_atom[file.atom_of[shell.serial]].append([shell.momentum, *primitives])
    labels, shells = [], dict[str, list[object]]()
    for atom, (symbol, own) in enumerate(zip(geometry.symbols, by_atom, strict=True)):
        label = symbol.replace(GHOST, GHOST.upper())
        # Only an atom whose basis is not the first of its element needs a label of its own.
        labels.append(label if shells.setdefault(label, own) == own else f"{label}{atom + 1}")
        shells[labels[-1]] = own
    is_cartesian = any(
        s.momentum > 1 and s.momentum not in convention.spherical for s in file.shells
    )
    return ExplicitBasis(tuple(labels), shells, {}, is_cartesian)


def _functions(
    molecule: Mole, overlap: np.ndarray, file: Wavefunction, convention: _Convention
) -> np.ndarray:
    """Each of the file's basis functions, as a column of coefficients in PySCF's."""
    shells: Sequence[Shell] = file.shells
    # PySCF sorts the shells by atom and then by angular momentum.
    order = sorted(
        range(len(shells)), key=lambda n: (file.atom_of[shells[n].serial], shells[n].momentum)
    )
    offsets, blocks = molecule.ao_loc_nr(), []
    for shell, place in zip(shells, np.argsort(order), strict=True):
        rows = slice(offsets[place], offsets[place + 1])
        vectors, factors = _components(shell.momentum, molecule.cart, convention)
        norms = np.sqrt(np.einsum("pi,pq,qi->i", vectors, overlap[rows, rows], vectors))
        block = np.zeros((molecule.nao, len(norms)))
        block[rows] = vectors * factors / norms
        blocks.append(block if convention.is_renormalised else block * _contraction_norm(shell))
    return np.hstack(blocks)


def _components(
    momentum: int, is_cartesian: bool, convention: _Convention
) -> tuple[np.ndarray, np.ndarray]:
    """A shell's functions in the file's order, as columns, and the signed norm of each."""
    from pyscf import gto

    if momentum < 2:
        return np.eye(2 * momentum + 1), np.ones(2 * momentum + 1)
    if momentum in convention.spherical:
        m = np.array([0, *(sign * n for n in range(1, momentum + 1) for sign in (1, -1))])
        vectors = gto.cart2sph(momentum) if is_cartesian else np.eye(len(m))
        is_flipped = np.isin(np.abs(m), (3, 4)) & convention.has_orca_signs
        return vectors[:, m + momentum], np.where(is_flipped, -1.0, 1.0)
    powers = [(n.count("x"), n.count("y"), n.count("z")) for n in _CARTESIAN[momentum].split()]
    vectors = np.eye(len(powers))[:, [cartesian_powers(momentum).index(each) for each in powers]]
    # The squared norms of the bare monomials, relative to that of xy or xyz.
    squares = factorial2(np.maximum(2 * np.array(powers) - 1, 1)).prod(axis=1)
    each = np.ones(len(powers))
    norms = {
        "each": each,
        "axial": squares / squares[0],
        "mixed": squares,
        "turbomole": squares[0] * each,
    }
    return vectors, np.sqrt(norms[convention.cartesian_norm])


def _contraction_norm(shell: Shell) -> float:
    """The norm of a contraction of normalised primitives."""
    exponents = shell.exponents
    means = 2 * np.sqrt(np.outer(exponents, exponents)) / np.add.outer(exponents, exponents)
    return float(np.sqrt(shell.coefficients @ means ** (shell.momentum + 1.5) @ shell.coefficients))
