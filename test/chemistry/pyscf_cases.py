"""Small molecules for the tests of `PySCFSolver`, and PySCF's own solver as their reference."""

from functools import cache

from pyscf import fci, gto

from qiskit_excited import PySCFSolver

WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
LIH = "Li 0 0 0; H 0 0 1.6"
H2 = "H 0 0 0; H 0 0 0.9"


@cache
def hartree_fock(atom, basis="sto-3g", *, fitted=False, **options):
    method = gto.M(atom=atom, basis=basis, verbose=0, **options).RHF()
    return (method.density_fit() if fitted else method).run(conv_tol=1e-12)


def stock_solver(molecule, multiplicity=None):
    solver = fci.solver(molecule, singlet=False)
    solver.conv_tol = 1e-12
    return fci.addons.fix_spin_(solver, 1, (multiplicity**2 - 1) / 4) if multiplicity else solver


def both(script, method="adapt-vqd", **options):
    """Run ``script(make_solver)`` with our solver and with PySCF's."""
    return (
        script(lambda _, m=None: PySCFSolver(method, multiplicity=m, **options)),
        script(stock_solver),
    )


def with_solver(calculation, solver, **settings):
    calculation.fcisolver = solver.set(**settings)
    return calculation
