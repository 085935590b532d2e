"""Large problems, each on one thread: CPU time, peak memory, and the error against PySCF.

python benchmarks/size.py [solve] [large] [h12] [growth]
"""

import json
import sys
import time
import warnings

import numpy as np
from common import (
    N2,
    WATER,
    chain,
    check,
    duration,
    full_ci,
    header,
    in_process,
    integrals,
    median_timing,
    median_timing_near,
    on_one_thread,
    row,
    timed,
)

from qiskit_excited import load_problem, solve
from qiskit_excited.fermions.size import estimate_memory
from qiskit_excited.fermions.system import ElectronicSystem


def solve_here(job):
    problem = load_problem(job["geometry"], **job["options"])
    timing, spectrum = timed(lambda: solve(problem, job["k"], seed=0))
    system = ElectronicSystem(problem)
    num_labels = len({block.label for block in system.blocks})
    return {
        **spectrum.run["cost"],
        "seconds": timing.cpu,
        "energies": spectrum.energies.tolist(),
        "converged": sum(state.converged for state in spectrum.states),
        "estimate": estimate_memory(system.num_orbitals, system.particles, num_labels, job["k"]),
    }


def h12_here(_job):
    from gradients import uccsd
    from pyscf.fci import cistring, direct_spin1

    problem = load_problem(chain(12))
    began = time.perf_counter()
    _, point, function = uccsd(problem)
    check(
        "H12",
        abs(function(0 * point)[0] + problem.nuclear_repulsion_energy - problem.reference_energy),
        1e-7,
    )
    setup = time.perf_counter() - began
    ours, (_, gradient) = median_timing_near(function, point, at_least=5)
    step = 1e-4 * gradient / np.linalg.norm(gradient)
    slope = (function(point + step)[0] - function(point - step)[0]) / 2e-4
    check("H12 gradient", abs(slope - np.linalg.norm(gradient)), 1e-5)
    absorbed = direct_spin1.absorb_h1e(*integrals(problem), 12, (6, 6), 0.5)
    links = [cistring.gen_linkstr_index_trilidx(range(12), 6)] * 2
    vector = np.random.default_rng(0).normal(size=(924, 924))
    theirs, _ = median_timing(
        lambda: direct_spin1.contract_2e(absorbed, vector, 12, (6, 6), links), at_least=5
    )
    return setup, ours.cpu, theirs.cpu


def on_our_integrals(geometry, options, k):
    return full_ci(load_problem(geometry, **options), k)


def irrep_by_irrep(geometry, options, k):
    """PySCF's own SCF and CASCI, with more roots of an irrep until one lies above the k-th."""
    from pyscf import gto, mcscf, scf, symm

    molecule = gto.M(atom=geometry, basis=options["basis"], symmetry=True, verbose=0)
    if molecule.groupname == "Dooh":
        molecule.build(symmetry="D2h")
    mean_field = scf.RHF(molecule).run(conv_tol=1e-11)

    def roots(irrep, count):
        casci = mcscf.CASCI(mean_field, *options["active_space"][::-1])
        casci.fcisolver.set(wfnsym=irrep, nroots=count, conv_tol=1e-8)
        return np.atleast_1d(casci.kernel()[0])

    found = {irrep: roots(irrep, 2) for irrep in symm.param.IRREP_ID_TABLE[molecule.groupname]}
    while True:
        lowest = np.sort(np.concatenate(list(found.values())))[:k]
        if not (short := [irrep for irrep, each in found.items() if each[-1] < lowest[-1]]):
            return lowest
        found |= {irrep: roots(irrep, len(found[irrep]) + 1) for irrep in short}


def solve_rows(cases, reference=on_our_integrals):
    header(
        "Problem",
        "Qubits",
        "Determinants",
        "k",
        "Time",
        "Peak, GB",
        "Estimate, GB",
        "Largest error, mHa",
    )
    for name, geometry, options, k, limit in cases:
        job = {"geometry": geometry, "options": options, "k": k}
        found, _, memory = in_process([sys.executable, __file__, "--solve_here"], job)
        expected = reference(geometry, options, k)
        error = np.abs(found["energies"] - expected).max()
        row(
            name,
            found["qubits"],
            f"{found['determinants']:,}",
            k if found["converged"] == k else f"{k} ({k - found['converged']} flagged)",
            duration(found["seconds"]),
            f"{memory / 1e9:.2f}",
            f"{found['estimate'] / 1e9:.2f}",
            f"{error * 1e3:.1g}",
        )
        check(name, error, limit)


def h12():
    (setup, ours, theirs), _, memory = in_process([sys.executable, __file__, "--h12_here"])
    header(
        "H12 chain, 24 qubits",
        "Set-up",
        "Energy and gradient",
        "`contract_2e`",
        "Ratio",
        "Peak, GB",
    )
    row(
        "UCCSD",
        duration(setup),
        duration(ours),
        duration(theirs),
        f"{ours / theirs:.1f}",
        f"{memory / 1e9:.1f}",
    )


CASES = {
    "growth": lambda: solve_rows(
        [(f"H{n} chain", chain(n), {}, 3, 2e-4) for n in (4, 6, 8)]
        + [("H6 chain", chain(6), {}, k, 2e-4) for k in (1, 6, 12, 24)]
    ),
    "solve": lambda: solve_rows(
        [("N2", N2, {}, 6, 2e-4), ("H2, cc-pVTZ", chain(2, 0.74), {"basis": "cc-pvtz"}, 6, 2e-4)]
    ),
    "large": lambda: solve_rows(
        [
            ("Water (8e,11o), 6-31G", WATER, {"basis": "6-31g", "active_space": (8, 11)}, 4, 1e-3),
            ("N2 (10e,12o), 6-31G", N2, {"basis": "6-31g", "active_space": (10, 12)}, 4, 1e-3),
        ],
        irrep_by_irrep,
    ),
    "h12": h12,
}

if __name__ == "__main__":
    on_one_thread()
    warnings.simplefilter("ignore")
    if sys.argv[1:] in (["--solve_here"], ["--h12_here"]):
        work = solve_here if "solve" in sys.argv[1] else h12_here
        print(json.dumps(work(json.load(sys.stdin))))
    else:
        for case in sys.argv[1:] or CASES:
            CASES[case]()
