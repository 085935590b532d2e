"""Circuits for SQD on a device: their layout, their simulation, the journal and the budget."""

import json
from functools import cache

import numpy as np
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_excited import (
    ProblemTooLargeError,
    RuntimeDevice,
    ShotBudgetError,
)
from qiskit_excited.runtime.compilation.compiler import Compiler
from qiskit_excited.runtime.compilation.layout import LadderSearch
from qiskit_excited.runtime.fake.lucj_noise import lucj_noise
from qiskit_excited.runtime.fake.noise import distributions, noise_on
from qiskit_excited.runtime.service.backends import chip_of
from qiskit_excited.sampling.lucj import FOR_SQD, read_lucj
from qiskit_excited.sampling.shots import noisy_shots
from test.diagnostics import reports
from test.runtime.examples import measure, measured, pair
from test.runtime.stand_ins import Api, cloud_backend
from test.sampling.examples import (
    assert_drawn_from,
    electron_counts,
    lucj_circuit,
    probabilities_of,
)

fez = cache(FakeFez)


def shots_of(result):
    return np.array([int(bits, 2) for bits in result.data.meas.get_bitstrings()], dtype=np.uint64)


def sample(device, *circuits, **options):
    return [shots_of(result) for result in device.sampler.run(circuits, **options).result()]


def lattice(links, **options):
    links = CouplingMap(links)
    links.make_symmetric()
    gates = ["rz", "sx", "x", "cz"]
    return GenericBackendV2(links.size(), gates, coupling_map=links, seed=0, **options)


def line(size, **options):
    return lattice([(qubit, qubit + 1) for qubit in range(size - 1)], **options)


def distance(shots, probabilities):
    counts = np.bincount(shots.astype(int), minlength=len(probabilities))
    return np.abs(counts / len(shots) - probabilities).sum() / 2


@pytest.mark.slow
def test_a_ladder_takes_two_gates_for_a_link_and_four_for_a_rung():
    compiler = Compiler(chip_of(fez()))
    assert compiler.coupled_orbitals(12) == (0, 4, 8)
    circuit = lucj_circuit(12, (5, 5), (0, 4, 8), depth=2, same_spin=False)
    compiled = compiler.compile_lucj(read_lucj(circuit))
    assert compiled.circuit.count_ops()["cz"] == 2 * circuit.count_ops()["xx_plus_yy"] + 4 * 3
    assert len(set(compiled.qubits)) == 27
    assert max(fez().target["cz"][link].error for link in compiled.links) < 0.02


def test_a_ladder_avoids_poor_and_broken_places():
    backend = line(17)
    backend.target["sx"][(4,)].error = 0.05
    for link in ((11, 12), (12, 11)):
        backend.target["cz"][link].error = 1
    backend.target["sx"][(14,)].error = 1
    ladder = LadderSearch(chip_of(backend), 3).default()
    assert (set(ladder.qubits), ladder.rungs) == (set(range(5, 12)), (0,))


@pytest.mark.parametrize(("coupled", "has_ladder"), [((1,), True), ((0, 2), True), ((0, 1), False)])
def test_the_compiled_circuit_has_the_same_distribution(coupled, has_ladder):
    chip = chip_of(lattice(CouplingMap.from_grid(3, 3).get_edges()) if has_ladder else line(8))
    circuit = lucj_circuit(3, (1, 2), coupled, layers=2)
    compiled = Compiler(chip).compile_lucj(read_lucj(circuit))
    assert compiled.is_on_ladder == has_ladder
    found = Statevector(compiled.circuit).probabilities(compiled.final_wires)
    np.testing.assert_allclose(found, probabilities_of(circuit), atol=1e-6)


@pytest.mark.parametrize(
    ("backend", "size", "options"),
    [
        (line(7, noise_info=False), 3, {}),
        (line(6, noise_info=False), 3, {}),
        (line(6), 3, {"dry_run": True}),
        (AerSimulator(), 5, {}),
    ],
    ids=["ladder", "chain", "dry run", "simulator"],
)
def test_shots_come_back_in_the_circuits_order(backend, size, options):
    device = RuntimeDevice(backend, seed=1, **options)
    circuit = lucj_circuit(size, (1, 2), depth=2)
    assert_drawn_from(*sample(device, circuit), probabilities_of(circuit))
    assert device.sampler.runner.options.dry_run == bool(options)


@pytest.mark.parametrize("width", [10, 11], ids=["chain", "ladder"])
def test_a_wide_circuit_has_the_readout_errors_of_its_qubits(width):
    backend = line(width)
    for (qubit,), properties in backend.target["measure"].items():
        properties.error = 0.03 * qubit
    device = RuntimeDevice(backend, seed=1)
    (shots,) = sample(device, lucj_circuit(5, (0, 0), (), depth=0, same_spin=False))
    flips = (shots[:, None] >> np.arange(10, dtype=np.uint64) & 1).mean(axis=0)
    np.testing.assert_allclose(flips, 0.03 * np.array(device.usage.physical_qubits), atol=0.02)


@pytest.mark.slow
def test_a_simulator_keeps_its_own_noise():
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0, 1], [0, 1]]))
    device = RuntimeDevice(AerSimulator(noise_model=model), shots=10)
    assert set(*sample(device, lucj_circuit(5, (1, 1), depth=0))) == {2**10 - 1}


@pytest.mark.slow
@pytest.mark.parametrize(("width", "limit"), [(7, 0.025), (6, 0.08)], ids=["ladder", "chain"])
def test_the_model_is_near_the_full_noisy_state(width, limit):
    backend = line(width)
    for name, error in (("cz", 0.012), ("sx", 0.001), ("x", 0.001)):
        for properties in backend.target[name].values():
            properties.error = error
    for properties in backend.target.qubit_properties:
        properties.t1 = properties.t2 = 1e-4
    chip, circuit = chip_of(backend).snapshot().chip(), lucj_circuit(3, (1, 2))
    lucj = read_lucj(circuit)
    compiled = Compiler(chip).compile_lucj(lucj)
    timed = chip.scheduled(compiled.circuit, compiled.qubits, decouple=True)
    full = distributions(timed, np.empty((1, 0)), noise_on(backend, chip, compiled.qubits))[0]
    expected = Statevector(np.sqrt(full)).probabilities(compiled.final_wires)
    noise = lucj_noise(lucj, compiled, chip, decouples=True)
    shots = noisy_shots(lucj, noise, 50_000, np.random.default_rng(0))
    assert distance(shots, expected) < limit
    assert distance(shots, probabilities_of(circuit)) > 0.35


@pytest.mark.slow
def test_only_other_circuits_are_calibrated_and_warned_of():
    deep = pair(0.3)
    for _ in range(300):
        deep.barrier()
        deep.cx(0, 1)
    deep = measured(deep)
    flagged = deep.copy()
    flagged.metadata = {FOR_SQD: True}
    device = RuntimeDevice("fake_manila", shots=100)
    results = device.sampler.run([flagged, lucj_circuit(2, (1, 1), layers=4)]).result()
    assert device.usage.circuits == 2
    assert not any("readout_matrices" in result.metadata for result in results)
    with reports("circuit-too-deep"):
        results = device.sampler.run([flagged, deep]).result()
    assert ["readout_matrices" in result.metadata for result in results] == [False, True]


def test_too_many_qubits_are_refused():
    for backend, size, message in [(fez(), 32, "at most 62"), ("fake_manila", 3, "6 connected")]:
        device = RuntimeDevice(backend)
        with pytest.raises(ProblemTooLargeError, match=message):
            device.sampler.runner.compiler.coupled_orbitals(size)
        with pytest.raises(ProblemTooLargeError, match=message):
            device.sampler.run([lucj_circuit(size, (1, 1), depth=0)])
        assert device.usage.jobs == 0


def test_coupled_orbitals_without_a_ladder():
    assert RuntimeDevice(line(10)).sampler.runner.compiler.coupled_orbitals(5) == (0,)
    assert RuntimeDevice(AerSimulator()).sampler.runner.compiler.coupled_orbitals(5) == (0, 4)


def test_a_mixed_run_resumes_after_a_recalibration(tmp_path):
    def run(backend, decide, **options):
        device = RuntimeDevice(
            backend, mitigation="none", shots=50, journal=tmp_path / "run.jsonl", **options
        )
        coupled = device.sampler.runner.compiler.coupled_orbitals(5)
        seed = device.sampler.runner.planned([1.0], decide)
        circuit = lucj_circuit(5, (2, 2), coupled, depth=1, seed=seed)
        shots = sample(device, circuit, measured(pair(1.0)))
        value = measure(device, pair(1.0), "ZZ").evs
        return device, coupled, np.hstack([*shots, value, *sample(device, circuit)])

    links = CouplingMap.from_heavy_hex(3).get_edges()
    with pytest.raises(ShotBudgetError):
        run(lattice(links), lambda: 7, max_shots=150)
    first, coupled, values = run(lattice(links), pytest.fail)
    assert (first.usage.jobs, first.usage.jobs_replayed) == (3, 2)
    changed = lattice(links)
    for link in first.usage.physical_qubits[:2], first.usage.physical_qubits[1::-1]:
        changed.target["cz"][link].error = 1
    again, same, replayed = run(changed, pytest.fail)
    assert (again.usage.jobs_replayed, same) == (3, coupled)
    assert again.usage.physical_qubits == first.usage.physical_qubits
    np.testing.assert_array_equal(replayed, values)
    records = map(json.loads, (tmp_path / "run.jsonl").read_text().splitlines())
    assert [len(record["qubits"]) for record in records if "qubits" in record] == [2, 2, 0]


@pytest.mark.slow
def test_the_widest_circuits_are_counted_capped_and_replayed(tmp_path):
    size = 31
    options = {"shots": 300, "journal": tmp_path / "run.jsonl"}
    dry = RuntimeDevice(fez(), dry_run=True, **options)
    circuit = lucj_circuit(
        size, (2, size - 1), dry.sampler.runner.compiler.coupled_orbitals(size), depth=2
    )
    up, down = electron_counts(*sample(dry, circuit), size)
    assert (set(up), set(down)) == ({2}, {size - 1})
    for cap in ({"max_shots": 299}, {"max_minutes": 0.01}):
        with pytest.raises(ShotBudgetError):
            sample(RuntimeDevice(fez(), **options, **cap), circuit)
    first, again = (
        (sample(device := RuntimeDevice(fez(), **options), circuit), device) for _ in range(2)
    )
    np.testing.assert_array_equal(first[0], again[0])
    assert (first[1].usage, first[1].cost, again[1].usage.jobs_replayed) == (dry.usage, dry.cost, 1)
    up, down = electron_counts(*first[0], size)
    assert np.mean((up == 2) & (down == size - 1)) < 0.5
    np.testing.assert_allclose([up.mean(), down.mean()], [2, size - 1], atol=4)


def test_a_real_chip_gets_the_ladder_and_reads_no_ancilla():
    api, circuit = Api(), lucj_circuit(2, (1, 1))
    with RuntimeDevice(cloud_backend(api), shots=2000) as device:
        assert_drawn_from(*sample(device, circuit), probabilities_of(circuit))
    (job,) = api.jobs.values()
    (item,) = job.program.items
    reads = [step.qubits[0] for step in item.circuit.data if step.name == "measure"]
    read = tuple(item.circuit.find_bit(qubit).index for qubit in reads)
    assert sorted(read) == [0, 1, 3, 4]
