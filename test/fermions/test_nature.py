"""Unrestricted orbitals, and problems that a transformer has spoilt."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from qiskit_nature.second_q.drivers import MethodType, PySCFDriver
from qiskit_nature.second_q.transformers import ActiveSpaceTransformer, FreezeCoreTransformer
from scipy.stats import ortho_group

from qiskit_excited import solve
from qiskit_excited.fermions.encoding import Encoding
from qiskit_excited.fermions.operators import spin_squared
from qiskit_excited.fermions.system import ElectronicSystem
from test.diagnostics import reports

BROKEN = "active-space-breaks-symmetry"
O2, LIH = "O 0 0 0; O 0 0 1.2", "Li 0 0 0; H 0 0 1.6"


def transformed(driver, *transformers):
    problem = driver.run()
    for transformer in transformers:
        problem = transformer.transform(problem)
    return problem


def whole_spin_squared(casci):
    """PySCF's S^2 of the state with its frozen electrons put back."""
    core, electrons = casci.ncore[0], casci.mol.nelec
    size = core + casci.ncas
    addresses = (
        fci.cistring.strs2addr(
            size, total, fci.cistring.make_strings(range(casci.ncas), n) << core | 2**core - 1
        )
        for n, total in zip(casci.nelecas, electrons, strict=True)
    )
    vector = np.zeros([fci.cistring.num_strings(size, n) for n in electrons])
    vector[np.ix_(*addresses)] = casci.ci
    orbitals = [each[:, :size] for each in casci.mo_coeff]
    return fci.spin_op.spin_square(vector, size, electrons, orbitals, casci._scf.get_ovlp())[0]


@pytest.mark.parametrize(
    ("atom", "particles", "size", "error"),
    [
        (O2, (4, 2), 4, 0.02),
        (O2, (5, 3), 6, 0.005),
        ("O 0 0 0; H 0 0 0.97", (3, 2), 4, 0.002),
        ("H 0 0 0; H 0 0 1; H 0 0 2", (2, 1), 4, 1e-4),  # nothing is frozen, so it is exact
    ],
)
def test_spin_in_an_unrestricted_active_space(atom, particles, size, error):
    spin = particles[0] - particles[1]
    driver = PySCFDriver(atom, basis="6-31g", spin=spin, method=MethodType.UHF, conv_tol=1e-12)
    with reports("unmatched-spin-orbitals", among_others=True):
        (state,) = solve(transformed(driver, ActiveSpaceTransformer(particles, size)), 1).states
    method = scf.UHF(gto.M(atom=atom, basis="6-31g", spin=spin, verbose=0)).run(conv_tol=1e-12)
    casci = mcscf.UCASCI(method, size, particles).run()
    assert state.energy == pytest.approx(casci.e_tot, abs=1e-6)
    assert state.s_squared >= spin / 2 * (spin / 2 + 1)
    assert state.s_squared == pytest.approx(whole_spin_squared(casci), abs=error)
    assert state.multiplicity == spin + 1


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("mostly_down", [False, True])
def test_no_state_has_less_spin_than_its_projection(seed, mostly_down):
    overlap = ortho_group.rvs(4 + seed % 2, random_state=seed)[:3, :3]
    operator = spin_squared(Encoding.named("jordan-wigner", 6), overlap, mostly_down=mostly_down)
    matrix = operator.to_qiskit().to_matrix()
    excess = np.array([(n & 7).bit_count() - (n >> 3).bit_count() for n in range(64)])
    for spin in (0, 0.5, 1, 1.5):
        inside = excess == (-2 if mostly_down else 2) * spin
        assert np.linalg.eigvalsh(matrix[np.ix_(inside, inside)])[0] > spin * (spin + 1) - 1e-12


def test_unrestricted_orbitals_without_their_overlap():
    problem = PySCFDriver("H 0 0 0; H 0 0 1; H 0 0 2", spin=1, method=MethodType.UHF).run()
    problem.properties.angular_momentum = None
    with reports("no-spin-overlap"):
        ElectronicSystem(problem)


@pytest.mark.parametrize(
    ("atom", "spin", "transformers", "code"),
    [
        (O2, 2, [FreezeCoreTransformer()], "frozen-core-changed-spin"),
        (
            LIH,
            0,
            [ActiveSpaceTransformer(2, 5), ActiveSpaceTransformer(2, 2)],
            "reference-energy-shifted",
        ),
        ("N 0 0 0; O 0 0 1.15", 1, [ActiveSpaceTransformer((4, 3), 6)], BROKEN),
        ("C 1 2 3", 2, [ActiveSpaceTransformer((3, 1), 4)], BROKEN),
        (O2, 0, [ActiveSpaceTransformer(8, 6)], BROKEN),
    ],
)
def test_a_spoilt_problem_is_flagged(atom, spin, transformers, code):
    basis = "6-31g" if code == BROKEN else "sto-3g"
    driver = PySCFDriver(atom, basis=basis, spin=spin, method=MethodType.ROHF)
    with reports(code):
        ElectronicSystem(transformed(driver, *transformers))


@pytest.mark.parametrize(
    ("driver", "size"),
    [
        (PySCFDriver("N 0 0 0; N 0.6 0.6 0.6", basis="6-31g"), (6, 6)),
        (PySCFDriver("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"), (4, 4)),
        (PySCFDriver(LIH), (2, 3)),
        (PySCFDriver(LIH, method=MethodType.RKS, xc_functional="b3lyp"), (2, 2)),
    ],
)
def test_a_sound_problem_is_not(driver, size):
    with reports():
        ElectronicSystem(transformed(driver, ActiveSpaceTransformer(*size)))
