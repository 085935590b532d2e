"""The frames of a file or a stretch, refused as early as it is known that none can be solved."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from qiskit_nature.second_q.problems import ElectronicStructureProblem

from qiskit_excited.core.checks import check_dimension
from qiskit_excited.fermions.size import check_size
from qiskit_excited.fermions.system import ElectronicSystem
from qiskit_excited.io.geometry import unit_name
from qiskit_excited.io.source import Source
from qiskit_excited.molecules.frames import Frame, FrameChecks, load_problems
from qiskit_excited.molecules.stretch import Stretch
from qiskit_excited.solvers.registry import DEFAULT_METHOD, METHODS
from qiskit_excited.workflows.recipe import chip_qubits, loaded_for
from qiskit_excited.workflows.state_count import count_states


def solvable_frames(
    source: Source,
    stretch: Stretch | None,
    molecule: Mapping[str, Any],
    k: int | None,
    options: Mapping[str, Any],
    callback: Callable[[int, int], None] | None = None,
    qubits: int | None = None,
) -> tuple[list[Frame], str]:
    """The frames in the model that `loaded_for` takes, and the name of their coordinate.

    Args:
        source: A file or a geometry.
        stretch: As in `load_problems`.
        molecule: The other options of `load_problems` that the user gave.
        k: How many states are wanted, if the user said so.
        options: Those of `solve`.
        callback: Called after each SCF.
        qubits: Those of the chip, if ``options`` does not hold its estimator yet.
    """
    is_sparse = METHODS[options.get("method") or DEFAULT_METHOD].only_samples
    multiplicity, irrep = options.get("multiplicity"), options.get("irrep")

    def check_problem(problem: ElectronicStructureProblem) -> None:
        system = ElectronicSystem(problem, is_sparse=is_sparse)
        count = count_states(problem, multiplicity, irrep, None, is_sparse=is_sparse)
        check_dimension(k or 1, count)
        check_size(system.num_orbitals, system.particles, system.labels, is_sparse=is_sparse)

    checks = FrameChecks(partial(check_size, is_sparse=is_sparse), check_problem)
    load = partial(load_problems, source, stretch=stretch, callback=callback, _checks=checks)
    states = {"states": k, "multiplicity": multiplicity, "irrep": irrep}
    states = {name: value for name, value in states.items() if value is not None}
    qubits = None if is_sparse else qubits or chip_qubits(options.get("estimator"))
    frames = loaded_for(load, molecule, states, qubits)
    unit = unit_name(molecule.get("unit") or "angstrom")
    return frames, f"Bond {stretch[0]}-{stretch[1]} ({unit})" if stretch else "Point"
