"""Counts electrons, and decides which orbitals are frozen, active or left out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_excited.circuits.paulis import MAX_QUBITS
from qiskit_excited.core.diagnostics import Code, report
from qiskit_excited.core.errors import (
    OTHER_WAYS_TO_CHOOSE,
    InputError,
    ProblemTooLargeError,
)
from qiskit_excited.io.validation import quoted, whole_number
from qiskit_excited.molecules.orbitals.canonical import Orbitals
from qiskit_excited.molecules.orbitals.choice import Choice
from qiskit_excited.molecules.symmetry.point_groups import atomic_charge

# Twice what the solvers can take on 64 qubits; it bounds the integral transformation.
MAX_ACTIVE_ORBITALS = 64

_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
# Wide enough for a shell that rounded coordinates have split.
SAME_SHELL_HARTREE = 1e-4
# Rotated orbitals may favour one member of a shell by this much, as a small distortion makes them.
_UNEQUAL_WEIGHTS = 0.1
_SPLIT_SHELL = (
    "the active space cuts through a shell of degenerate orbitals, so degenerate states will "
    "split or be missing; include or exclude the whole shell"
)

# Takes a number of active orbitals and their electrons, and raises an error if they are too many.
SizeCheck = Callable[[int, tuple[int, int]], object]


@dataclass(frozen=True)
class Partition:
    """How many orbitals are frozen and how many active, with the active electrons."""

    core: int
    active: int
    particles: tuple[int, int]


def count_particles(neutral: int, charge: int, spin: int | None, orbitals: int) -> tuple[int, int]:
    """N_alpha and N_beta, for a system that has ``neutral`` electrons without the charge."""
    electrons = neutral - whole_number(charge, "charge")
    if electrons < 1:
        raise InputError(f"charge {charge} leaves no electrons (there were {neutral})")
    spin = electrons % 2 if spin is None else whole_number(spin, "spin")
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


def core_orbitals(molecule: Any) -> int:
    """The orbitals of each atom's noble-gas core, less those that a potential replaces."""
    count = 0
    for atom in range(molecule.natm):
        shell = max((z for z in _NOBLE_GASES if z < atomic_charge(molecule, atom)), default=0)
        count += max(0, shell - molecule.atom_nelec_core(atom)) // 2
    return count


def parse_active_space(active_space: object) -> tuple[int, int] | None:
    """The option as (electrons, orbitals)."""
    if active_space is None:
        return None
    if not isinstance(active_space, tuple | list | np.ndarray) or len(active_space) != 2:
        raise InputError(
            f'active_space must be (electrons, orbitals) or "auto", not {quoted(active_space)}'
        )
    electrons, orbitals = (whole_number(n, "each size in active_space") for n in active_space)
    if min(electrons, orbitals) < 1:
        raise InputError("an active space needs at least one electron and one orbital")
    return electrons, orbitals


def partition(
    orbitals: int, particles: tuple[int, int], active_space: object, frozen: int = 0
) -> Partition:
    """Count the frozen and active orbitals, and check that the options allow them.

    Args:
        orbitals: The total number of orbitals.
        particles: The total N_alpha and N_beta.
        active_space: The user's option.
        frozen: How many orbitals ``freeze_core`` asks to freeze.
    """
    alpha, beta = particles
    check_frozen(particles, frozen)
    core, active = frozen, orbitals - frozen
    if (size := parse_active_space(active_space)) is not None:
        electrons, active = size
        core, odd = divmod(alpha + beta - electrons, 2)
        outside = " outside the frozen core" if frozen else ""
        for impossible, cause in (
            (core < frozen, f"there are only {alpha + beta - 2 * frozen} electrons{outside}"),
            (odd, f"it leaves an odd number of the {alpha + beta} electrons outside"),
            (core > beta, f"it must hold all {alpha - beta} unpaired electrons"),
            (alpha - core > active, f"its electrons need at least {alpha - core} orbitals"),
            (core + active > orbitals, f"only {orbitals - core} orbitals lie above the core"),
        ):
            if impossible:
                raise InputError(f"impossible active space ({electrons}e,{active}o): {cause}")
    check_size(active, alpha + beta - 2 * core)
    return Partition(core, active, (alpha - core, beta - core))


def check_frozen(particles: tuple[int, int], frozen: int) -> None:
    """Raise an error unless ``freeze_core`` can freeze so many orbitals."""
    alpha, beta = particles
    if frozen > beta or frozen == alpha:
        raise InputError(
            f"freeze_core needs {frozen} doubly occupied orbitals and an electron outside them, "
            f"but there are {alpha} alpha and {beta} beta electrons"
        )


def check_size(active: int, electrons: int | None = None) -> None:
    """Raise an error if there are too many active orbitals to transform their integrals."""
    if active > MAX_ACTIVE_ORBITALS:
        held = "" if electrons is None else f"{electrons} electrons in "
        raise ProblemTooLargeError(
            f"{held}{active} orbitals ({2 * active} qubits) exceed the limit of "
            f"{MAX_ACTIVE_ORBITALS} active orbitals; choose fewer with "
            f"active_space=(electrons, orbitals) or --active-space E,O; {OTHER_WAYS_TO_CHOOSE}"
        )


def check_qubits(occupations: np.ndarray) -> None:
    """Raise an error if no method can take orbitals with these occupations.

    Whether the memory suffices depends on the method, which makes its own estimate.
    """
    check_size(active := len(occupations), electrons := int(occupations.sum()))
    if 2 * active > MAX_QUBITS:
        raise ProblemTooLargeError(
            f"too large: {electrons} electrons in {active} orbitals ({2 * active} qubits) exceed "
            f"the limit of {MAX_QUBITS} qubits; choose fewer orbitals; {OTHER_WAYS_TO_CHOOSE}"
        )


def select(orbitals: Orbitals, sizes: Partition) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the frozen orbitals, and of the active ones around the highest occupied."""
    return np.arange(sizes.core), np.arange(sizes.core, sizes.core + sizes.active)


def splits_shell(shells: Orbitals, choice: Choice) -> bool:
    """Whether the active space takes more of one orbital of ``shells`` than of a degenerate one."""
    return bool(_split_members(shells, choice)[1].size)


def warn_of_split_shell(shells: Orbitals, choice: Choice) -> None:
    """Warn, in the same words for every frame of a scan so that Python shows it once."""
    weights, members = _split_members(shells, choice)
    if not members.size:
        return
    if choice.description is None:
        message = split_shell_message(shells.occupations[np.union1d(choice.active, members)])
    elif np.allclose(weights, weights.round()):
        missing = ", ".join(map(str, members[weights[members].round() == 0]))
        message = f"{_SPLIT_SHELL}: it lacks the orbital{'s' * (',' in missing)} {missing}"
    else:
        message = _SPLIT_SHELL
    report(Code("split-shell", "{text}")(text=message))


def split_shell_message(occupations: np.ndarray) -> str:
    """The warning, given the occupations of an active space that holds the whole shell."""
    return f"{_SPLIT_SHELL}: ({occupations.sum()}e,{len(occupations)}o) includes it"


def _split_members(shells: Orbitals, choice: Choice) -> tuple[np.ndarray, np.ndarray]:
    """Each orbital's weight in the active space, and the indices of those in a split shell."""
    active = np.linalg.lstsq(shells.coefficients, choice.active_coefficients, rcond=None)[0]
    projector = active @ active.T
    weights = np.diag(projector)
    # The difference between the projector's two eigenvalues within each pair of orbitals.
    spread = np.hypot(weights[:, None] - weights, 2 * (projector - np.diag(weights)))
    is_degenerate = np.abs(shells.energies[:, None] - shells.energies) < SAME_SHELL_HARTREE
    return weights, np.flatnonzero((is_degenerate & (spread > _UNEQUAL_WEIGHTS)).any(axis=0))
