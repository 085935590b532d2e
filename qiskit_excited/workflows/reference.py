"""Reference energies from PySCF's full configuration interaction (FCI) on a problem's integrals.

Davidson's method can skip a root whose symmetry is absent from its starting vectors. So each irrep
is solved separately: by dense diagonalisation where it is small, and otherwise by Davidson's method
with extra roots and randomised starting vectors.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import linear_sum_assignment

from qiskit_excited.core.errors import ExcitedStatesError, InputError, ProblemTooLargeError
from qiskit_excited.core.orbitals import ActiveSpace, same_irrep
from qiskit_excited.core.resources import memory_limit, single_threaded_blas
from qiskit_excited.fermions.size import MAX_IRREPS, estimate_memory
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.results.spectrum import Spectrum
from qiskit_excited.results.states import active_space_energy

# The highest roots of a Davidson run are the least reliable, so this many more are computed.
_EXTRA_ROOTS = 3


def with_exact(spectrum: Spectrum, space: ActiveSpace) -> Spectrum:
    """The spectrum with each state's ``exact_energy``.

    The n-th state is paired with the n-th root, so that a skipped state shows as an error.
    Optimised orbitals replace the problem's own.
    """
    space = space if spectrum._solved is None else spectrum._solved.space
    options, k = spectrum.run["options"], len(spectrum.states)
    if spectrum.states[0].uncorrected_energy is not None:
        roots = _roots_of_corrected(spectrum, space)
    else:
        roots = exact_energies(space, k, options["multiplicity"], options["irrep"])
    by_index = {i: root for i, root in enumerate(roots.tolist()) if not math.isnan(root)}
    states = (replace(s, exact_energy=by_index.get(i)) for i, s in enumerate(spectrum.states))
    if (ground := spectrum.ground_state) is not None:
        ground = replace(ground, exact_energy=float(exact_energies(space, 1)[0]))
    return replace(spectrum, states=tuple(states), ground_state=ground)


def exact_energies(
    space: ActiveSpace,
    k: int,
    multiplicity: int | None = None,
    irrep: str | int | None = None,
    *,
    max_dense: int = 2000,
) -> np.ndarray:
    """The k lowest total energies of this multiplicity and irrep, or all if there are fewer.

    A block of up to ``max_dense`` determinants is diagonalised whole, which cannot skip a root.

    >>> from qiskit_excited import load_problem
    >>> exact_energies(load_problem("H 0 0 0; H 0 0 0.735"), 2, multiplicity=1).round(6)
    array([-1.137306, -0.162753])
    """
    system = ElectronicSystem(space)
    check_fci_size(system.active_space)
    parts = system.integrals.one_body + system.integrals.two_body
    if not system.integrals.is_restricted or any(np.iscomplex(part).any() for part in parts):
        raise InputError("the FCI reference needs real integrals, the same for both spins")
    alpha, beta = system.particles
    if multiplicity is not None:
        alpha, beta = (alpha + beta + multiplicity - 1) // 2, (alpha + beta - multiplicity + 1) // 2
    labels = np.unique(_determinant_labels(system, (alpha, beta))).tolist()
    labels = [each for each in labels if irrep is None or same_irrep(system.irrep(each), irrep)]
    if not labels:
        return np.zeros(0)

    @cache
    def solved(label: int, count: int) -> tuple[np.ndarray, float]:
        """An irrep's lowest roots, and the energy below which none is missing."""
        roots, is_all = _roots(system, (alpha, beta), label, count, max_dense)
        complete_below = np.inf if is_all else roots[-_EXTRA_ROOTS]
        if multiplicity is None:
            return roots, complete_below
        # The roots of spin S are those with M = S that M = S + 1 lacks. Unlike a test of each
        # vector's S^2, this also works where states of different spin are degenerate.
        for root in _roots(system, (alpha + 1, beta - 1), label, len(roots), max_dense)[0]:
            if len(roots) and np.abs(roots - root).min() < 1e-7:  # room for Davidson's error
                roots = np.delete(roots, np.abs(roots - root).argmin())
        return roots, complete_below

    counts, incomplete = dict.fromkeys(labels, math.ceil(k / len(labels)) + _EXTRA_ROOTS), labels
    with single_threaded_blas():
        while incomplete:
            lowest = np.sort(np.concatenate([solved(*each)[0] for each in counts.items()]))[:k]
            needed = lowest[-1] if len(lowest) == k else np.inf
            incomplete = [label for label in labels if solved(label, counts[label])[1] < needed]
            counts |= {label: 2 * counts[label] for label in incomplete}
    return np.asarray(lowest + system.active_space.constant + np.real(system.integrals.constant))


def check_fci_size(space: ActiveSpace) -> None:
    """Raise an error if the reference would not fit in the memory."""
    particles, num_orbitals = space.particles, space.num_orbitals
    if estimate_memory(num_orbitals, particles, MAX_IRREPS) > memory_limit():
        raise ProblemTooLargeError(
            f"{sum(particles)} electrons in {num_orbitals} orbitals are too many for the FCI "
            "reference (--exact) in this machine's memory"
        )


def _roots_of_corrected(spectrum: Spectrum, space: ActiveSpace) -> np.ndarray:
    """For each state, a root of its own spin and irrep near its uncorrected energy.

    A correction picks the lowest from among more states, so their index no longer tells the root.
    """
    states = spectrum.states
    spare = spectrum.run.get("correction", {}).get("states", len(states)) - len(states)
    terms = [(state.multiplicity, state.irrep) for state in states]
    paired = np.full(len(states), np.nan)
    for term in set(terms):
        indices = np.flatnonzero([each == term for each in terms])
        count = len(indices) if term[0] else len(states)
        roots = exact_energies(space, count + spare, *term)
        energies = np.array([active_space_energy(states[index]) for index in indices])
        rows, columns = linear_sum_assignment((energies[:, None] - roots) ** 2)
        paired[indices[rows]] = roots[columns]
    return paired


def _roots(
    system: ElectronicSystem, particles: tuple[int, int], label: int, count: int, max_dense: int
) -> tuple[np.ndarray, bool]:
    """At least so many of one irrep's lowest electronic energies, and whether those are all."""
    from pyscf import lib
    from pyscf.fci import direct_spin1

    mask = _determinant_labels(system, particles) == label
    if not (size := int(mask.sum())):
        return np.zeros(0), True
    integrals = system.integrals.one_body[0], system.integrals.two_body[0]
    shape = system.num_orbitals, particles
    arguments = *(np.ascontiguousarray(part.real) for part in integrals), *shape
    diagonal = np.where(mask, direct_spin1.make_hdiag(*arguments).ravel(), np.inf)
    # Davidson's method gains little once the roots are more than a quarter of the determinants.
    if size <= max(max_dense, 4 * count):
        return np.linalg.eigvalsh(direct_spin1.pspace(*arguments, diagonal, size)[1]), True
    operator = direct_spin1.absorb_h1e(*arguments, fac=0.5)

    def apply(vector: np.ndarray) -> np.ndarray:
        full = np.zeros(len(mask))
        full[mask] = vector
        return np.asarray(direct_spin1.contract_2e(operator, full, *shape)).ravel()[mask]

    # The starts are the eigenvectors among the lowest determinants, and noise of norm 0.2 that adds
    # a component of every symmetry which the irrep does not distinguish.
    lowest = min(size // 2, max(max_dense // 3, 2 * count))
    indices, matrix = direct_spin1.pspace(*arguments, diagonal, lowest)
    starts = np.random.default_rng(0).normal(size=(count, size))
    starts *= np.exp(diagonal.min() - diagonal[mask])
    starts *= 0.2 / np.linalg.norm(starts, axis=1, keepdims=True)
    starts[:, np.cumsum(mask)[indices] - 1] += eigh(matrix)[1][:, :count].T
    converged, roots, _ = lib.davidson1(
        lambda vectors: [apply(vector) for vector in vectors],
        list(starts),
        lib.make_diag_precond(diagonal[mask], level_shift=1e-3),
        tol=1e-10,
        max_cycle=1000,  # nearly degenerate roots converge slowly
        max_space=40,
        nroots=count,
        verbose=0,
    )
    if not all(converged[:-_EXTRA_ROOTS]):
        raise ExcitedStatesError("the FCI reference did not converge")
    return np.asarray(roots), False


def _determinant_labels(system: ElectronicSystem, particles: tuple[int, int]) -> np.ndarray:
    """The irrep label of each determinant, in PySCF's order; empty if the electrons do not fit."""
    from pyscf.fci import cistring

    orbitals = range(system.num_orbitals)
    if not all(0 <= count <= len(orbitals) for count in particles):
        return np.zeros(0, dtype=int)
    alpha, beta = (
        np.bitwise_xor.reduce([(strings >> p & 1) * system.labels[p] for p in orbitals])
        for strings in (np.asarray(cistring.make_strings(orbitals, n)) for n in particles)
    )
    return (alpha[:, None] ^ beta).ravel()
