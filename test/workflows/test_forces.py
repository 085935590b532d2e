"""Nuclear gradients and couplings, against PySCF's own solver and against finite differences."""

import json

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from qiskit.primitives import StatevectorEstimator

from qiskit_excited import InputError, Spectrum, load_problem, scan, solve
from test.diagnostics import reports

# In bohr, off the axes, and with the heavy atom in the middle.
WATER = ("H", "O", "H"), np.array([[1.5, 1.1, 0.4], [0.1, -0.1, 0.2], [-1.2, 1.2, -0.3]])
NH2 = ("H", "N", "H"), WATER[1]
# The same bonds on both sides, in a plane that is tilted against every axis.
TILT = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
SYMMETRIC = WATER[0], np.array([[0, 1.43, 1.1], [0, 0, 0], [0, -1.43, 1.1]]) @ TILT + [0.3, 0, 1]
STEP = 2e-4


def text(symbols, positions):
    return "; ".join(f"{s} {x} {y} {z}" for s, (x, y, z) in zip(symbols, positions, strict=True))


def loaded(symbols, positions, space, spin=0):
    return load_problem(text(symbols, positions), unit="bohr", spin=spin, active_space=space)


def mean_field(symbols, positions, spin=0):
    molecule = gto.M(atom=text(symbols, positions), unit="bohr", spin=spin, verbose=0)
    return molecule.RHF().run(conv_tol=1e-13)


def casci(symbols, positions, space, spin, roots):
    calculation = mcscf.CASCI(mean_field(symbols, positions, spin), *space[::-1])
    calculation.fcisolver.nroots, calculation.canonicalization = roots, False
    return calculation.run()


def direction(atoms):
    vector = np.random.default_rng(1).normal(size=atoms[1].shape)
    return vector / np.linalg.norm(vector)


def assert_equal_up_to_sign(found, expected, atol):
    np.testing.assert_allclose(
        np.sign(np.vdot(found, expected)) * np.array(found), expected, 0, atol
    )


@pytest.mark.parametrize("atoms", [WATER, SYMMETRIC])
def test_gradients_in_hartree_fock_orbitals_equal_pyscfs(atoms):
    spectrum = solve(loaded(*atoms, (4, 4)), 3, nuclear_gradients=True)
    reference = casci(*atoms, (4, 4), 0, 3)
    for index, state in enumerate(spectrum.states):
        expected = reference.Gradients().kernel(state=index)
        np.testing.assert_allclose(state.nuclear_gradient, expected, atol=1e-5)
    assert [coupling.states for coupling in spectrum.couplings] == [(0, 2)]


@pytest.mark.parametrize(("atoms", "space", "spin"), [(WATER, (4, 3), 0), (NH2, (3, 3), 1)])
def test_derivatives_in_hartree_fock_orbitals_equal_finite_differences(atoms, space, spin):
    spectrum = solve(loaded(*atoms, space, spin), 4, nuclear_gradients=True)
    along = direction(atoms)
    here, *sides = (
        casci(atoms[0], atoms[1] + step * along, space, spin, 4) for step in (0, STEP, -STEP)
    )
    slopes = [np.vdot(state.nuclear_gradient, along) for state in spectrum.states]
    np.testing.assert_allclose(slopes, (sides[0].e_tot - sides[1].e_tot) / (2 * STEP), atol=2e-6)

    def overlaps(other):
        filled, core = slice(here.ncore + here.ncas), here.ncore
        basis = gto.intor_cross("int1e_ovlp", here.mol, other.mol)
        orbitals = here.mo_coeff[:, filled].T @ basis @ other.mo_coeff[:, filled]
        # To first order in the step, the frozen orbitals add nothing.
        shape = here.ncas, here.nelecas, orbitals[core:, core:]
        matrix = np.array([[fci.addons.overlap(a, b, *shape) for b in other.ci] for a in here.ci])
        return matrix * np.sign(matrix.diagonal())

    expected = (overlaps(sides[0]) - overlaps(sides[1])) / (2 * STEP)
    found = {each.states: abs(np.vdot(each.derivative, along)) for each in spectrum.couplings}
    assert max(found.values()) > 0.01
    assert found == pytest.approx({pair: abs(expected[pair]) for pair in found}, abs=1e-5)


@pytest.mark.parametrize(
    ("atoms", "space", "spin", "multiplicity", "k"),
    [
        (WATER, (4, 3), 0, 1, 1),
        (WATER, (4, 3), 0, None, 3),
        (SYMMETRIC, (4, 3), 0, 1, 2),
        (NH2, (3, 3), 1, 2, 2),
    ],
)
def test_derivatives_in_optimised_orbitals_equal_pyscfs(atoms, space, spin, multiplicity, k):
    problem = loaded(*atoms, space, spin)
    options = {"multiplicity": multiplicity, "optimize_orbitals": True}
    spectrum = solve(problem, k, nuclear_gradients=True, **options)
    info = spectrum._solved.space.orbital_info
    reference = mcscf.CASSCF(mean_field(*atoms, spin), *space[::-1])
    if multiplicity:
        reference.fix_spin_(ss=spin / 2 * (spin / 2 + 1))
    if k > 1:
        reference.state_average_([1 / k] * k)
    reference.conv_tol, reference.conv_tol_grad = 1e-12, 1e-6
    reference.kernel(
        np.hstack([info.core_coefficients, info.coefficients, info.virtual_coefficients])
    )
    for index, state in enumerate(spectrum.states):
        expected = reference.Gradients().kernel(**({"state": index} if k > 1 else {}))
        np.testing.assert_allclose(state.nuclear_gradient, expected, atol=1e-5)
    assert len(spectrum.couplings) == (k > 1)
    for coupling in spectrum.couplings:
        reference._scf = reference._scf.view(scf.hf.RHF)  # PySCF's couplings fail on an ROHF
        expected = reference.nac_method().kernel(state=coupling.states[::-1])
        assert_equal_up_to_sign(coupling.derivative, expected, 1e-5)
        gap = np.diff(spectrum.energies[list(coupling.states)])
        np.testing.assert_allclose(coupling.interstate, gap * coupling.derivative, atol=1e-7)


def test_gradients_in_optimised_orbitals_equal_finite_differences_of_our_energies():
    along = direction(NH2)
    # A scan carries the orbitals along, so that all three points have the same solution.
    problems = [loaded(NH2[0], NH2[1] + step * along, (3, 3), 1) for step in (-0.002, 0, 0.002)]
    before, here, after = scan(problems, 2, optimize_orbitals=True, nuclear_gradients=True).points
    slopes = [np.vdot(state.nuclear_gradient, along) for state in here.states]
    np.testing.assert_allclose(slopes, (after.energies - before.energies) / 0.004, atol=1e-5)


def test_a_lone_electrons_gradients_equal_finite_differences_of_the_core_hamiltonian():
    def levels(length):
        atoms = f"He 0 0 0; H 0 0 {length}"
        molecule = gto.M(atom=atoms, unit="bohr", basis="6-31g", charge=2, spin=1)
        matrices = scf.hf.get_hcore(molecule), molecule.intor("int1e_ovlp")
        return scf.hf.eig(*matrices)[0][:2] + molecule.energy_nuc()

    options = {"unit": "bohr", "basis": "6-31g", "charge": 2, "active_space": (1, 2)}
    spectrum = solve(load_problem("He 0 0 0; H 0 0 2", **options), 2, nuclear_gradients=True)
    slopes = [state.nuclear_gradient[1][2] for state in spectrum.states]
    np.testing.assert_allclose(slopes, (levels(2 + STEP) - levels(2 - STEP)) / (2 * STEP), 0, 1e-6)


def test_a_jahn_teller_level_has_no_gradient():
    triangle = "H 0 1 0; H 0.8660254038 -0.5 0; H -0.8660254038 -0.5 0"
    with reports("no-derivative"):
        spectrum = solve(
            load_problem(triangle, charge=1), 3, multiplicity=1, nuclear_gradients=True
        )
    assert [state.nuclear_gradient is None for state in spectrum.states] == [False, True, True]
    within = spectrum.couplings[-1]
    assert within.states == (1, 2)
    assert within.derivative is None
    assert np.abs(within.interstate).max() > 0.01
    assert "no-derivative" in [each.code for each in spectrum.diagnostics]


def test_a_level_that_k_cuts_is_still_known_to_be_one():
    triangle = "H 0 1 0; H 0.8660254038 -0.5 0; H -0.8660254038 -0.5 0"
    with reports("no-derivative", among_others=True):
        spectrum = solve(load_problem(triangle), 1, nuclear_gradients=True)
    assert spectrum.states[0].nuclear_gradient is None


def test_a_pi_state_of_a_diatomic_has_a_gradient():
    def energies(length, **options):
        problem = load_problem(f"Li 0 0 0; H 0 0 {length}", unit="bohr", freeze_core=True)
        return solve(problem, 3, multiplicity=1, **options)

    pi = energies(3, nuclear_gradients=True).states[2]
    slope = (energies(3.005).energies[2] - energies(2.995).energies[2]) / 0.01
    assert pi.term == "1Π"
    np.testing.assert_allclose(pi.nuclear_gradient, [[0, 0, -slope], [0, 0, slope]], atol=1e-5)


def test_an_approximate_state_has_no_gradient():
    problem = load_problem("H 0 0 0; H 0 0 1.5; H 0 0 3; H 0 0 4.5")
    with reports("no-derivative", "high-variance", among_others=True):
        spectrum = solve(problem, 3, max_gates=2, nuclear_gradients=True)
    assert spectrum.states[2].nuclear_gradient is None


@pytest.mark.parametrize(
    ("loading", "options", "cause"),
    [
        ({}, {"correction": "nevpt2"}, "NEVPT2 has no nuclear gradient"),
        ({}, {"estimator": StatevectorEstimator()}, "need CI vectors"),
        ({}, {"nuclear_gradients": "yes"}, "nuclear_gradients must be"),
        (
            {"active_space": "auto", "states": 2, "basis": "6-31g"},
            {"optimize_orbitals": False},
            "--optimize-orbitals",
        ),
    ],
)
def test_what_has_no_gradient_is_refused(loading, options, cause):
    problem = load_problem(text(*WATER), unit="bohr", **{"active_space": (2, 2), **loading})
    with pytest.raises(InputError, match=cause):
        solve(problem, 2, **{"nuclear_gradients": True, **options})


def test_an_fcidump_is_refused(tmp_path):
    from pyscf.tools import fcidump

    fcidump.from_scf(mean_field("HH", [[0, 0, 0], [0, 0, 1.4]]), str(tmp_path / "FCIDUMP"))
    with pytest.raises(InputError, match="an FCIDUMP holds only"):
        solve(load_problem(tmp_path / "FCIDUMP"), 2, nuclear_gradients=True)


def test_derivatives_are_printed_saved_and_loaded(tmp_path):
    spectrum = solve(loaded(*WATER, (2, 2)), 3, nuclear_gradients=True)
    spectrum.save(tmp_path / "water.json")
    document = json.loads((tmp_path / "water.json").read_text())
    assert np.shape(document["states"][1]["nuclear_gradient"]) == (3, 3)
    assert Spectrum.load(tmp_path / "water.json") == spectrum
    for part in "Ha/bohr", "1/bohr", "2 O", f"{spectrum.states[1].nuclear_gradient[2][0]:.6f}":
        assert part in str(spectrum)
