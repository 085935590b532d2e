"""What PySCF hands a solver (integrals, ``orbsym``, ``wfnsym``), and which calculation calls it.

PySCF does not say which point group the ids belong to, what the states are wanted for, or which
step is the last. The call stack does.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from numbers import Integral
from operator import xor
from typing import NamedTuple

import numpy as np
from pyscf import ao2mo, gto, symm
from pyscf.gto import Mole
from pyscf.mcscf.casci import CASBase
from pyscf.mcscf.mc1step import CASSCF
from pyscf.symm.basis import linearmole_irrep2momentum
from pyscf.symm.param import IRREP_ID_TABLE

from qiskit_excited.chemistry.series import symmetric_space
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.orbitals import ActiveSpace, same_irrep
from qiskit_excited.molecules.point_groups import ABELIAN_SUBGROUPS

# Reports a solver's diagnostics, and returns whether its states have converged.
Verdict = Callable[[], bool]


class Symmetry(NamedTuple):
    """The symmetry of the active orbitals and of the states wanted.

    Attributes:
        irreps: Each orbital's id in a subgroup of D2h.
        names: The name of each id; the id itself where the group is unknown.
        irrep: The name of the states' irrep; None without symmetry.
        orbital_momenta: In a linear molecule, each orbital's ``|m|``, negated for a sine.
        momentum: The states' ``|Lambda|``, if their irrep of the subgroup holds others too.
    """

    irreps: tuple[int, ...]
    names: dict[int, str]
    irrep: str | None = None
    orbital_momenta: tuple[int, ...] = ()
    momentum: int | None = None


def read_symmetry(
    orbsym: Sequence[object] | None,
    wfnsym: object,
    molecule: gto.Mole | None,
    num_orbitals: int,
    particles: tuple[int, int],
) -> Symmetry:
    """Without ``wfnsym``, the states get that of the lowest determinant, as they do in PySCF."""
    if orbsym is None or not len(orbsym):
        if wfnsym not in (None, 0, "A"):  # PySCF labels no orbitals in C1
            raise InputError(
                f"wfnsym={wfnsym!r} needs the orbitals' irreps: build the molecule with "
                "symmetry=True, or set orbsym"
            )
        return Symmetry((0,) * num_orbitals, {})
    if len(orbsym) != num_orbitals:
        raise InputError(
            f"orbsym has {len(orbsym)} irreps for {num_orbitals} orbitals; PySCF keeps it from a "
            "solver's first calculation, so set it to None or use a new solver"
        )
    group = molecule.groupname if molecule is not None and molecule.symmetry else None
    ids = [_irrep_id("orbsym", each, group) for each in orbsym]
    irreps = tuple(each % 10 for each in ids)  # the tens count a linear molecule's momentum
    table = IRREP_ID_TABLE.get(ABELIAN_SUBGROUPS.get(group or "", group), {})
    names = {i: name for name, i in table.items()} or {i: str(i) for i in range(8)}
    momenta = tuple(map(linearmole_irrep2momentum, ids)) if group in ("Dooh", "Coov") else ()
    if wfnsym is None:
        unpaired = slice(*sorted(particles))
        irrep, momentum = reduce(xor, irreps[unpaired], 0), sum(momenta[unpaired])
    else:
        wanted = _irrep_id("wfnsym", wfnsym, group)
        irrep, momentum = wanted % 10, linearmole_irrep2momentum(wanted)
    if not names.keys() >= {irrep, *irreps}:
        raise InputError(f"orbsym or wfnsym holds an id that {group or 'D2h'} does not have")
    if not momenta or not (any(momenta) or momentum):
        return Symmetry(irreps, names, names[irrep])
    if any(
        ids.count(each) != ids.count(each ^ 1) for each, m in zip(ids, momenta, strict=True) if m
    ):
        raise InputError(
            f"the active space holds only one orbital of a degenerate pair, so {group} does not "
            f"apply; add its partner, or use symmetry={ABELIAN_SUBGROUPS[group or '']!r}"
        )
    return Symmetry(irreps, names, names[irrep], momenta, abs(momentum))


def read_space(
    h1e: np.ndarray,
    eri: np.ndarray,
    particles: tuple[int, int],
    symmetry: Symmetry,
    tol: float = 1e-3,
) -> ActiveSpace:
    """From any of PySCF's packings.

    PySCF accepts a geometry that is slightly off its group. That leaves far less than ``tol``, in
    hartree, in the integrals that the group forbids.
    """
    size = len(symmetry.irreps)
    if np.shape(h1e) != (size, size):
        raise InputError(
            f"h1e must be one {size} by {size} matrix for both spins, not of shape "
            f"{np.shape(h1e)}; unrestricted calculations such as UCASSCF are not supported"
        )
    if np.iscomplexobj(h1e) or np.iscomplexobj(eri):
        raise InputError("the integrals must be real")
    pairs = size * (size + 1) // 2
    if np.size(eri) not in (size**4, pairs**2, pairs * (pairs + 1) // 2):
        raise InputError(f"eri has {np.size(eri)} values, which do not fit {size} orbitals")
    one, two = np.array(h1e, dtype=float), ao2mo.restore(1, np.array(eri, dtype=float), size)
    if not (np.isfinite(one).all() and np.isfinite(two).all()):
        raise InputError("the integrals contain NaN or infinity")
    space = symmetric_space(one, two, particles, symmetry.irreps, symmetry.names)
    changes = one - space.packed.one_body[0], two - space.packed.two_body[0]
    if max(np.abs(change).max() for change in changes) > tol:
        raise InputError(
            "the integrals lack the symmetry of real orbitals with the irreps in orbsym; PySCF "
            "keeps orbsym from a solver's first calculation, so set it to None if they have changed"
        )
    return space


def axial_generator(symmetry: Symmetry, space: ActiveSpace) -> np.ndarray:
    """The real matrix ``i L_z`` among the active orbitals of a linear molecule.

    It turns each shell's cosine orbitals into its sine orbitals. Their signs and order are free,
    so it is found as the rotation of that form which changes the integrals least.
    """
    one_body, two_body = space.packed.one_body[0], space.packed.two_body[0]
    momenta, irreps = np.array(symmetry.orbital_momenta), np.array(symmetry.irreps)
    is_partner = (momenta[:, None] > 0) & (momenta[:, None] == -momenta)
    pairs = np.argwhere(is_partner & (irreps[:, None] ^ irreps == 1))
    turn = np.zeros_like(one_body)
    if not len(pairs):
        return turn
    changes = []
    for p, q in pairs:
        unit = np.zeros_like(one_body)
        unit[p, q], unit[q, p] = 1, -1
        two = np.tensordot(unit, two_body, 1)
        two = two + two.transpose(1, 0, 2, 3)
        changes.append(
            np.append(unit @ one_body - one_body @ unit, two + two.transpose(2, 3, 0, 1))
        )
    turn[*pairs.T] = np.linalg.svd(changes, full_matrices=False)[0][:, -1]
    for momentum, irrep in product(set(momenta[momenta > 0]), set(irreps)):
        shell = (momenta == momentum) & (irreps == irrep)
        block = np.ix_(shell, is_partner[shell].any(axis=0) & (irreps == irrep ^ 1))
        left, _, right = np.linalg.svd(turn[block])
        turn[block] = momentum * left @ right
    return turn - turn.T


def axial_momentum(generator: np.ndarray, one_body: np.ndarray, two_body: np.ndarray) -> float:
    """The root of ``<L_z^2>``, from a state's density matrices."""
    square = np.vdot(generator @ generator, one_body)
    square += np.einsum("pq,pqrs,rs", generator, two_body, generator)
    return float(np.sqrt(max(-square, 0)))


def _irrep_id(argument: str, irrep: object, group: str | None) -> int:
    """PySCF's id of an irrep that is given by its id or by its name."""
    if isinstance(irrep, Integral) and int(irrep) >= 0:
        return int(irrep)
    if isinstance(irrep, str) and group is None:
        raise InputError(
            f"{argument} holds the name {irrep!r}, but the point group is unknown: give the id, "
            "or set the solver's mol"
        )
    for name, number in IRREP_ID_TABLE.get(group, {}).items():
        if same_irrep(name, irrep):
            return int(number)
    try:
        return int(symm.irrep_name2id(group, irrep))
    except (KeyError, ValueError, TypeError, IndexError, AttributeError, RuntimeError):
        raise InputError(f"{argument} holds {irrep!r}, which is no irrep of {group}") from None


class Caller(NamedTuple):
    """What the call stack shows.

    Attributes:
        molecule: That of the nearest CASCI or CASSCF object, or None.
        casscf: The CASSCF object whose ``kernel`` is running, or None.
        modules: The names of PySCF's modules on the stack.
        may_iterate: Whether that CASSCF has macro iterations left.
    """

    molecule: Mole | None
    casscf: CASSCF | None
    modules: frozenset[str]
    may_iterate: bool


def find_caller() -> Caller:
    """Look through PySCF's own frames on the call stack."""
    molecule = casscf = None
    iteration = 0
    modules, frame = set(), inspect.currentframe()
    while frame is not None:
        if (module := frame.f_globals.get("__name__") or "").startswith("pyscf."):
            modules.add(module)
            code, iteration = frame.f_code, iteration or frame.f_locals.get("imacro", 0)
            owner = frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None
            if molecule is None and isinstance(owner, CASBase):
                molecule = owner.mol
            # The functions named `kernel` call their first argument otherwise, and never finalise.
            is_method = code.co_name == "kernel" and code.co_varnames[:1] == ("self",)
            if casscf is None and is_method and isinstance(owner, CASSCF):
                casscf = owner
        frame = frame.f_back
    may_iterate = casscf is not None and iteration < casscf.max_cycle_macro
    return Caller(molecule, casscf, frozenset(modules), may_iterate)


class _Finalizer:
    """Stands in for a CASSCF object's ``_finalize``, PySCF's hook for a run's end, for one run."""

    def __init__(self, casscf: CASSCF) -> None:
        self.casscf = casscf
        self.verdicts: dict[Verdict, None] = {}

    def __call__(self) -> object:
        casscf = self.casscf
        forget_verdicts(casscf)
        # It stays false if a filter turns a verdict's warning into an error.
        has_converged, casscf.converged = casscf.converged, False
        verdicts = [verdict() for verdict in self.verdicts]
        casscf.converged = has_converged and all(verdicts)
        return casscf._finalize()


def judge_at_end(casscf: CASSCF, verdict: Verdict) -> None:
    """Ask for the verdict when this run has ended, and let ``casscf.converged`` depend on it."""
    finalizer = vars(casscf).get("_finalize")
    if not (isinstance(finalizer, _Finalizer) and finalizer.casscf is casscf):
        finalizer = casscf._finalize = _Finalizer(casscf)
    finalizer.verdicts[verdict] = None


def forget_verdicts(casscf: CASSCF) -> None:
    """Leave the object as it was before `judge_at_end`."""
    if isinstance(vars(casscf).get("_finalize"), _Finalizer):
        del casscf._finalize
