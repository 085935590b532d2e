"""Two geometry searches from planar ground states, each checked with PySCF's own solver.

    python benchmarks/geometries.py [formaldehyde] [ethylene]

The exit status is 1 if a search misses what is asked of it.
"""

import logging
import sys
from pathlib import Path

import numpy as np
from common import check, duration, header, on_one_thread, row, timed
from pyscf import gto, mcscf
from pyscf.geomopt import geometric_solver

from qiskit_excited import load_problem, optimize_geometry
from qiskit_excited.core.units import EV_PER_HARTREE

MOLECULES = Path(__file__).parents[1] / "tutorials" / "molecules"
BASIS = "6-31g*"
SINGLETS = {"multiplicity": 1, "optimize_orbitals": True}


def distances(positions):
    return np.linalg.norm(positions[:, None] - positions, axis=2)


def angle(first, second):
    return np.degrees(
        np.arccos(abs(first @ second) / np.linalg.norm(first) / np.linalg.norm(second))
    )


def out_of_plane(centre, tip, left, right):
    """The angle between the bond to ``tip`` and the plane of the other two."""
    return 90 - angle(tip - centre, np.cross(left - centre, right - centre))


def pyscf_singlets(search, step, electrons, orbitals):
    """PySCF's CASSCF, averaged over two singlets, at one of our geometries."""
    atoms = list(zip(search.symbols, search.steps[step].positions, strict=True))
    method = gto.M(atom=atoms, basis=BASIS, verbose=0).RHF().run()
    casscf = mcscf.CASSCF(method, orbitals, electrons).fix_spin_(ss=0).state_average_([0.5, 0.5])
    return casscf.run(conv_tol=1e-11)


def formaldehyde():
    problem = load_problem(MOLECULES / "formaldehyde.xyz", basis=BASIS, active_space=(4, 3))
    ours, search = timed(lambda: optimize_geometry(problem, 1, **SINGLETS))

    def with_pyscf():  # from our first step, which is the start moved at random off its plane
        scanner = pyscf_singlets(search, 1, 4, 3).nuc_grad_method().as_scanner(state=1)
        limits = {"convergence_grms": 6e-5, "convergence_gmax": 1e-4}
        return geometric_solver.optimize(scanner, **limits).atom_coords("angstrom")

    theirs, expected = timed(with_pyscf)
    difference = np.abs(distances(search.positions) - distances(expected)).max()
    bond, bend = distances(search.positions)[0, 1], out_of_plane(*search.positions)
    check("formaldehyde's distances", difference if search.converged else np.inf, 0.002)
    if bond < 1.3 or bend < 20:
        raise SystemExit("formaldehyde has not come out pyramidal, with a longer C-O bond")
    shape = f"C-O {bond:.3f} Å, {bend:.0f}° out of plane"
    agreement = f"Its own search takes {duration(theirs.cpu)}; distances within {difference:.0e} Å"
    row("Formaldehyde (4e,3o), S₁", len(search.steps) - 1, duration(ours.cpu), shape, agreement)


def ethylene():
    problem = load_problem(MOLECULES / "ethylene.xyz", basis=BASIS, active_space=(2, 2))
    ours, search = timed(lambda: optimize_geometry(problem, crossing=(0, 1), **SINGLETS))
    first, second, *hydrogens = search.positions
    groups = (first, second, *hydrogens[0::2]), (second, first, *hydrogens[1::2])
    axis, bend = (
        (second - first) / np.linalg.norm(second - first),
        max(out_of_plane(*g) for g in groups),
    )
    twist = angle(*(np.cross(axis, left - right) for _, _, left, right in groups))
    gap = np.ptp(pyscf_singlets(search, -1, 2, 2).e_states) * EV_PER_HARTREE
    check("ethylene's two singlets", gap if search.converged else np.inf, 0.01)
    if twist < 60 or bend < 30:
        raise SystemExit("ethylene has not come out twisted and pyramidal")
    height, own = search.adiabatic_energy * EV_PER_HARTREE, search.gap * EV_PER_HARTREE
    shape = f"Twisted {twist:.0f}°, {bend:.0f}° out of plane, at {height:.2f} eV; gap {own:.4f} eV"
    agreement = f"Its gap there is {gap:.4f} eV"
    row("Ethylene (2e,2o), S₀/S₁", len(search.steps) - 1, duration(ours.cpu), shape, agreement)


if __name__ == "__main__":
    on_one_thread()
    logging.disable(logging.INFO)  # geomeTRIC's own log, which PySCF turns on
    cases = {"formaldehyde": formaldehyde, "ethylene": ethylene}
    if unknown := set(sys.argv[1:]) - set(cases):
        sys.exit(f"unknown case {', '.join(sorted(unknown))}; choose from {', '.join(cases)}")
    header("Search", "Steps", "Time", "Result", "PySCF's own solver")
    for name in sys.argv[1:] or cases:
        cases[name]()
