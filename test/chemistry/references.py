"""State-averaged CASSCF and its corrections by PySCF alone, from its own SCF and dense CI."""

from functools import cache

import numpy as np
from pyscf import fci, gto, mcpdft, mcscf, mrpt

EV = 27.211386245981


class DenseSolver(fci.direct_spin1.FCISolver):
    """Diagonalises the whole matrix, since an iterative solver may skip a state."""

    def kernel(self, h1e, eri, norb, nelec, ci0=None, ecore=0, nroots=None, **_):
        shape = [fci.cistring.num_strings(norb, n) for n in fci.addons._unpack_nelec(nelec)]
        order, matrix = fci.direct_spin1.pspace(h1e, eri, norb, nelec, np=shape[0] * shape[1])
        energies, vectors = np.linalg.eigh(matrix)
        count, self.converged = nroots or self.nroots, True
        states = [v.reshape(shape).copy() for v in vectors[np.argsort(order)].T[:count]]
        return (energies[:count] + ecore, states) if count > 1 else (energies[0] + ecore, states[0])

    approx_kernel = kernel


@cache
def casci(geometry, basis, active_space, k, *, optimized, spin=0):
    """The k lowest states, in Hartree-Fock's orbitals or in those optimised for their mean."""
    mean_field = gto.M(atom=geometry, basis=basis, spin=spin, verbose=0).RHF().run(conv_tol=1e-12)
    size, orbitals = active_space[::-1], mean_field.mo_coeff
    if optimized:
        casscf = mcscf.CASSCF(mean_field, *size)
        casscf.fcisolver = DenseSolver()
        casscf = casscf.state_average_([1 / k] * k) if k > 1 else casscf
        orbitals = casscf.run(conv_tol=1e-11).mo_coeff
        assert casscf.converged
    states = mcscf.CASCI(mean_field, *size)
    states.fcisolver, states.canonicalization = DenseSolver(), False
    states.fcisolver.nroots = k
    return states.run(orbitals)


def corrected(states, correction):
    """Their energies with a correction, in the uncorrected order."""
    energies = np.atleast_1d(states.e_tot)
    if correction == "nevpt2":
        copies = [states.copy().set(ci=[*states.ci]) for _ in energies]  # NEVPT2 rotates the vector
        return energies + [mrpt.NEVPT(each, root=n).kernel() for n, each in enumerate(copies)]
    on_top = mcpdft.CASCI(states._scf, "tPBE", states.ncas, states.nelecas)
    return np.array([on_top.energy_tot(states.mo_coeff, vector)[0] for vector in states.ci])
