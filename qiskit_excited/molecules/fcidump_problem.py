"""Builds a problem from the integrals of an FCIDUMP, in Hartree-Fock orbitals."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import InputError, SCFError
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.io.fcidump import Fcidump
from qiskit_excited.molecules.orbitals.active_space import (
    count_particles,
    splits_shell,
    warn_of_split_shell,
)
from qiskit_excited.molecules.orbitals.canonical import TIE_DECIMALS, Orbitals, levels
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.orbitals.determinants import DiagonalIntegrals, aufbau
from qiskit_excited.molecules.orbitals.lowest_scf import lowest_solution
from qiskit_excited.molecules.orbitals.scf import first_guess, fock_matrix, make_method
from qiskit_excited.molecules.problem import described, forbidden_integrals, make_problem, with_info
from qiskit_excited.molecules.selection.choosing import Chooser
from qiskit_excited.molecules.selection.options import SpaceOptions
from qiskit_excited.molecules.symmetry.point_groups import GROUPS

# A symmetry-forbidden integral this small is numerical noise, and dropping it is harmless.
_NOISE_HARTREE = 1e-7
# Off-diagonal Fock elements this small are what a loosely converged SCF leaves behind.
_CANONICAL_HARTREE = 1e-4
# Such an SCF also gives equivalent orbitals weights in a space that differ by less than this.
_EQUAL_WEIGHTS = 1e-3
# An orbital with this coefficient on one of the file's has the same determinants as that one.
_SAME_ORBITAL = 0.999


@dataclass(frozen=True)
class FcidumpSource:
    """Gives an FCIDUMP's problem. ``charge`` takes electrons away from the file's NELEC."""

    dump: Fcidump
    charge: int
    spin: int | None
    space: SpaceOptions

    def problem(self) -> ElectronicStructureProblem:
        """The problem of the active orbitals."""
        if self.space.screening is not None:
            raise InputError(
                'active_space="auto" needs the atoms and their basis, which an FCIDUMP does not '
                "hold; give (electrons, orbitals), or active_orbitals by index or by irrep"
            )
        dump, size = self.dump, len(self.dump.one_body)
        method, info = self._prepared()
        chooser = Chooser(self.space, method.mol, info.irrep_names)
        is_reduced = chooser.sizes(size).active < size or self.space.is_chosen
        irreps = np.array(info.irreps)
        orbitals = _hartree_fock_orbitals(method, dump, irreps, has_active_space=is_reduced)
        choice = chooser.choose(method, orbitals)
        warn_of_split_shell(orbitals, choice)
        if len(choice.active) < size and _breaks_symmetry(dump, choice):
            report(
                Code("broken-symmetry", "{text}")(
                    text="the Hartree-Fock orbitals are less symmetric than the FCIDUMP's integrals, so "
                    "degenerate states will split; give the geometry instead, or leave out "
                    "active_space"
                )
            )
        core, active = orbitals.take(choice.core), orbitals.take(choice.active)
        problem = make_problem(method, core, active, {"core_energy": dump.core_energy})
        info = replace(info, irreps=tuple(active.irreps.tolist()), file_order=_file_order(active))
        problem = with_info(problem, described(info, choice))
        if not info.file_order and len(choice.active) == size:
            vars(problem)["orbitals_in_file"] = active.coefficients  # SQD undoes this for samples
            with_info(problem, replace(problem.orbital_info, orbitals_in_file=active.coefficients))
        return problem

    def all_orbitals(self) -> tuple[OrbitalInfo, Orbitals]:
        """The names of the irreps, and the Hartree-Fock orbitals."""
        method, info = self._prepared()
        irreps = np.array(info.irreps)
        return info, _hartree_fock_orbitals(method, self.dump, irreps, has_active_space=True)

    def _prepared(self) -> tuple[Any, OrbitalInfo]:
        """The SCF object, and what is known of the file's own orbitals."""
        dump, spin = self.dump, self.spin
        if spin is None and not self.charge:
            spin = dump.spin
            if spin is not None and (dump.electrons - spin) % 2:
                raise InputError(f"MS2={spin} does not fit NELEC={dump.electrons}; give the spin")
        alpha, beta = count_particles(dump.electrons, self.charge, spin, len(dump.one_body))
        irreps, names = _checked_symmetry(dump)
        source = {"file": None, "charge": self.charge, "spin": alpha - beta, **self.space.given}
        del source["freeze_core"]
        info = OrbitalInfo(tuple(irreps.tolist()), names, source=source)
        return _method(dump, irreps, (alpha, beta)), info


def _file_order(active: Orbitals) -> tuple[int, ...]:
    """Each orbital's place among them in the file; none unless they are all the file's own."""
    sizes = np.abs(active.coefficients)
    if (sizes.max(axis=0) < _SAME_ORBITAL).any():
        return ()
    return tuple(np.argsort(np.argsort(sizes.argmax(axis=0))).tolist())


def _breaks_symmetry(dump: Fcidump, choice: Choice) -> bool:
    """Whether the frozen or active space treats the members of a degenerate level of h unequally.

    A cut through a shell does that too, but has its own warning.
    """
    orbitals = choice.orbitals
    energies, vectors = np.linalg.eigh(dump.one_body)
    ranks = levels(energies)
    for rank, space in product(
        np.flatnonzero(np.bincount(ranks) > 1), (choice.core, choice.active)
    ):
        overlaps = vectors[:, ranks == rank].T @ orbitals.coefficients[:, space]
        if np.ptp(np.linalg.eigvalsh(overlaps @ overlaps.T)) > _EQUAL_WEIGHTS:
            return not splits_shell(orbitals, choice)
    return False


def _checked_symmetry(dump: Fcidump) -> tuple[np.ndarray, dict[int, str]]:
    """Irrep ids and names from ORBSYM, if the integrals obey it counted from 1 or from 0."""
    labels = np.array(dump.orbsym, dtype=int)
    if len(labels) == len(dump.one_body) and len(set(dump.orbsym)) > 1:
        # For linear molecules PySCF adds tens to the D2h id.
        for first, irreps in ((1, labels - 1), (0, labels % 10)):
            if irreps.min() < 0 or irreps.max() >= len(GROUPS["D2h"][1]):
                continue
            one_body = dump.one_body[irreps[:, None] != irreps]
            forbidden = np.concatenate([one_body, dump.two_body[forbidden_integrals(irreps)]])
            if np.abs(forbidden).max(initial=0) < _NOISE_HARTREE:
                order = 1 << int(irreps.max()).bit_length()
                return irreps, {irrep: str(irrep + first) for irrep in range(order)}
    return np.zeros(len(dump.one_body), dtype=int), {}


def _method(dump: Fcidump, irreps: np.ndarray, particles: tuple[int, int]) -> Any:
    """An SCF object whose basis functions are the file's orbitals."""
    from pyscf import gto

    molecule = gto.Mole(verbose=0).build(dump_input=False, parse_arg=False)
    molecule.nelectron, molecule.spin = sum(particles), particles[0] - particles[1]
    molecule.nao, molecule.incore_anyway = len(irreps), True
    identity = np.eye(len(irreps))
    blocks = {int(irrep): identity[:, irreps == irrep] for irrep in np.unique(irreps)}
    method = make_method(molecule, "D2h", blocks)  # every abelian group's ids fit in D2h's
    method.get_hcore = lambda *_: dump.one_body
    method.get_ovlp = lambda *_: identity
    method._eri = dump.two_body
    return method


def _hartree_fock_orbitals(
    method: Any, dump: Fcidump, irreps: np.ndarray, *, has_active_space: bool
) -> Orbitals:
    """The file's orbitals if they are canonical, and otherwise those of a new SCF."""
    identity = np.eye(len(irreps))
    for occupations in (determinants := _low_determinants(dump, method.mol.nelec)):
        fock = fock_matrix(method, identity, occupations)
        coupling = fock - np.diag(np.diag(fock))
        if method.mol.spin:
            # Programs differ on what canonical means within each shell of an ROHF solution.
            coupling = coupling[occupations[:, None] != occupations]
        if np.abs(coupling).max(initial=0) < _CANONICAL_HARTREE:
            return Orbitals(identity, occupations, irreps, np.diag(fock)).in_order()

    energies = np.diag(fock_matrix(method, identity, determinants[0]))
    as_written = Orbitals(identity, determinants[0], irreps, energies).in_order()
    # The core guess suits a site basis; the file's own order suits natural orbitals.
    solutions = []
    for start in (first_guess(method, "1e"), as_written):
        try:
            solutions.append(lowest_solution(method, start))
        except SCFError:
            continue
    if solutions:
        return solutions[levels(np.array([found.energy for found in solutions])).argmin()].orbitals
    if has_active_space:
        report(
            Code("broken-symmetry", "{text}")(
                text="Hartree-Fock did not converge, so the active space is chosen from the file's own "
                "orbitals"
            )
        )
    return as_written


def _low_determinants(dump: Fcidump, particles: tuple[int, int]) -> list[np.ndarray]:
    """Two occupations that no swap of orbitals improves, the lower first.

    One starts from the orbitals in the file's order, and the other from the order of h_ii.
    """
    integrals = DiagonalIntegrals.from_integrals(dump.one_body, dump.two_body)
    filled = aufbau(len(dump.one_body), particles)
    by_one_body = filled[
        np.argsort(np.argsort(integrals.one_body.round(TIE_DECIMALS), kind="stable"))
    ]
    found = []
    for occupations in (filled, by_one_body):
        while (swaps := integrals.swaps(occupations)) and swaps[0][0] < 0:
            occupations = swaps[0][1]
        found.append(occupations)
    return sorted(found, key=lambda occupations: round(integrals.energy(occupations), TIE_DECIMALS))
