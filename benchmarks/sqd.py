"""SQD on N2 and on a spin chain, and its kernels beside those of qiskit-addon-sqd.

    python benchmarks/sqd.py [sizes] [peer] [stretched] [spins] [reference]

It needs the extra ``sqd``, and ``peer`` also needs ``pip install qiskit-addon-sqd``.
"""

import sys
import warnings

import numpy as np
from common import N2, check, duration, header, in_process, integrals, median_timing, row, timed

from qiskit_excited import SQD, ExcitedStatesWarning, RuntimeDevice, load_problem, solve

# PySCF's FCI at 24 qubits, and a separate selected-CI program at 32; ``reference`` has PySCF do
# both. No FCI of 52 qubits fits, and only its ground state is known, to about 1 mHa.
SIZES = {
    24: (
        "--basis 6-31g --active-space 10,12",
        [-108.999583, -108.702740, -108.702740, -108.702551],
    ),
    32: ("--basis 6-31g --freeze-core", [-109.10299, -108.81649, -108.81317, -108.81317]),
    52: ("--basis cc-pvdz --freeze-core", [-109.277]),
}
# The residual at which PySCF's selected CI stops.
PEERS_RESIDUAL = 3e-5


def millihartree(values, digits=2):
    return ", ".join(f"{1e3 * value:.{digits}f}" for value in values)


def sizes():
    """The whole command, in a fresh process."""
    header(
        "Qubits", "Strings", "Sampled", "Final", "Control", "Estimate", "Time", "Memory", "Device"
    )
    for qubits, (flags, exact) in SIZES.items():
        line = f"{flags} --method sqd --backend fake_fez --seed 1 --json -"
        command = [sys.executable, "-m", "qiskit_excited", "solve", N2, *line.split()]
        document, timing, memory = in_process(command)
        states, run = document["states"], document["run"]
        errors = [
            millihartree(state[key] - energy for state, energy in zip(states, exact, strict=False))
            for key in ("sampled_energy", "energy", "control_energy")
        ]
        strings = "{sampled_strings[0]} to {strings[0]:,}".format(**run["sampling"])
        estimates = millihartree(state["method_error"] for state in states)
        costs = (
            duration(timing.wall),
            f"{memory / 1e9:.1f} GB",
            duration(run["device"]["cost"]["seconds"]),
        )
        row(qubits, strings, *errors, estimates, *costs)
    print(f"\nAt {qubits} qubits:", *run["notes"][-2:])
    for state in states:
        gap, error = state["excitation_energy"], state["excitation_method_error"]
        print(state["term"], f"{state['energy']:.5f} Ha; gap, error:", millihartree([gap, error]))


def peer():
    """The ground state of the same strings, and the repair of the same shots."""
    from qiskit_addon_sqd.configuration_recovery import recover_configurations
    from qiskit_addon_sqd.fermion import solve_sci

    from qiskit_excited.core.bits import bit_table
    from qiskit_excited.core.resources import single_threaded_blas
    from qiskit_excited.fermions.system import ElectronicSystem
    from qiskit_excited.solvers.result import states_of
    from qiskit_excited.solvers.sqd.determinants import ProductSpace
    from qiskit_excited.solvers.sqd.products import densities
    from qiskit_excited.solvers.sqd.roots import Wanted, lowest_roots, roots_of
    from qiskit_excited.solvers.sqd.samples import Samples, read_samples

    header("Work", "Qubits", "Ours", "qiskit-addon-sqd", "Ratio", "Difference")
    for basis, size, strings in ("6-31g", 12, 300), ("6-31g", 16, 400), ("cc-pvdz", 26, 300):
        problem = load_problem(N2, basis=basis, active_space=(10, size))
        with RuntimeDevice("fake_fez", seed=1) as device:
            result = solve(
                problem,
                1,
                method="sqd",
                sampler=device.sampler,
                shots=20_000,
                grow=False,
                max_strings=strings,
            ).result
        system, vector = ElectronicSystem(problem), states_of(result).vectors[0]
        chosen = np.sort(vector.product.up.strings)
        samples = read_samples(result.counts, 2 * size)

        def diagonalise(k=None, system=system, chosen=chosen, sector=vector.sector):
            """With the density matrices, which the peer's call gives too."""
            with single_threaded_blas():
                space = ProductSpace(system, system.blocks, 0.0)
                subspace = space.subspace((chosen,))
                if k is None:
                    (root,) = roots_of(space, subspace, {sector: 1}, [], PEERS_RESIDUAL)
                else:
                    root = lowest_roots(Wanted(space, k), subspace, [], PEERS_RESIDUAL)[0]
                densities(root.vector, root.vector, two_body=True)
            return root.energy

        ours, energy = median_timing(diagonalise)
        pair, tensors = (chosen.astype(np.int64),) * 2, integrals(problem)
        theirs, found = timed(lambda p=pair, t=tensors, n=size: solve_sci(p, *t, n, (5, 5)))
        check("diagonalisation", difference := abs(energy - found.energy), 1e-6)
        row(
            f"Diagonalise {strings}² determinants",
            2 * size,
            *compared(ours, theirs),
            f"{difference:.0e} Ha",
        )

        row(
            "The same, but our side finds four states",
            2 * size,
            *compared(timed(lambda: diagonalise(4))[0], theirs),
            "",
        )

        space, weights = ProductSpace(system, system.blocks, 0.0), vector.weights()
        rng, bits = np.random.default_rng(0), bit_table(samples.bit_strings, 2 * size)[:, ::-1] > 0

        def repair(space=space, samples=samples, weights=weights, rng=rng):
            return Samples.of(space.repaired(samples.bit_strings, weights, rng), samples.counts)

        ours, repaired = median_timing(repair)
        arguments = bits, samples.counts / samples.counts.sum(), found.orbital_occupancies, 5, 5, 0
        theirs, (rows, shares) = timed(lambda given=arguments: recover_configurations(*given))
        occupations = np.average(bit_table(repaired.bit_strings, 2 * size), 0, repaired.counts)
        check("recovery", difference := np.abs(occupations - shares @ rows[:, ::-1]).max(), 0.01)
        row(
            f"Repair {len(bits):,} bit strings",
            2 * size,
            *compared(ours, theirs),
            f"{difference:.3f} electrons",
        )


def compared(ours, theirs):
    return duration(ours.wall), duration(theirs.wall), f"{theirs.wall / ours.wall:,.1f}"


def stretched():
    """How far random bit strings leave the four states above those of the samples, in mHa."""
    header("N-N, Å", "Sampler", "Before growth", "After growth to 300 strings")
    for length in (1.098, 2.0):
        problem = load_problem(f"N 0 0 0; N 0 0 {length}", basis="6-31g", active_space=(10, 12))
        for name in ("noiseless", "fake_fez"):
            records = []
            for seed in range(2):
                sampler = None if name == "noiseless" else RuntimeDevice(name, seed=seed).sampler
                spectrum = solve(
                    problem, 4, method="sqd", sampler=sampler, seed=seed, max_strings=300
                )
                records.append(spectrum.run["sampling"])
            keys = "advantage_before_growth", "advantage"
            row(length, name, *(millihartree([each[key] for each in records], 1) for key in keys))


def spins():
    """An open Ising chain of 30 spins, whose levels are those of free fermions."""
    from qiskit.quantum_info import SparsePauliOp

    header("J", "Basis states", "Sampled", "Final", "Control", "Estimate", "Time")
    for coupling in (0.2, 0.5):
        terms = [("Z", [i], -1) for i in range(30)] + [
            ("XX", [i, i + 1], -coupling) for i in range(29)
        ]
        modes = 2 * np.linalg.svd(np.eye(30) + coupling * np.eye(30, k=1), compute_uv=False)[::-1]
        exact = -modes.sum() / 2 + np.append(0, modes[:2])
        solver, operator = SQD(k=3, shots=2000, seed=0), SparsePauliOp.from_sparse_list(terms, 30)
        timing, result = timed(lambda s=solver, o=operator: s.compute_eigenvalues(o))
        energies = result.sampled_eigenvalues, result.eigenvalues, result.control_eigenvalues
        errors = [*(each - exact for each in energies), result.method_errors]
        row(
            coupling,
            f"{result.dimension:,}",
            *(f"{e.max():.1e}" for e in errors),
            duration(timing.wall),
        )


def reference():
    """PySCF's FCI for the sizes that it can do. At 32 qubits it takes many minutes."""
    from pyscf import gto, mcscf

    mean_field = gto.M(atom=N2, basis="6-31g", symmetry="D2h", verbose=0).RHF().run()
    for size in (12, 16):
        for irrep, electrons in ("Ag", (5, 5)), ("B1u", (6, 4)), ("B2g", (6, 4)):
            casci = mcscf.CASCI(mean_field, size, electrons).set(wfnsym=irrep)
            casci.fcisolver.conv_tol = 1e-7
            print(2 * size, irrep, f"{casci.kernel()[0]:.6f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ExcitedStatesWarning)
    parts = {part.__name__: part for part in (sizes, peer, stretched, spins, reference)}
    for name in sys.argv[1:] or list(parts)[:-1]:
        parts[name]()
