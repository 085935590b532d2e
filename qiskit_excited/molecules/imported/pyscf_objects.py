"""The orbitals of a user's SCF, CASCI or CASSCF object, which is only ever read."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import OrbitalInfo
from qiskit_excited.io.stated import Given
from qiskit_excited.molecules.imported.own_orbitals import OwnOrbitals
from qiskit_excited.molecules.imported.pyscf_molecule import (
    USE_THE_SOLVER,
    described_molecule,
    stated_symmetry,
)
from qiskit_excited.molecules.imported.unrestricted import UNRESTRICTED_NOTE, quasi_restricted
from qiskit_excited.molecules.orbitals.rebuild import molecule_of

# In hartree. Two evaluations of the same integrals agree far better than this.
_SAME_INTEGRAL = 1e-8
# What a density-fitted or screened Coulomb matrix may differ by from one evaluation to the next.
_SAME_COULOMB = 1e-6

_PARTLY_FITTED = (
    "the object's SCF has density fitting and the object has none; all integrals are fitted here, "
    "so energies differ from its own by the error of the fit"
)


class PySCFObject(Protocol):
    """A PySCF ``Mole``, SCF, CASCI or CASSCF object."""

    verbose: int
    max_memory: int


def is_pyscf_object(source: object) -> bool:
    """Whether the object's class, or one that it derives from, is PySCF's."""
    return any(kind.__module__.partition(".")[0] == "pyscf" for kind in type(source).__mro__)


def built_molecule(source: Any) -> Any | None:
    """The source, or a built copy of it, if it is a molecule."""
    from pyscf import gto

    if not isinstance(source, gto.MoleBase):
        return None
    if source._built or hasattr(source, "lattice_vectors"):
        return source
    copy = source.copy()
    copy.verbose, copy.output = 0, None
    try:
        return copy.build(dump_input=False, parse_arg=False)
    except (RuntimeError, KeyError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"PySCF cannot build the molecule: {cause}") from None


def orbitals_of(source: Any, given: Given) -> tuple[OwnOrbitals, list[str]]:
    """The object's orbitals, and what the user must be told about them.

    Raises:
        InputError: The object has not converged, or its Hamiltonian is not the molecule's own.
    """
    from pyscf.mcscf import casci
    from pyscf.scf import hf

    notes: list[str]
    if isinstance(source, casci.CASBase):
        own, notes = _of_cas(source, given), []
        mean_field = source._scf
    elif isinstance(source, hf.SCF):
        own, notes = _of_scf(source, given)
        mean_field = source
    else:
        raise InputError(
            f"a PySCF {type(source).__name__} object cannot be read; give a Mole, or an SCF, "
            "CASCI or CASSCF object"
        )
    _check_hamiltonian(source, mean_field, own.info)
    fitted = _auxiliary_basis(source, mean_field)
    if fitted and not getattr(source, "with_df", None):
        notes.append(_PARTLY_FITTED)
    return replace(own, symmetry=stated_symmetry(source.mol), auxiliary_basis=fitted), notes


def _of_scf(source: Any, given: Given) -> tuple[OwnOrbitals, list[str]]:
    _check_converged(source, "SCF")
    info, origin = described_molecule(source.mol, given), "the SCF object"
    coefficients, occupations = _in_our_basis(source, source.mo_coeff), np.array(source.mo_occ)
    if coefficients.ndim == 2:
        return OwnOrbitals(info, coefficients, origin, occupations), []
    density = np.einsum("spi,si,sqi->pq", coefficients, occupations, coefficients, optimize=True)
    restricted = quasi_restricted(molecule_of(info), density, coefficients[0])
    return OwnOrbitals(info, restricted, origin), [UNRESTRICTED_NOTE]


def _of_cas(source: Any, given: Given) -> OwnOrbitals:
    from pyscf.mcscf import mc1step

    kind = "CASSCF" if isinstance(source, mc1step.CASSCF) else "CASCI"
    if not isinstance(source.ncore, int | np.integer):
        raise InputError("an unrestricted CASCI or CASSCF is not supported; use a restricted one")
    # A CASCI only takes its orbitals from the SCF, so it need not have run.
    coefficients = source._scf.mo_coeff if source.mo_coeff is None else source.mo_coeff
    if kind == "CASSCF":
        _check_converged(source, kind)
    elif (source._scf.mo_coeff is not None or coefficients is None) and not _stopped_early(
        source._scf
    ):
        _check_converged(source._scf, "CASCI's SCF")
    alpha, beta = (int(count) for count in source.nelecas)
    charge = int(source.mol.atom_charges().sum()) - 2 * int(source.ncore) - alpha - beta
    solver_spin = _shared(source, lambda solver: getattr(solver, "spin", None))
    spin = abs(alpha - beta if solver_spin is None else solver_spin)
    irrep = multiplicity = None
    if given.charge in (None, charge):
        irrep = _shared(source, lambda solver: _irrep(source, solver))
        if given.spin in (None, spin):
            multiplicity = _shared(source, lambda solver: _multiplicity(solver, spin))
        given = Given(charge, spin if given.spin is None else given.spin, None)
    info = replace(described_molecule(source.mol, given), multiplicity=multiplicity)
    coefficients = _in_our_basis(source, coefficients)
    active = range(int(source.ncore), int(source.ncore + source.ncas))
    if coefficients.ndim != 2 or active.stop > coefficients.shape[1]:
        raise InputError(f"the {kind} object's active space does not fit its orbitals")
    return OwnOrbitals(info, coefficients, f"the {kind} object", active=active, irrep=irrep)


def _shared(source: Any, setting: Callable[[Any], int | None]) -> int | None:
    """A setting of the object's solver, or the one on which those of a mixed average agree."""
    values = set(map(setting, getattr(source.fcisolver, "fcisolvers", [source.fcisolver])))
    return values.pop() if len(values) == 1 else None


def _multiplicity(solver: Any, spin: int) -> int | None:
    """The 2S + 1 that ``fix_spin_`` asks for: by default the lowest, and else from S(S + 1)."""
    from pyscf.fci.addons import SpinPenaltyFCISolver

    if not isinstance(solver, SpinPenaltyFCISolver):
        return getattr(solver, "multiplicity", None)  # of a PySCFSolver
    square = solver.ss_value
    return spin + 1 if square is None else max(spin + 1, round(np.sqrt(1 + 4 * max(square, 0))))


def _irrep(source: Any, solver: Any) -> int | None:
    """The id of ``wfnsym`` in the subgroup of D2h, if the user set it."""
    from pyscf import symm

    wfnsym = getattr(solver, "wfnsym", None)
    if wfnsym is None or not source.mol.symmetry:
        return None
    if isinstance(wfnsym, str):
        try:
            wfnsym = symm.irrep_name2id(source.mol.groupname, wfnsym)
        except (KeyError, ValueError, RuntimeError):
            raise InputError(f"wfnsym={wfnsym!r} is no irrep of {source.mol.groupname}") from None
    elif source.ci is not None and (wfnsym == 0 or isinstance(wfnsym, np.integer)):
        return None  # so a run fills in the irrep of the SCF's determinant
    return int(wfnsym) % 10  # for atoms and linear molecules, PySCF adds tens


def _check_converged(source: Any, kind: str) -> None:
    has_run = source.mo_coeff is not None and getattr(source, "ci", True) is not None
    if not has_run:
        raise InputError(f"the {kind} object has not been run; call its run() first")
    if not np.all(source.converged):
        raise InputError(
            f"the {kind} object has not converged; converge it, or set its converged attribute "
            "to True to use its orbitals as they are"
        )


def _stopped_early(mean_field: Any) -> bool:
    """Whether an SCF had converged before a CASCI made it restricted, which clears the flag."""
    return bool(0 < getattr(mean_field, "cycles", 0) < mean_field.max_cycle)


def _function_order(molecule: Any) -> np.ndarray:
    """The molecule's basis functions as a rebuilt one has them: by atom, then angular momentum."""
    shells = sorted(
        range(molecule.nbas), key=lambda n: (molecule.bas_atom(n), molecule.bas_angular(n))
    )
    offsets = molecule.ao_loc_nr()
    return np.concatenate([np.arange(offsets[n], offsets[n + 1]) for n in shells])


def _in_our_basis(source: Any, coefficients: Any) -> np.ndarray:
    array = np.array(coefficients)
    if array.ndim not in (2, 3) or array.shape[-2] != source.mol.nao or np.iscomplexobj(array):
        raise InputError(
            f"the orbitals of this {type(source).__name__} object are not real, spatial orbitals "
            "in its molecule's basis; use RHF, ROHF or UHF, or their Kohn-Sham forms"
        )
    return array[..., _function_order(source.mol), :]


def _check_hamiltonian(source: Any, mean_field: Any, info: OrbitalInfo) -> None:
    """Refuse an object whose integrals are not the ones that its molecule gives."""
    from pyscf.scf import hf

    for attribute, what in (
        ("with_solvent", "a solvent model"),
        ("with_x2c", "the X2C Hamiltonian"),
        ("mm_mol", "QM/MM charges"),
    ):
        if any(getattr(each, attribute, None) for each in (source, mean_field)):
            raise InputError(f"an object with {what} is not supported; {USE_THE_SOLVER}")
    molecule, order = molecule_of(info), _function_order(source.mol)
    same = np.ix_(order, order)
    probe = source.copy()  # PySCF caches what it computes in the object
    differences = {
        "core Hamiltonian": np.asarray(probe.get_hcore())[same] - hf.get_hcore(molecule),
        "overlap": np.asarray(mean_field.get_ovlp())[same] - hf.get_ovlp(molecule),
        "nuclear repulsion": probe.energy_nuc() - molecule.energy_nuc(),
    }
    changed = [name for name, each in differences.items() if np.abs(each).max() > _SAME_INTEGRAL]
    replaced = {"get_jk", "get_veff", "get_h1eff", "get_h2eff", "ao2mo"} & {
        *vars(source),
        *vars(mean_field),
    }
    if replaced or _has_other_repulsion(mean_field):
        changed.append("electron repulsion")
    if changed:
        raise InputError(
            f"the object's {changed[0]} is not that of its molecule, and a custom Hamiltonian is "
            f"not supported; {USE_THE_SOLVER}"
        )


def _has_other_repulsion(mean_field: Any) -> bool:
    """Whether integrals that the object stores give another Coulomb matrix than the molecule's."""
    from pyscf.scf import hf

    if mean_field._eri is None:
        return False
    molecule = mean_field.mol
    density = np.cos(np.add.outer(*2 * [np.arange(molecule.nao) ** 2])) / molecule.nao
    stored = hf.dot_eri_dm(mean_field._eri, density, hermi=1, with_k=False)[0]
    return bool(
        np.abs(stored - hf.get_jk(molecule, density, with_k=False)[0]).max() > _SAME_COULOMB
    )


def _auxiliary_basis(source: Any, mean_field: Any) -> dict[str, Any]:
    """The shells with which PySCF's CASCI would fit the object's integrals, if it would."""
    from pyscf import df
    from pyscf.df.df_jk import _DFHF
    from pyscf.mcscf.df import _DFCAS

    owner = source if isinstance(source, _DFCAS) else mean_field
    if not isinstance(owner, _DFCAS | _DFHF) or not owner.with_df:
        return {}
    fitting = owner.with_df
    if fitting.auxmol is None and fitting._cderi is not None:
        raise InputError(
            f"an object with its own fitted integrals is not supported; {USE_THE_SOLVER}"
        )
    return dict((fitting.auxmol or df.make_auxmol(source.mol, fitting.auxbasis))._basis)
