"""A user's PySCF ``Mole``, or SCF, CASCI or CASSCF object, which is only ever read."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard

import numpy as np

from qiskit_excited.core.diagnostics import Code
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ExplicitBasis, MoleculeSpec
from qiskit_excited.io.geometry import GHOST, Geometry, as_element
from qiskit_excited.molecules.basis import built, molecule_of, molecule_spec
from qiskit_excited.molecules.detection import has_symmetry
from qiskit_excited.molecules.own_orbitals import OwnOrbitals, quasi_restricted
from qiskit_excited.molecules.point_groups import ABELIAN_SUBGROUPS, GROUPS, Symmetry, atom_kinds

if TYPE_CHECKING:
    from pyscf.fci.direct_spin1 import FCIBase
    from pyscf.gto import Mole
    from pyscf.mcscf.casci import CASBase
    from pyscf.scf.hf import SCF

_USE_THE_SOLVER = "to keep it, set mc.fcisolver = PySCFSolver() in the PySCF script instead"
_PARTLY_FITTED = Code(
    "partly-fitted",
    "the object's SCF has density fitting and the object has none; all integrals are fitted here, "
    "so energies differ from its own by the error of the fit",
)


class PySCFObject(Protocol):
    """A PySCF ``Mole``, SCF, CASCI or CASSCF object."""

    verbose: int
    max_memory: int


def is_pyscf_object(source: object) -> TypeGuard[PySCFObject]:
    """Whether the object's class, or one that it derives from, is PySCF's."""
    return any(kind.__module__.partition(".")[0] == "pyscf" for kind in type(source).__mro__)


def built_molecule(source: object) -> Mole | None:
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


def spec_of(molecule: Mole, charge: int | None, spin: int | None) -> MoleculeSpec:
    """A built molecule as plain numbers. A charge or a spin that is given outranks its own."""
    from pyscf import gto

    if hasattr(molecule, "lattice_vectors"):
        raise InputError("periodic systems are not supported")
    if not molecule.natm or not molecule.nbas:
        raise InputError(
            "the PySCF molecule has no atoms or no basis; give a model Hamiltonian as an FCIDUMP"
        )
    for has_it, what in (
        (molecule._pseudo, "a GTH pseudopotential"),
        ((molecule._atm[:, gto.NUC_MOD_OF] == gto.NUC_GAUSS).any(), "finite nuclei"),
        (molecule.omega, "a range-separated Coulomb operator"),
    ):
        if has_it:
            raise InputError(f"a molecule with {what} is not supported; {_USE_THE_SOLVER}")
    labels = tuple(label for label, _ in molecule._atom)
    names = dict.fromkeys(labels, molecule.basis) if isinstance(molecule.basis, str) else {}
    basis = ExplicitBasis(
        labels, _plain(molecule._basis), _plain(molecule._ecp), bool(molecule.cart), names
    )
    geometry = Geometry(tuple(map(_symbol, labels)), molecule.atom_coords(), "bohr")
    geometry.check()
    rebuilt = built(basis, geometry.bohr)
    if rebuilt.nao != molecule.nao or (rebuilt.atom_charges() != molecule.atom_charges()).any():
        raise InputError("the PySCF molecule was changed after it was built; build it again")
    if charge in (None, own := int(rebuilt.nelectron - molecule.nelectron)):
        charge, spin = own, abs(int(molecule.spin)) if spin is None else spin
    return molecule_spec(replace(geometry, charge=charge, spin=spin), _basis_name(molecule), basis)


def stated_symmetry(molecule: Mole) -> Symmetry | None:
    """The group and axes by which PySCF names the molecule's irreps; None if it names none."""
    group = ABELIAN_SUBGROUPS.get(molecule.groupname, molecule.groupname)
    if not molecule.symmetry or group not in GROUPS or molecule._symm_axes is None:
        return None
    symmetry = Symmetry(group, np.array(molecule._symm_axes))
    holds = has_symmetry(atom_kinds(molecule), molecule.atom_coords(), symmetry)
    return symmetry if holds else None


def orbitals_of(source: object, charge: int | None, spin: int | None) -> OwnOrbitals:
    """The orbitals of an SCF, CASCI or CASSCF object.

    Raises:
        InputError: The object has not converged, or its Hamiltonian is not the molecule's own.
    """
    from pyscf.mcscf import casci
    from pyscf.scf import hf

    if isinstance(source, casci.CASBase):
        own, mean_field = _of_cas(source, charge, spin), source._scf
    elif isinstance(source, hf.SCF):
        own, mean_field = _of_scf(source, charge, spin), source
    else:
        raise InputError(
            f"a PySCF {type(source).__name__} object cannot be read; give a Mole, or an SCF, "
            "CASCI or CASSCF object"
        )
    _check_hamiltonian(source, mean_field, molecule_of(own.spec))
    fitted = _auxiliary_basis(source, mean_field)
    if fitted and not getattr(source, "with_df", None):
        own = replace(own, notes=(*own.notes, _PARTLY_FITTED()))
    return replace(own, symmetry=stated_symmetry(source.mol), auxiliary_basis=fitted)


def _of_scf(source: SCF, charge: int | None, spin: int | None) -> OwnOrbitals:
    _check_converged(source, "SCF")
    spec, origin = spec_of(source.mol, charge, spin), "the SCF object"
    coefficients, occupations = _in_our_basis(source, source.mo_coeff), np.array(source.mo_occ)
    if coefficients.ndim == 2:
        return OwnOrbitals(spec, coefficients, origin, occupations=occupations)
    density = np.einsum("spi,si,sqi->pq", coefficients, occupations, coefficients, optimize=True)
    return quasi_restricted(spec, density, origin, coefficients[0])


def _of_cas(source: CASBase, charge: int | None, spin: int | None) -> OwnOrbitals:
    from pyscf.mcscf import mc1step

    kind, mean_field = "CASSCF" if isinstance(source, mc1step.CASSCF) else "CASCI", source._scf
    if not isinstance(source.ncore, int | np.integer):
        raise InputError("an unrestricted CASCI or CASSCF is not supported; use a restricted one")
    # A CASCI only takes its orbitals from the SCF, so it need not have run. It clears the SCF's
    # flag as it makes that restricted, but one that stopped early had converged.
    coefficients = mean_field.mo_coeff if source.mo_coeff is None else source.mo_coeff
    stopped_early = 0 < getattr(mean_field, "cycles", 0) < mean_field.max_cycle
    if kind == "CASSCF":
        _check_converged(source, kind)
    elif (mean_field.mo_coeff is not None or coefficients is None) and not stopped_early:
        _check_converged(mean_field, "CASCI's SCF")
    alpha, beta = (int(count) for count in source.nelecas)
    own_charge = int(source.mol.atom_charges().sum()) - 2 * int(source.ncore) - alpha - beta
    solvers = getattr(source.fcisolver, "fcisolvers", [source.fcisolver])
    solver_spin = _shared(getattr(solver, "spin", None) for solver in solvers)
    own_spin = abs(alpha - beta if solver_spin is None else solver_spin)
    irrep = multiplicity = None
    if charge in (None, own_charge):
        charge, spin = own_charge, own_spin if spin is None else spin
        irrep = _shared(_irrep(source, solver) for solver in solvers)
        if spin == own_spin:
            multiplicity = _shared(_multiplicity(solver, own_spin) for solver in solvers)
    spec, coefficients = spec_of(source.mol, charge, spin), _in_our_basis(source, coefficients)
    active = range(int(source.ncore), int(source.ncore + source.ncas))
    if coefficients.ndim != 2 or active.stop > coefficients.shape[1]:
        raise InputError(f"the {kind} object's active space does not fit its orbitals")
    own = OwnOrbitals(spec, coefficients, f"the {kind} object")
    return replace(own, active=active, irrep=irrep, multiplicity=multiplicity)


def _shared(settings: Iterable[int | None]) -> int | None:
    """The setting on which all the solvers of a mixed average agree."""
    values = set(settings)
    return values.pop() if len(values) == 1 else None


def _multiplicity(solver: FCIBase, spin: int) -> int | None:
    """The 2S + 1 that ``fix_spin_`` asks for: by default the lowest, and else from S(S + 1)."""
    from pyscf.fci.addons import SpinPenaltyFCISolver

    if not isinstance(solver, SpinPenaltyFCISolver):
        return getattr(solver, "multiplicity", None)  # of a PySCFSolver
    square = solver.ss_value
    return spin + 1 if square is None else max(spin + 1, round(np.sqrt(1 + 4 * max(square, 0))))


def _irrep(source: CASBase, solver: FCIBase) -> int | None:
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


def _check_converged(source: SCF | CASBase, kind: str) -> None:
    has_run = source.mo_coeff is not None and getattr(source, "ci", True) is not None
    if not has_run:
        raise InputError(f"the {kind} object has not been run; call its run() first")
    if not np.all(source.converged):
        raise InputError(
            f"the {kind} object has not converged; converge it, or set its converged attribute "
            "to True to use its orbitals as they are"
        )


def _function_order(molecule: Mole) -> np.ndarray:
    """The molecule's basis functions as a rebuilt one has them: by atom, then angular momentum."""
    shells = sorted(
        range(molecule.nbas), key=lambda n: (molecule.bas_atom(n), molecule.bas_angular(n))
    )
    offsets = molecule.ao_loc_nr()
    return np.concatenate([np.arange(offsets[n], offsets[n + 1]) for n in shells])


def _in_our_basis(source: SCF | CASBase, coefficients: object) -> np.ndarray:
    array = np.array(coefficients)
    if array.ndim not in (2, 3) or array.shape[-2] != source.mol.nao or np.iscomplexobj(array):
        raise InputError(
            f"the orbitals of this {type(source).__name__} object are not real, spatial orbitals "
            "in its molecule's basis; use RHF, ROHF or UHF, or their Kohn-Sham forms"
        )
    return array[..., _function_order(source.mol), :]


def _check_hamiltonian(
    source: SCF | CASBase, mean_field: SCF, molecule: Mole, tolerance: float = 1e-8
) -> None:
    """Refuse an object whose integrals are not the ones that its molecule gives."""
    from pyscf.scf import hf

    for attribute, what in (
        ("with_solvent", "a solvent model"),
        ("with_x2c", "the X2C Hamiltonian"),
        ("mm_mol", "QM/MM charges"),
    ):
        if any(getattr(each, attribute, None) for each in (source, mean_field)):
            raise InputError(f"an object with {what} is not supported; {_USE_THE_SOLVER}")
    same = np.ix_(*[_function_order(source.mol)] * 2)
    copy = source.copy()  # PySCF caches what it computes in the object
    differences = {
        "core Hamiltonian": np.asarray(copy.get_hcore())[same] - hf.get_hcore(molecule),
        "overlap": np.asarray(mean_field.get_ovlp())[same] - hf.get_ovlp(molecule),
        "nuclear repulsion": copy.energy_nuc() - molecule.energy_nuc(),
    }
    changed = [name for name, each in differences.items() if np.abs(each).max() > tolerance]
    overridden = {"get_jk", "get_veff", "get_h1eff", "get_h2eff", "ao2mo"}
    if overridden & {*vars(source), *vars(mean_field)} or _has_other_repulsion(mean_field):
        changed.append("electron repulsion")
    if changed:
        raise InputError(
            f"the object's {changed[0]} is not that of its molecule, and a custom Hamiltonian is "
            f"not supported; {_USE_THE_SOLVER}"
        )


def _has_other_repulsion(mean_field: SCF, tolerance: float = 1e-6) -> bool:
    """Whether integrals that the object stores give another Coulomb matrix than the molecule's."""
    from pyscf.scf import hf

    if mean_field._eri is None:
        return False
    molecule = mean_field.mol
    density = np.cos(np.add.outer(*2 * [np.arange(molecule.nao) ** 2])) / molecule.nao
    stored = hf.dot_eri_dm(mean_field._eri, density, hermi=1, with_k=False)[0]
    return bool(np.abs(stored - hf.get_jk(molecule, density, with_k=False)[0]).max() > tolerance)


def _auxiliary_basis(source: SCF | CASBase, mean_field: SCF) -> dict[str, object]:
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
            f"an object with its own fitted integrals is not supported; {_USE_THE_SOLVER}"
        )
    return dict((fitting.auxmol or df.make_auxmol(source.mol, fitting.auxbasis))._basis)


def _symbol(label: str) -> str:
    """The element of a label such as ``H2`` or ``X-He``. A bare ghost counts as hydrogen's."""
    from pyscf.data import elements

    element = as_element(elements._std_symbol_without_ghost(label))
    return GHOST + (element or "H") if elements.charge(label) == 0 else str(element)


def _basis_name(molecule: Mole) -> str:
    """A name to show. The shells themselves say what the basis is."""
    basis = molecule.basis
    if isinstance(basis, dict) and basis and all(isinstance(name, str) for name in basis.values()):
        basis = ", ".join(f"{key}={name}" for key, name in basis.items())
    name = basis if isinstance(basis, str) and "\n" not in basis else "custom basis"
    return name + " (cartesian)" * bool(molecule.cart)


def _plain(value: Any) -> Any:
    """A copy of nested containers that holds only Python's own dicts, lists and numbers."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
