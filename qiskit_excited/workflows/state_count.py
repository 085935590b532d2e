"""How many states a problem has."""

from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.fermions.nature import named_mapper
from qiskit_excited.fermions.system import ElectronicSystem


def count_states(
    problem: ElectronicStructureProblem,
    multiplicity: int | None,
    irrep: str | None,
    mapper: str | None,
    *,
    is_sparse: bool = False,
) -> int:
    """The number of states of this multiplicity and irrep that the mapper keeps."""
    # This refuses a huge problem before any mapper works on it.
    system = ElectronicSystem(problem, is_sparse=is_sparse)
    if mapper == "tapered":
        system = ElectronicSystem(problem, named_mapper(mapper, problem), is_sparse=is_sparse)
    elif multiplicity is None and irrep is None:
        return system.num_determinants
    return sum(block.dimension for block in system.select(multiplicity, irrep))
