"""LUCJ circuits on fake_fez: their gates, the time to sample them, and the model's accuracy.

python benchmarks/fake_sampling.py [gates] [times] [noiseless] [noisy]

Without arguments it prints all four tables. It needs the extra "sqd".
"""

import sys
from collections import Counter
from functools import cache, partial

import ffsim
import numpy as np
from common import N2, duration, header, row, timed
from pyscf import cc, gto
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_excited import RuntimeDevice
from qiskit_excited.runtime.compilation.compiler import Compiler
from qiskit_excited.runtime.fake.lucj_noise import lucj_noise
from qiskit_excited.runtime.fake.noise import distributions, noise_on
from qiskit_excited.runtime.service.backends import chip_of
from qiskit_excited.sampling.lucj import FOR_SQD, read_lucj
from qiskit_excited.sampling.shots import noiseless_shots, noisy_shots

SIZES = (12, 16, 26)
RUNGS = (0, 4, 8)
SHOTS = 100_000
# Beyond this many wires Aer's density matrix is too slow, and our own exact simulation stands in.
MAX_AER_WIRES = 11


def pairs(size, rungs):
    return [(p, p + 1) for p in range(size - 1)], [(p, p) for p in rungs]


def circuit_of(operator, electrons):
    qubits = range(2 * operator.norb)
    circuit = QuantumCircuit(len(qubits), metadata={FOR_SQD: True})
    circuit.append(ffsim.qiskit.PrepareHartreeFockJW(operator.norb, (electrons,) * 2), qubits)
    circuit.append(ffsim.qiskit.UCJOpSpinBalancedJW(operator), qubits)
    return circuit.measure_all(inplace=False)


@cache
def nitrogen(size, electrons=5, rungs=RUNGS, optimize=True):
    """One layer from the CCSD amplitudes of N2, with so many electrons of each spin."""
    molecule = gto.M(atom=N2, basis="cc-pvdz" if size > 16 else "6-31g", symmetry=True, verbose=0)
    core = 7 - electrons
    frozen = [*range(core), *range(core + size, molecule.nao)]
    ccsd = cc.CCSD(molecule.RHF().run(), frozen=frozen).run()
    operator = ffsim.UCJOpSpinBalanced.from_t_amplitudes(
        ccsd.t2,
        t1=ccsd.t1,
        n_reps=1,
        interaction_pairs=pairs(size, rungs),
        optimize=optimize,
        options={"maxiter": 30},
    )
    return circuit_of(operator, electrons)


def random_layer(size, electrons=5, rungs=RUNGS):
    """Angles of order 1, which are the hardest for the model."""
    operator = ffsim.random.random_ucj_op_spin_balanced(
        size, n_reps=1, interaction_pairs=pairs(size, rungs), diag_coulomb_scale=3, seed=1
    )
    return circuit_of(operator, electrons)


def gates():
    header("Qubits", "Amplitudes", "CZ", "ffsim's CZ", "CZ depth", "ffsim's depth")
    backend = FakeFez()
    compiler = Compiler(chip_of(backend))
    for size in SIZES:
        passes, _ = ffsim.qiskit.generate_lucj_pass_manager(
            backend, size, "heavy-hex", pairs(size, RUNGS), optimization_level=3, seed_transpiler=0
        )
        for optimize in (False, True):
            circuit = nitrogen(size, optimize=optimize)
            both = compiler.compile_lucj(read_lucj(circuit)).circuit, passes.run(circuit)
            counts = [each.count_ops()["cz"] for each in both]
            depths = [each.depth(lambda step: step.name == "cz") for each in both]
            row(2 * size, "optimised" if optimize else "plain", *counts, *depths)


def times():
    header("Qubits", "Fake backend", "Dry run", "Exact, one circuit", "Right electrons")
    RuntimeDevice("fake_fez").sampler.run([nitrogen(SIZES[0])], shots=1000)  # loads the kernels
    for size in SIZES:
        circuits = [nitrogen(size)] * 8
        noisy, dry = (RuntimeDevice("fake_fez", seed=1, dry_run=dry) for dry in (False, True))
        timing, job = timed(partial(noisy.sampler.run, circuits))
        dry_timing, _ = timed(partial(dry.sampler.run, circuits))
        lucj = read_lucj(circuits[0])
        exact, _ = timed(partial(noiseless_shots, lucj, 10_000, np.random.default_rng(1)))
        shots = [int(bits, 2) for pub in job.result() for bits in pub.data.meas.get_bitstrings()]
        share = right_electrons(np.array(shots, dtype=np.uint64), lucj)
        row(2 * size, *(duration(t.wall) for t in (timing, dry_timing, exact)), f"{share:.2%}")


def noiseless():
    header("Qubits", "Circuit", "Distance", "Shot noise", "Largest error of a marginal")
    rng = np.random.default_rng(1)
    cases = [(size, "N₂", nitrogen(size)) for size in SIZES]
    for size, name, circuit in [*cases, (6, "random", random_layer(6, 3, (0, 4)))]:
        lucj = read_lucj(circuit)
        exact, again = (noiseless_shots(lucj, SHOTS, rng) for _ in range(2))
        model = noiseless_shots(lucj, SHOTS, rng, max_work=0, warn=False)
        distances = (f"{distance(exact, other):.3f}" for other in (model, again))
        row(2 * size, name, *distances, f"{marginal_error(exact, model, 2 * size):.3f}")


def noisy():
    header(
        "Qubits", "Circuit", "Errors", "Error-free", "Distance", "Shot noise",
        "Right electrons", "Exactly", "Largest error of a marginal",
    )  # fmt: skip
    rng = np.random.default_rng(1)
    for size, scales in [(4, (1, 10)), (5, (1, 10)), (6, (5,))]:
        for name, make in (("N₂", nitrogen), ("random", random_layer)):
            lucj = read_lucj(make(size, size // 2, (0,)))
            for scale in scales:
                chip = scaled(chip_of(FakeFez()), scale)
                compiled = Compiler(chip).compile_lucj(lucj)
                noise = lucj_noise(lucj, compiled, chip, decouples=True)
                model = noisy_shots(lucj, noise, SHOTS, rng)
                exact, again = exact_noisy_shots(compiled, chip, rng)
                row(
                    2 * size, name, f"× {scale}", f"{np.exp(-noise.rates.sum()):.0%}",
                    *(f"{distance(exact, shots):.3f}" for shots in (model, again)),
                    *(f"{right_electrons(shots, lucj):.3f}" for shots in (model, exact)),
                    f"{marginal_error(model, exact, 2 * size):.3f}",
                )  # fmt: skip


def scaled(chip, scale):
    """The chip with its gate errors and decay so many times as strong, and the same readout."""
    snapshot = chip.snapshot()
    snapshot.t1_t2 = [[time and time / scale for time in pair] for pair in snapshot.t1_t2]
    for name, entries in snapshot.gates.items():
        factor = 1 if name == "measure" else scale
        snapshot.gates[name] = [
            (on, min(error * factor, 1), seconds) for on, error, seconds in entries
        ]
    return snapshot.chip()


def exact_noisy_shots(compiled, chip, rng):
    """Two sets of shots of the compiled and scheduled circuit, from its full noisy state."""
    noise, width = noise_on(None, chip, compiled.qubits), compiled.template.num_qubits
    circuit = chip.scheduled(compiled.circuit, compiled.qubits, decouple=True)
    if circuit.num_qubits <= MAX_AER_WIRES:
        probabilities = aer_distribution(circuit, noise)
    else:
        probabilities = distributions(circuit, np.empty((1, 0)), noise)[0]
    probabilities = probabilities.reshape(-1, 2**width).sum(axis=0).clip(0)
    return rng.choice(2**width, (2, SHOTS), p=probabilities / probabilities.sum()).astype(np.uint64)


def aer_distribution(circuit, noise):
    decaying = circuit.copy_empty_like()
    for step in circuit.data:
        wires = [circuit.find_bit(qubit).index for qubit in step.qubits]
        is_delay = step.name == "delay"
        decaying.append(
            noise.idle_error(*wires, *step.params) if is_delay else step.operation, wires
        )
    decaying.save_probabilities()
    simulator = AerSimulator(noise_model=noise.gates, method="density_matrix")
    probabilities = simulator.run(decaying, shots=1).result().data()["probabilities"]
    for wire, matrix in enumerate(noise.readout):
        probabilities = (matrix @ probabilities.reshape(-1, 2, 2**wire)).ravel()
    return probabilities


def distance(first, second):
    """The total variation distance of two sets of shots."""
    one, other = Counter(first.tolist()), Counter(second.tolist())
    return sum(abs(one[key] / len(first) - other[key] / len(second)) for key in one | other) / 2


def marginal_error(first, second, width):
    qubits = np.arange(width, dtype=np.uint64)
    one, other = ((shots[:, None] >> qubits & 1).mean(axis=0) for shots in (first, second))
    return np.abs(one - other).max()


def right_electrons(shots, lucj):
    down, up = map(np.bitwise_count, np.divmod(shots, np.uint64(2**lucj.num_orbitals)))
    return np.mean((up == lucj.num_electrons[0]) & (down == lucj.num_electrons[1]))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (gates, times, noiseless, noisy)}
    for name in sys.argv[1:] or tables:
        tables[name]()
