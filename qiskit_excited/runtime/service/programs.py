"""Turn a job into a program for Runtime's Executor, and count the bits that come back.

Runtime's Estimator would give expectation values alone. Those lack the unmitigated value, the
covariance of the terms of one basis, and the noise of the calibration.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from importlib.metadata import version
from typing import NamedTuple, TypeVar

import numpy as np
from qiskit.circuit import ClassicalRegister, QuantumCircuit
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor, QuantumProgram
from samplomatic import build
from samplomatic.samplex import Samplex
from samplomatic.transpiler import generate_boxing_pass_manager

from qiskit_excited.core.errors import DeviceError
from qiskit_excited.runtime.batching import Job, Request, Setting
from qiskit_excited.runtime.compilation.chip import Chip
from qiskit_excited.runtime.compilation.circuits import Step, Template
from qiskit_excited.runtime.compilation.compiler import Compiled, Compiler
from qiskit_excited.runtime.service.failures import one_line
from qiskit_excited.sampling.counts import Tally

# Wire i is measured into bit i of this register.
REGISTER = "wires"
# The number by which samplomatic knows each Pauli letter.
PAULI_CODES = {"I": 0, "Z": 1, "X": 2, "Y": 3}

_Handle = TypeVar("_Handle")
# The arrays of each circuit of a program, by their names.
ProgramResult = Sequence[Mapping[str, np.ndarray]]


class Destination(NamedTuple):
    """Where programs run.

    Attributes:
        decouples: Whether idle qubits get dynamical decoupling.
        is_whole_chip: Whether circuits lie on the physical qubits, or on the wires alone.
    """

    chip: Chip
    decouples: bool
    is_whole_chip: bool


def submit(job: Job, destination: Destination, run: Callable[[QuantumProgram], _Handle]) -> _Handle:
    """Build a job's program, hand it to ``run``, and return what that gives."""
    program, request = QuantumProgram(job.shots_per_randomization), job.request
    twirls_gates = request.twirl and (request.is_planned or len(request.noise_factors) > 1)
    for group in _groups(job):
        settings = [job.settings[index] for index in group]
        compiled, values = settings[0].compiled, np.array([s.parameter_values for s in settings])
        if request.primitive == "sampler":
            circuit = _sampled_circuit(compiled, destination)
            program.append_circuit_item(circuit, values if values.size else None)
            continue
        bases = np.array([_codes(setting.basis) for setting in settings])
        for factor in request.noise_factors:
            factor *= settings[0].noise_factor
            circuit, samplex, basis_input = _twirled_circuit(
                compiled, compiled.qubits, factor, twirls_gates, request.twirl, destination
            )
            arguments = {basis_input: bases} | ({"parameter_values": values} if values.size else {})
            shape = job.randomizations, len(settings)
            program.append_samplex_item(circuit, samplex, arguments, shape=shape)
    if request.calibrates:
        circuit, samplex, basis_input = _twirled_circuit(
            None, job.qubits, 1, False, True, destination
        )
        arguments = {basis_input: _codes("Z" * len(job.qubits))}
        program.append_samplex_item(circuit, samplex, arguments, shape=(job.randomizations,))
    return run(program)


def count_bits(job: Job, result: ProgramResult) -> list[Tally]:
    """Turn a job's result into tallies, in the order that :class:`Job` states."""
    groups, factors = _groups(job), len(job.request.noise_factors)
    if len(result) != (expected := len(groups) * factors + job.request.calibrates):
        raise ValueError(f"the result holds {len(result)} circuits instead of {expected}")
    # Measurement twirling flips bits at random, and reports which.
    flips = f"measurement_flips.{REGISTER}"
    readings = (
        item[REGISTER] ^ item[flips] if flips in item else item[REGISTER] for item in result
    )
    tallies: dict[tuple[int, int], Tally] = {}
    for group in groups:
        width = job.settings[group[0]].compiled.template.num_qubits
        shape = (job.randomizations, len(group), job.shots_per_randomization, width)
        for factor in range(factors):
            bits = next(readings).reshape(shape)
            for column, index in enumerate(group):
                tallies[index, factor] = Tally.of_bits(bits[:, column])
    return [*(tallies[key] for key in sorted(tallies)), *map(Tally.of_bits, readings)]


@cache
def check_runtime() -> None:
    """Before anything is paid for, see that the installed Runtime behaves as we assume.

    A twirled, folded job with one possible outcome runs in Runtime's local mode. That tests the
    order of wires, bases and randomisations, and how the twirling is reported.

    Raises:
        DeviceError: The job failed, or gave another outcome.
    """
    # The -1 eigenstate of Z, and the +1 eigenstates of X and Y, on wires 0, 1 and 2.
    steps = Step("ry", (0,), (None,)), Step("h", (1,), ()), Step("rx", (2,), (np.pi / 2,))
    template = Template(3, (*steps, Step("cx", (0, 1), ()), Step("z", (2,), ())))
    try:
        target = Target.from_configuration(["rz", "sx", "x", "cz", "measure"], num_qubits=3)
        chip = Chip("check", target, "cz")
        setting = Setting(Compiler(chip, chip.qubits).compile(template), np.array([np.pi]), "YXZ")
        job = Job(Request("estimator", [setting], 64, (1, 3), twirl=True), range(1), 8, 8)
        handle = submit(job, Destination(chip, False, True), Executor(AerSimulator()).run)
        if [each.outcomes.tolist() for each in count_bits(job, handle.result())] != [[1], [1], [0]]:
            raise ValueError("it gives the wrong bits")
    except Exception as error:
        installed = " and ".join(f"{n} {version(n)}" for n in ("qiskit-ibm-runtime", "samplomatic"))
        raise DeviceError(
            f"Nothing was sent, because a local test job fails with {installed}: "
            f"{one_line(error)}. Upgrade qiskit-excited, or install it again to get the versions "
            "that it asks for."
        ) from error


def _groups(job: Job) -> list[list[int]]:
    """The settings that share a circuit, which the service then prepares only once."""
    groups: dict[object, list[int]] = {}
    for index, setting in enumerate(job.settings):
        # A sampled circuit without parameters has no axis for its points.
        alone = job.request.primitive == "sampler" and not setting.compiled.angle_indices
        key = index if alone else (setting.compiled.template, setting.noise_factor)
        groups.setdefault(key, []).append(index)
    return list(groups.values())


def _codes(basis: str) -> np.ndarray:
    return np.array([PAULI_CODES[letter] for letter in reversed(basis)], dtype=np.uint8)


# A run returns to a few circuits again and again, at each noise factor.
@lru_cache(maxsize=128)
def _sampled_circuit(compiled: Compiled, destination: Destination) -> QuantumCircuit:
    measured = _measured(compiled.circuit, compiled.template.num_qubits)
    return _placed(measured, compiled.qubits, destination)


@lru_cache(maxsize=256)
def _twirled_circuit(
    compiled: Compiled | None,
    qubits: tuple[int, ...],
    noise_factor: int,
    twirls_gates: bool,
    twirls_readout: bool,
    destination: Destination,
) -> tuple[QuantumCircuit, Samplex, str]:
    """Fold and twirl a circuit; None stands for the all-zeros state.

    Returns:
        The circuit with free one-qubit gates, what draws their angles for a point and a basis, and
        the name by which that takes the basis.
    """
    folded = QuantumCircuit(len(qubits))
    for instruction in compiled.circuit.data if compiled else ():
        # Every entangler is its own inverse, so an odd number of them does what one does.
        for _ in range(noise_factor if instruction.name == destination.chip.entangler else 1):
            folded.append(instruction)
    boxing = generate_boxing_pass_manager(
        enable_gates=twirls_gates,
        measure_annotations="all" if twirls_readout else "change_basis",
        # Twirling idle qubits as well would add gates to them at every fold.
        twirling_strategy="active",
        twirling_group="balanced_pauli",
    )
    template, samplex = build(boxing.run(_measured(folded, len(qubits))))
    (basis_input,) = samplex.inputs().get_specs("basis_changes")
    return _placed(template, qubits, destination), samplex, basis_input.name


def _measured(circuit: QuantumCircuit, num_read: int) -> QuantumCircuit:
    measured = circuit.copy()
    measured.add_register(ClassicalRegister(num_read, REGISTER))
    measured.barrier()
    measured.measure(range(num_read), range(num_read))
    return measured


def _placed(
    circuit: QuantumCircuit, qubits: tuple[int, ...], destination: Destination
) -> QuantumCircuit:
    # A real chip finds the idle times itself. A simulation needs them, to let the qubits decay.
    chip, decouples, is_whole_chip = destination
    if decouples or not is_whole_chip:
        circuit = chip.scheduled(circuit, qubits, decouple=decouples)
    if not is_whole_chip:
        return circuit
    placed = QuantumCircuit(chip.target.num_qubits)
    placed.add_register(*circuit.cregs)
    return placed.compose(circuit, qubits)
