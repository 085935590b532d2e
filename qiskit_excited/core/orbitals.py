"""A molecule, its orbitals and their irreps, and the integrals of its active space."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from qiskit_excited.core.bits import pair_index
from qiskit_excited.core.pickling import reduced
from qiskit_excited.core.records import InputRecord

# What keyboards and word processors put in place of a prime and of a double prime.
_PRIMES = str.maketrans(dict.fromkeys("′’‘´`ʹʼ", "'") | dict.fromkeys('"″”“ʺ', "''"))
# Spaces, and the marks with which LaTeX and plain text set a subscript or a superscript.
_MARKUP = re.compile(r"\\(?:mathrm|text|rm)|[\s_^{}$\\-]")
# Psi4 writes Ap and App.
_PRIMES_IN_LETTERS = {"ap": "a'", "app": "a''", "adoubleprime": "a''"}


class Block(NamedTuple):
    """The states of one multiplicity and irrep. None stands for any."""

    multiplicity: int | None
    irrep: str | None

    def __str__(self) -> str:
        return f"{self.multiplicity or ''}{self.irrep or ''}"


@dataclass(frozen=True, eq=False)
class ScreenedState:
    """An excited state of the Tamm-Dancoff screening that chooses an active space.

    Attributes:
        excitation_energy: In hartree.
        multiplicity: 2S + 1; None where the screening does not conserve it.
        irrep: The id of its irrep.
        weights: The weight of each pair of natural transition orbitals.
        holes: Coefficients of the orbitals that an electron leaves, one column for each pair.
        particles: The same for the orbitals that it enters.
    """

    excitation_energy: float
    multiplicity: int | None
    irrep: int
    weights: np.ndarray
    holes: np.ndarray
    particles: np.ndarray


@dataclass(frozen=True)
class ExplicitBasis:
    """An atomic basis given by its numbers, in PySCF's internal form.

    Attributes:
        labels: PySCF's label for each atom, such as ``"H"``, ``"H2"`` or ``"GHOST-He"``.
        shells: The shells of each label or element.
        potentials: The core potential of each that has one.
        is_cartesian: Whether the functions are cartesian, with six in a d shell.
        names: The name of the basis of each label that has one, which tells its fitting basis.
    """

    labels: tuple[str, ...]
    shells: Mapping[str, Sequence[object]]
    potentials: Mapping[str, Sequence[object]]
    is_cartesian: bool
    names: Mapping[str, str] = field(default_factory=dict, compare=False)


@dataclass(frozen=True, eq=False)
class MoleculeSpec:
    """Atoms, basis, charge and spin: all that an SCF needs.

    Attributes:
        symbols: Those of the elements. A ghost's is like ``"ghost-He"``.
        bohr: The positions, of shape (atoms, 3).
        basis: The name of the atomic basis, or one for each element, as in ``"sto-3g, O=6-31g"``.
        spin: N_alpha - N_beta.
        explicit_basis: That of a PySCF object or a Molden file. ``basis`` is then only a name to
            show.
    """

    symbols: tuple[str, ...]
    bohr: np.ndarray
    basis: str
    charge: int
    spin: int
    explicit_basis: ExplicitBasis | None = None


@dataclass(frozen=True, eq=False)
class OrbitalInfo:
    """The symmetry and origin of an active space's orbitals.

    Attributes:
        irreps: One id for each active orbital. The id of a product is the XOR of the ids, and 0
            is totally symmetric.
        irrep_names: The name of every id of the group. Empty where the symmetry is unknown.
        point_group: Such as ``"C2v"``; None where unknown.
        source: JSON values that say how to build the problem again.
        molecule: In the frame of ``coefficients`` and the dipoles; None for an FCIDUMP.
        coefficients: MO coefficients, of shape (atomic orbitals, active orbitals). None where there
            is no atomic basis.
        core_coefficients: The same for the frozen, doubly occupied orbitals.
        virtual_coefficients: The same for the orbitals that stay empty.
        core_irreps: One id for each frozen orbital.
        virtual_irreps: One id for each empty orbital.
        ranks: The place of each frozen, active and empty orbital in the order in which they are
            numbered. If it is empty, that is the order in which they stand.
        averaged: Whether the orbitals were averaged over a degenerate shell, and so are not the
            lowest determinant's own.
        chosen: How the active orbitals were chosen, in words; None if by their energies.
        screened: The low states of the screening for ``active_space="auto"``.
        limited_by: Whose ``max_orbitals`` bounded that choice; None if none did.
        is_automatic: Whether the program chose the basis or the orbitals. `solve` then aims at
            real energies.
        averaged_states: How many states of each block an optimisation of the orbitals is to
            average at least, so that all points of a scan average the same.
        file_order: For an FCIDUMP, the place of each active orbital among them in the file. It is
            empty if an SCF has replaced the file's orbitals.
        orbitals_in_file: If it has, and all are active, their coefficients in the file's own.
        multiplicity: The only 2S + 1 that the source's own solver allows, which `solve` then keeps.
        irrep: The same for an irrep.
    """

    irreps: tuple[int, ...]
    irrep_names: Mapping[int, str] = field(default_factory=dict)
    point_group: str | None = None
    source: InputRecord = field(default_factory=lambda: InputRecord())
    molecule: MoleculeSpec | None = None
    coefficients: np.ndarray | None = None
    core_coefficients: np.ndarray | None = None
    virtual_coefficients: np.ndarray | None = None
    core_irreps: tuple[int, ...] = ()
    virtual_irreps: tuple[int, ...] = ()
    averaged: bool = False
    chosen: str | None = None
    screened: tuple[ScreenedState, ...] = ()
    limited_by: Literal["default", "chip", "user"] | None = None
    is_automatic: bool = False
    averaged_states: tuple[tuple[Block, int], ...] = ()
    file_order: tuple[int, ...] | None = None
    orbitals_in_file: np.ndarray | None = None
    multiplicity: int | None = None
    irrep: str | None = None
    ranks: tuple[int, ...] = ()

    @property
    def atoms(self) -> tuple[tuple[str, tuple[float, ...]], ...]:
        """The molecule's symbols, each with its position in bohr."""
        if (molecule := self.molecule) is None:
            return ()
        return tuple(zip(molecule.symbols, map(tuple, molecule.bohr.tolist()), strict=True))

    @property
    def basis(self) -> str | None:
        """The name of the molecule's basis."""
        return self.molecule.basis if self.molecule else None

    @property
    def active(self) -> slice:
        """Where the active orbitals are in `all_coefficients`."""
        return slice(len(self.core_irreps), len(self.core_irreps) + len(self.irreps))

    @property
    def all_coefficients(self) -> np.ndarray:
        """Those of the frozen, the active and the empty orbitals, side by side."""
        parts = self.core_coefficients, self.coefficients, self.virtual_coefficients
        return np.hstack([part for part in parts if part is not None])

    def with_coefficients(self, orbitals: np.ndarray) -> OrbitalInfo:
        """The same with other `all_coefficients`, which have the same irreps."""
        core, active, empty = np.hsplit(np.array(orbitals), [self.active.start, self.active.stop])
        return replace(
            self, core_coefficients=core, coefficients=active, virtual_coefficients=empty
        )

    def at(self, bohr: np.ndarray) -> OrbitalInfo:
        """The same with the atoms moved, and in C1. The coefficients stay as they are."""
        return replace(
            self,
            molecule=self.molecule and replace(self.molecule, bohr=np.array(bohr)),
            point_group="C1",
            irrep_names={0: "A"},
            core_irreps=(0,) * len(self.core_irreps),
            irreps=(0,) * len(self.irreps),
            virtual_irreps=(0,) * len(self.virtual_irreps),
            screened=(),
            averaged_states=(),
        )

    def __reduce__(self) -> tuple[object, ...]:
        document = asdict(self)
        document["explicit_basis"] = (document.pop("molecule") or {}).get("explicit_basis")
        document.update(format_version=1, atoms=self.atoms, basis=self.basis)
        document["averaged_states"] = [(tuple(block), n) for block, n in self.averaged_states]
        return reduced("orbital info", document)


def orbital_info_from_document(document: Mapping[str, Any]) -> OrbitalInfo:
    """The inverse of pickling one. Any entry but ``irreps`` may be absent."""
    values = {name: value for name, value in document.items() if name != "format_version"}
    atoms, basis, explicit = (values.pop(n, None) for n in ("atoms", "basis", "explicit_basis"))
    if atoms:
        (symbols, bohr), source = zip(*atoms, strict=True), values["source"]
        explicit = explicit and ExplicitBasis(**explicit)
        values["molecule"] = MoleculeSpec(
            symbols, np.array(bohr), basis, source["charge"], source["spin"], explicit
        )
    values["screened"] = tuple(ScreenedState(**each) for each in values.get("screened", ()))
    values["averaged_states"] = tuple((Block(*b), n) for b, n in values.get("averaged_states", ()))
    return OrbitalInfo(**values)


@dataclass(frozen=True, eq=False)
class Integrals:
    """One- and two-electron integrals, the latter as chemists' ``(pq|rs)``.

    Attributes:
        one_body: For spin up and spin down. Restricted ones repeat one array.
        two_body: For up-up, down-down, and down (pq) with up (rs). Empty for a one-body operator.
        constant: A term that is part of the operator.
    """

    one_body: tuple[np.ndarray, ...]
    two_body: tuple[np.ndarray, ...] = ()
    constant: complex = 0.0

    @classmethod
    def restricted(cls, one_body: np.ndarray, two_body: np.ndarray | None = None) -> Integrals:
        """The same integrals for both spins."""
        return cls((one_body,) * 2, () if two_body is None else (two_body,) * 3)

    @property
    def is_restricted(self) -> bool:
        """Whether both spins have the same integrals, but for rounding."""
        return all(
            other is group[0] or np.allclose(other, group[0], rtol=0, atol=1e-9)
            for group in (self.one_body, self.two_body)
            for other in group
        )


@dataclass(frozen=True, eq=False)
class ActiveSpace:
    """The electronic Hamiltonian of n active orbitals, with what is known of them.

    ``H = sum(constants) + sum h_pq E_pq + 1/2 sum (pq|rs) (E_pq E_rs - delta_qr E_ps)``

    Attributes:
        packed: Its integrals. Two-body ones may be packed fourfold or eightfold, as PySCF's are.
        particles: The active N_alpha and N_beta.
        orbital_info: The orbitals' symmetry and origin; None for another driver's problem.
        constants: Such as the nuclear repulsion and the frozen core's energy, by name.
        dipoles: The integrals of x, y and z, if they are known.
        dipole_constants: The dipole of the nuclei, and the frozen electrons' sums of positions.
        spin_overlap: The overlaps of the up with the down orbitals, if the problem states them.
        orbital_energies: The diagonal of the Fock matrix.
        reference_energy: The SCF's total energy.
        is_molecular: Whether the problem says that its orbitals are molecular ones.
    """

    packed: Integrals
    particles: tuple[int, int]
    orbital_info: OrbitalInfo | None = None
    constants: Mapping[str, float] = field(default_factory=dict)
    dipoles: tuple[Integrals, ...] = ()
    dipole_constants: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    spin_overlap: np.ndarray | None = None
    orbital_energies: np.ndarray | None = None
    reference_energy: float | None = None
    is_molecular: bool = True

    @property
    def num_orbitals(self) -> int:
        """How many spatial orbitals are active."""
        return len(self.packed.one_body[0])

    @property
    def integrals(self) -> Integrals:
        """Its integrals, with two-body ones of shape (n, n, n, n). Each call unpacks them."""
        distinct = {id(each): each for each in self.packed.two_body}
        whole = {key: _unpacked(each, self.num_orbitals) for key, each in distinct.items()}
        return replace(self.packed, two_body=tuple(whole[id(e)] for e in self.packed.two_body))

    @property
    def constant(self) -> float:
        """What is added to each eigenvalue to give a total energy."""
        return float(sum(self.constants.values()))

    @property
    def fixed_dipole(self) -> np.ndarray:
        """That of the nuclei and the frozen core. A state's is this less its ``<r>``."""
        signed = (
            np.array(part, dtype=float) * (1 if name == "nuclear_dipole_moment" else -1)
            for name, part in self.dipole_constants.items()
        )
        return sum(signed, np.zeros(3))


def _unpacked(two_body: np.ndarray, size: int) -> np.ndarray:
    if two_body.ndim == 1:
        two_body = two_body[pair_index(*np.indices((size * (size + 1) // 2,) * 2))]
    if two_body.ndim == 2:
        pairs = pair_index(*np.indices((size, size)))
        two_body = two_body[pairs[:, :, None, None], pairs]
    return two_body


def orbital_info(problem: object) -> OrbitalInfo | None:
    """That of an active space or a problem, if it came from this package."""
    return getattr(problem, "orbital_info", None)


def same_irrep(first: object, second: object) -> bool:
    """Whether two names are spellings of one irrep. None, an unknown irrep, matches no name.

    >>> [same_irrep('A"', name) for name in ("A''", "a″", "App", "A'")]
    [True, True, True, False]
    >>> [same_irrep("B1u", name) for name in ("b1u", "B₁ᵤ", "B_{1u}", "B1")]
    [True, True, True, False]
    """
    return first is not None and second is not None and _plain(first) == _plain(second)


def _plain(name: object) -> str:
    """The name in lower-case ASCII, with an apostrophe for each prime."""
    text = unicodedata.normalize("NFKC", str(name).translate(_PRIMES)).lower()
    if text.lstrip().startswith("-"):
        return text
    text = _MARKUP.sub("", text)
    return _PRIMES_IN_LETTERS.get(text, text.replace("prime", "'"))
