"""The names by which tables and files call the active orbitals."""

from collections import Counter

from qiskit_excited.core.orbitals import OrbitalInfo


def orbital_names(info: OrbitalInfo | None, size: int) -> list[str]:
    """Such as ``"2b1"``, counting the frozen orbitals too; without a point group, 1, 2 and on."""
    if info is None or info.coefficients is None:
        return [str(number) for number in range(1, size + 1)]
    frozen = 0 if info.core_coefficients is None else info.core_coefficients.shape[1]
    # Release 0.1.0 did not record the irreps of frozen orbitals.
    if not info.irrep_names or len(info.core_irreps) != frozen:
        return [str(frozen + number) for number in range(1, size + 1)]
    counts, names = Counter(info.core_irreps), []
    for irrep in info.irreps:
        counts[irrep] += 1
        names.append(f"{counts[irrep]}{info.irrep_names[irrep].lower()}")
    return names
