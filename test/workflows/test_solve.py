import numpy as np
import pytest
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.hamiltonians import ElectronicEnergy
from qiskit_nature.second_q.operators.symmetric_two_body import unfold
from qiskit_nature.second_q.problems import ElectronicStructureProblem
from qiskit_nature.second_q.transformers import FreezeCoreTransformer

from qiskit_excited import (
    InputError,
    ProblemTooLargeError,
    load_problem,
    solve,
)
from test.diagnostics import reports
from test.helpers import (
    MAPPERS,
    MOLECULES,
    UNTAPERED,
    WATER,
    chain,
    exact,
    full_ci,
    molecule,
    rectangle,
)

FORMALDEHYDE = "C 0 0 -0.603; O 0 0 0.605; H 0 0.935 -1.182; H 0 -0.935 -1.182"
CASES = {
    **{name: MOLECULES[name] for name in ("h2", "h2-", "h3", "h3+")},
    "lih": ("Li 0 0 0; H 0 0 1.6", {}),
    "beh2": ("Be 0 0 0; H 0 0 1.33; H 0 0 -1.33", {}),
    "water": (WATER, {}),
    "oh": ("O 0 0 0; H 0 0 0.97", {}),
    "o2": ("O 0 0 0; O 0 0 1.208", {"spin": 2, "active_space": (8, 6)}),
    **{f"h4 at {side}": (rectangle(side), {}) for side in (0.5, 0.75, 1, 1.1, 1.5, 2, 2.25, 2.5)},
    "h6": (chain(6, 1.5), {}),
    "formaldehyde": (FORMALDEHYDE, {"basis": "cc-pvdz", "active_space": (6, 5)}),
    # In these, the lowest starts of some block lack its lowest state.
    "stretched hf": ("F 0 0 0; H 0 0 1.9", {}),
    "stretched h5": (chain(5, 2.0), {}),
    "stretched n2": ("N 0 0 0; N 0 0 2.2", {"active_space": (6, 6)}),
}


def check(spectrum, energies, multiplicities):
    np.testing.assert_allclose(spectrum.energies, energies, atol=1e-5)
    assert [state.multiplicity for state in spectrum.states] == multiplicities
    spins = [(multiplicity**2 - 1) / 4 for multiplicity in multiplicities]
    np.testing.assert_allclose([state.s_squared for state in spectrum.states], spins, atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_the_lowest_states_against_full_ci(name):
    geometry, options = CASES[name]
    energies, multiplicities = full_ci(geometry, 8 if "stretched" in name else 6, **options)
    check(solve(load_problem(geometry, **options), len(energies)), energies, multiplicities)


@pytest.mark.parametrize("length", [1.098, 1.8])
@pytest.mark.slow
def test_nitrogen_on_16_qubits(length):
    geometry = f"N 0 0 0; N 0 0 {length}"
    check(solve(load_problem(geometry, freeze_core=True), 6), *full_ci(geometry, 6, frozen=2))


@pytest.mark.parametrize("seed", range(6))
def test_random_hydrogen_clusters_with_no_symmetry(seed):
    rng = np.random.default_rng(seed)
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]) * rng.uniform(0.9, 2.2)
    geometry = "; ".join(f"H {x} {y} {z}" for x, y, z in corners + rng.normal(0, 0.15, (4, 3)))
    check(solve(load_problem(geometry), 6, seed=seed), *full_ci(geometry, 6))


@pytest.mark.slow
def test_a_wide_and_sparse_problem():
    geometry = chain(2, 0.74)
    spectrum = solve(load_problem(geometry, basis="cc-pvtz"), 3)
    assert spectrum.run["cost"]["qubits"] == 56
    check(spectrum, *full_ci(geometry, 3, basis="cc-pvtz"))


@pytest.mark.parametrize(
    ("problem", "strengths"),
    [
        (lambda: molecule("h2"), [None, 0, 0.8706, 0]),
        (lambda: molecule("h3+"), [None, 0, 0, 0.7569, 0.7569]),
        (lambda: load_problem(WATER), [None, 0, 0.0032, 0]),
    ],
)
def test_oscillator_strengths_equal_pyscfs(problem, strengths):
    found = [state.oscillator_strength for state in solve(problem(), len(strengths)).states]
    assert found == pytest.approx(strengths, abs=1e-4)


@pytest.mark.parametrize("method", ["adapt-vqd", "vqd", "ssvqe", "projected", "cqe", "qeom", "qse"])
def test_dipoles_equal_those_of_full_ci(method):
    from pyscf import gto, mcscf, scf

    mol = gto.M(atom=MOLECULES["lih"][0], verbose=0)
    casci = mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-12), 5, 2)
    casci.fcisolver.nroots = 3
    casci.kernel()
    states = solve(molecule("lih"), 3, method=method).states
    for state, vector in zip(states, casci.ci, strict=True):
        expected = scf.hf.dip_moment(mol, casci.make_rdm1(ci=vector), unit="AU", verbose=0)
        np.testing.assert_allclose(state.dipole, expected, atol=3e-3)
    active = casci.mo_coeff[:, 1:]
    density = active @ casci.fcisolver.trans_rdm1(casci.ci[0], casci.ci[2], 5, 2) @ active.T
    expected = abs(np.sum(mol.intor("int1e_r")[2] * density))
    assert states[2].transition_dipole == (0, 0, pytest.approx(expected, abs=3e-3))


@pytest.mark.parametrize("name", UNTAPERED)
def test_a_problem_from_qiskit_natures_driver_under_each_mapper(name):
    problem = FreezeCoreTransformer().transform(PySCFDriver(MOLECULES["lih"][0]).run())
    spectrum = solve(problem, 6, mapper=MAPPERS[name](problem))
    np.testing.assert_allclose(spectrum.energies, exact("lih", 6), atol=1e-6)
    expected = solve(molecule("lih"), 6).states
    for state, twin in zip(spectrum.states, expected, strict=True):
        np.testing.assert_allclose(state.dipole, twin.dipole, atol=2e-3)


def test_unrestricted_orbitals():
    problem = PySCFDriver(chain(3, 1.0), spin=1, method=MethodType.UHF).run()
    check(solve(problem, 6), *full_ci(chain(3, 1.0), 6))


@pytest.mark.parametrize("method", ["adapt-vqd", "vqd", "cqe", "qeom", "qse"])
def test_complex_orbitals(method):
    real = molecule("h3")
    one_body, chemists = (
        np.asarray(unfold(tensor).array if key == "++--" else tensor.array)
        for key, tensor in real.hamiltonian.electronic_integrals.alpha.items()
    )
    ket = np.exp(1j * np.array([0.0, 0.7, 1.9]))
    bra = ket.conj()
    physicists = np.einsum("pqrs,p,q,r,s->prsq", chemists, bra, ket, bra, ket)
    hamiltonian = ElectronicEnergy.from_raw_integrals(
        one_body * np.outer(bra, ket), physicists, auto_index_order=False
    )
    hamiltonian.nuclear_repulsion_energy = real.nuclear_repulsion_energy
    problem = ElectronicStructureProblem(hamiltonian)
    problem.num_particles = (2, 1)
    np.testing.assert_allclose(solve(problem, 5, method=method).energies, exact("h3", 5), atol=1e-6)


def test_a_level_that_k_cuts_is_cut_alike_on_every_run():
    irreps = {solve(molecule("lih"), 4, seed=seed).states[3].irrep for seed in range(5)}
    assert len(irreps) == 1


def test_tapering_says_that_it_removes_states():
    with reports("states-removed-by-tapering"):
        tapered = solve(molecule("h4"), 4, mapper="tapered")
    np.testing.assert_allclose(
        tapered.energies, solve(molecule("h4"), 4, irrep="Ag").energies, atol=1e-6
    )


def test_nothing_to_excite():
    problem = load_problem("He 0 0 0; He 0 0 2")
    for method in ("adapt-vqd", "vqd", "ssvqe", "projected", "cqe", "qeom", "qse"):
        assert solve(problem, 1, method=method).energies == pytest.approx(
            [problem.reference_energy]
        )


def test_an_interruption_keeps_the_states_finished_so_far():
    def interrupt(count, point, cost, metadata, step):
        if step == 3:
            raise KeyboardInterrupt

    with reports("stopped-early"):
        spectrum = solve(molecule("water"), 6, callback=interrupt)
    assert spectrum.stopped == "interrupted"
    np.testing.assert_allclose(spectrum.energies, exact("water", 2), atol=1e-6)


def test_too_large_a_problem_is_refused_with_its_size():
    with pytest.raises(ProblemTooLargeError, match=r"40 qubits, 3.41e\+10 determinants.*active"):
        solve(load_problem(chain(20, 1.0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 5}, "k asks for 5 states, but there are only 4"),
        ({"k": 2, "multiplicity": 3}, "there is only 1"),
        ({"multiplicity": 2}, "no state has multiplicity 2"),
        ({"irrep": "E"}, "there are Ag, B1u"),
        ({"method": "vqe"}, "method must be one of"),
        ({"mapper": "other"}, "mapper must be"),
        ({"ansatz": "uccsd"}, "method adapt-vqd has no option 'ansatz'"),
        ({"method": "vqd", "ansatz": "other"}, "ansatz must be"),
        ({"method": "ssvqe", "variant": "kth"}, "yields one state"),
        ({"estimator": "aer"}, "estimator must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        solve(molecule("h2"), **options)
