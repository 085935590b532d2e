"""The Hartree-Fock orbitals and the active space of an FCIDUMP's integrals."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from qiskit_excited.core.diagnostics import Code, Diagnostic
from qiskit_excited.core.errors import InputError, SCFError
from qiskit_excited.core.orbitals import ActiveSpace, OrbitalInfo
from qiskit_excited.io.fcidump import Fcidump
from qiskit_excited.molecules.basis import basis_key, count_particles
from qiskit_excited.molecules.canonical import TIE_DECIMALS, Choice, Orbitals, aufbau, levels
from qiskit_excited.molecules.choosing import Chooser
from qiskit_excited.molecules.options import MoleculeOptions
from qiskit_excited.molecules.reference import Reference, bare_space, forbidden_integrals
from qiskit_excited.molecules.scf import (
    DiagonalIntegrals,
    first_guess,
    fock_matrix,
    lowest_solution,
    make_method,
)

if TYPE_CHECKING:
    from pyscf.scf.hf import SCF

_BROKEN_SYMMETRY = Code(
    "fcidump-broken-symmetry",
    "the Hartree-Fock orbitals are less symmetric than the FCIDUMP's integrals, so degenerate "
    "states will split; give the geometry instead, or leave out active_space",
)
_NOT_CONVERGED = Code(
    "fcidump-scf-not-converged",
    "Hartree-Fock did not converge, so the active space is chosen from the file's own orbitals",
)


def fcidump_reference(dump: Fcidump, options: MoleculeOptions) -> Reference:
    """The file's orbitals if they are canonical, and otherwise those of a new SCF.

    The ``charge`` takes electrons away from the file's NELEC.
    """
    from pyscf import gto

    _check_options(options)
    charge, spin, size = options.charge or 0, options.spin, len(dump.one_body)
    if spin is None and not charge:
        spin = dump.spin
        if spin is not None and (dump.electrons - spin) % 2:
            raise InputError(f"MS2={spin} does not fit NELEC={dump.electrons}; give the spin")
    alpha, beta = count_particles(dump.electrons, charge, spin, size)
    irreps, names = _checked_symmetry(dump)
    # An SCF object whose basis functions are the file's orbitals.
    molecule, identity = gto.Mole(verbose=0).build(dump_input=False, parse_arg=False), np.eye(size)
    molecule.nelectron, molecule.charge, molecule.spin = alpha + beta, charge, alpha - beta
    molecule.nao, molecule.incore_anyway = size, True
    blocks = {int(irrep): identity[:, irreps == irrep] for irrep in np.unique(irreps)}
    method = make_method(molecule, "D2h", blocks)  # every abelian group's ids fit in D2h's
    method.get_hcore, method.get_ovlp = lambda *_: dump.one_body, lambda *_: identity
    method._eri = dump.two_body
    Chooser(options, molecule, names).sizes(size)
    orbitals, caveats = _hartree_fock(method, dump, irreps)
    return Reference(method, orbitals, OrbitalInfo((), names), options, caveats=caveats)


def fcidump_space(
    dump: Fcidump, reference: Reference, choice: Choice, same_orbital: float = 0.999
) -> tuple[ActiveSpace, list[Diagnostic]]:
    """The active space, and what the user must be told of it.

    An orbital with a coefficient of ``same_orbital`` on one of the file's counts as that one.
    """
    info, sizes = reference.described(choice), np.abs(choice.active_coefficients)
    is_whole, diagnostics = len(choice.active) == len(sizes), reference.diagnostics(choice)
    if (sizes.max(axis=0) >= same_orbital).all():
        info = replace(info, file_order=tuple(sizes.argmax(axis=0).argsort().argsort().tolist()))
    else:
        in_file = choice.active_coefficients if is_whole else None
        info = replace(info, file_order=(), orbitals_in_file=in_file)
    # A cut through a shell breaks the symmetry too, but has its own warning.
    if not is_whole and _breaks_symmetry(dump, choice) and not reference.split_shell(choice):
        diagnostics.append(_BROKEN_SYMMETRY())
    constants = {"core_energy": dump.core_energy}
    return bare_space(reference.method, choice.parts, info, constants), diagnostics


def _check_options(options: MoleculeOptions) -> None:
    for name, is_given in (
        ("basis", basis_key(str(options.basis or "sto3g")) != "sto3g"),
        ("unit", options.unit == "bohr"),
        ("freeze_core", options.freeze_core),
        ("point_group", options.point_group),
        ("symmetry_tolerance", options.symmetry_tolerance is not None),
    ):
        if is_given:
            raise InputError(
                f"{name} does not apply to an FCIDUMP, which holds integrals and no atoms; "
                "charge, spin, active_orbitals and active_space do"
            )
    if options.is_screened:
        raise InputError(
            'active_space="auto" needs the atoms and their basis, which an FCIDUMP does not '
            "hold; give (electrons, orbitals), or active_orbitals by index or by irrep"
        )


def _breaks_symmetry(dump: Fcidump, choice: Choice, unequal: float = 1e-3) -> bool:
    """Whether the frozen or active space treats the members of a degenerate level of h unequally.

    A loosely converged SCF gives equivalent orbitals weights that differ by less than ``unequal``.
    """
    energies, vectors = np.linalg.eigh(dump.one_body)
    ranks = levels(energies)
    for rank, part in product(np.flatnonzero(np.bincount(ranks) > 1), choice.parts[:2]):
        overlaps = vectors[:, ranks == rank].T @ part.coefficients
        if np.ptp(np.linalg.eigvalsh(overlaps @ overlaps.T)) > unequal:
            return True
    return False


def _checked_symmetry(dump: Fcidump, noise: float = 1e-7) -> tuple[np.ndarray, dict[int, str]]:
    """Irrep ids and names from ORBSYM, counted from 1 or from 0, if it forbids only noise."""
    labels = np.array(dump.orbsym, dtype=int)
    if len(labels) == len(dump.one_body) and len(set(dump.orbsym)) > 1:
        # For linear molecules PySCF adds tens to the D2h id.
        for first, irreps in ((1, labels - 1), (0, labels % 10)):
            if irreps.min() < 0 or irreps.max() > 7:
                continue
            one_body = dump.one_body[irreps[:, None] != irreps]
            forbidden = np.concatenate([one_body, dump.two_body[forbidden_integrals(irreps)]])
            if np.abs(forbidden).max(initial=0) < noise:
                order = 1 << int(irreps.max()).bit_length()
                return irreps, {irrep: str(irrep + first) for irrep in range(order)}
    return np.zeros(len(dump.one_body), dtype=int), {}


def _hartree_fock(
    method: SCF, dump: Fcidump, irreps: np.ndarray, canonical: float = 1e-4
) -> tuple[Orbitals, tuple[Diagnostic, ...]]:
    """A loosely converged SCF leaves off-diagonal Fock elements below ``canonical``."""
    as_written = []
    for occupations in _low_determinants(dump, method.mol.nelec):
        orbitals = Orbitals.of(np.eye(len(irreps)), occupations, irreps)
        fock = fock_matrix(method, orbitals)
        as_written.append(orbitals.with_energies(fock).in_order())
        coupling = fock - np.diag(np.diag(fock))
        if method.mol.spin:
            # Programs differ on what canonical means within each shell of an ROHF solution.
            coupling = coupling[occupations[:, None] != occupations]
        if np.abs(coupling).max(initial=0) < canonical:
            return as_written[-1], ()
    # The core guess suits a site basis; the file's own order suits natural orbitals.
    solutions = []
    for start in (first_guess(method, "1e"), as_written[0]):
        with suppress(SCFError):
            solutions.append(lowest_solution(method, start))
    if not solutions:
        return as_written[0], (_NOT_CONVERGED(),)
    return solutions[levels(np.array([found.energy for found in solutions])).argmin()].orbitals, ()


def _low_determinants(dump: Fcidump, particles: tuple[int, int]) -> list[np.ndarray]:
    """Two occupations that no swap of orbitals improves, the lower first.

    One starts from the orbitals in the file's order, and the other from the order of h_ii.
    """
    integrals = DiagonalIntegrals.of(dump.one_body, dump.two_body)
    filled, found = aufbau(len(dump.one_body), particles), []
    ranks = integrals.one_body.round(TIE_DECIMALS).argsort(kind="stable").argsort()
    for occupations in (filled, filled[ranks]):
        while (swaps := integrals.swaps(occupations)) and swaps[0][0] < 0:
            occupations = swaps[0][1]
        found.append(occupations)
    return sorted(found, key=lambda occupations: round(integrals.energy(occupations), TIE_DECIMALS))
