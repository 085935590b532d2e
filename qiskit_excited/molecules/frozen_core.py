"""Lets qiskit-nature's ``FreezeCoreTransformer`` freeze the core that a problem really has.

It counts electrons and core orbitals from the atoms' symbols alone. So it freezes valence orbitals
where a core potential or an earlier reduction has removed the core, and it turns a triplet into a
quintet. It offers no hook, so its preparation is wrapped. Other drivers' problems pass through.
"""

from dataclasses import dataclass, replace

from qiskit_nature.second_q.formats.molecule_info import MoleculeInfo
from qiskit_nature.second_q.problems import ElectronicBasis, ElectronicStructureProblem
from qiskit_nature.second_q.transformers import FreezeCoreTransformer

from qiskit_excited.core.errors import InputError


@dataclass(kw_only=True)
class MoleculeWithCore(MoleculeInfo):
    """A ``MoleculeInfo``, which is all that transformers hand on, with the valence electron count.

    Those are the electrons outside both the noble-gas cores and the core potentials.
    """

    num_valence_electrons: int


_prepare_from_symbols = FreezeCoreTransformer._prepare_problem


def _prepare_problem(self: FreezeCoreTransformer, problem: ElectronicStructureProblem) -> None:
    molecule, size = problem.molecule, problem.num_spatial_orbitals
    particles = problem.num_particles if problem.basis == ElectronicBasis.MO else None
    if not isinstance(molecule, MoleculeWithCore) or particles is None or size is None:
        _prepare_from_symbols(self, problem)
        return
    core = max(0, sum(particles) - molecule.num_valence_electrons) // 2
    if self._freeze_core and core > min(particles):
        raise InputError(
            f"FreezeCoreTransformer needs {core} doubly occupied orbitals, but there are "
            f"{particles[0]} alpha and {particles[1]} beta electrons"
        )
    self.prepare_active_space(
        replace(molecule, symbols=["Li"] * core),  # each counts as one core orbital
        size,
        occupation_alpha=problem.orbital_occupations,
        occupation_beta=problem.orbital_occupations_b,
    )


FreezeCoreTransformer._prepare_problem = _prepare_problem  # type: ignore[method-assign]
