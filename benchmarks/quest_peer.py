"""The job of quest.py with PySCF's own solver in place of ours. It prints the excitation energies.

The SCF, the screening and the integrals are the same. It is told which states to average, and
measures no property, so it does less than the command does.
"""

import json
import sys

import numpy as np
from pyscf import fci, mcscf, mrpt

from qiskit_excited import load_problem
from qiskit_excited.chemistry.casscf import run_casscf
from qiskit_excited.core.resources import single_threaded_blas
from qiskit_excited.molecules.mean_field import MeanField
from qiskit_excited.molecules.nature import space_of
from qiskit_excited.molecules.scf import MAX_SERIAL_CASSCF_FUNCTIONS, threads_for


def stock_solver(molecule, block):
    solver = fci.direct_spin1_symm.FCISolver(molecule)
    solver.wfnsym, solver.nroots = block["irrep"], block["states"]
    solver.spin = block["multiplicity"] - 1
    return fci.addons.fix_spin_(solver, shift=0.5, ss=(block["multiplicity"] ** 2 - 1) / 4)


def state_average(mean_field, blocks):
    """What `run_casscf` calls at each step. The vectors of one step start the next."""
    casscf, total = mean_field.active_space(mcscf.CASSCF), sum(block["states"] for block in blocks)
    solvers = [stock_solver(casscf.mol, block) for block in blocks]
    solver = mcscf.state_average_mix_(casscf, solvers, [1 / total] * total).fcisolver
    solver.orbsym = np.array(mean_field.info.irreps)
    shape, vectors = (casscf.ncas, casscf.nelecas), None

    def mean_of(one_body, two_body):
        nonlocal vectors
        energy, vectors = solver.kernel(one_body, two_body, *shape, vectors)
        return energy, *solver.make_rdm12(vectors, *shape)

    return mean_of


def main():
    job = json.load(sys.stdin)
    problem = load_problem(
        job["path"], basis=job["basis"], active_space="auto", states=job["states"]
    )
    mean_field, blocks, energies = MeanField(space_of(problem)), job["averaged"], []
    molecule = mean_field.exact.mol
    with threads_for(molecule, MAX_SERIAL_CASSCF_FUNCTIONS), single_threaded_blas():
        start = mean_field.info.all_coefficients
        orbitals = run_casscf(mean_field, start, state_average(mean_field, blocks)).orbitals
        for block in blocks:
            casci = mean_field.active_space(mcscf.CASCI)
            casci.fcisolver, casci.canonicalization = stock_solver(molecule, block), False
            casci.nelecas = fci.addons._unpack_nelec(sum(casci.nelecas), casci.fcisolver.spin)
            casci.kernel(mean_field.tagged(orbitals))
            for root, energy in enumerate(np.atleast_1d(casci.e_tot)):
                energies.append(energy + mrpt.NEVPT(casci, root=root).kernel())
    print(json.dumps([energy - min(energies) for energy in sorted(energies)]))


if __name__ == "__main__":
    main()
