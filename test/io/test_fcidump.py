"""FCIDUMP files, written by PySCF and respelled as other programs write them."""

import gzip
import re

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import fcidump

from qiskit_excited import InputError, SCFError, load_problem
from test.diagnostics import reports

HEADER = "&FCI NORB=6,NELEC=4,MS2=0,ORBSYM={},ISYM=1,\n&END\n"


@pytest.fixture(scope="module")
def lih():
    molecule = gto.M(atom="Li 0 0 0; H 0 0 1.6", symmetry="C2v", verbose=0)
    return scf.RHF(molecule).run(conv_tol=1e-12)


@pytest.fixture(scope="module")
def exact(lih):
    return fci.FCI(lih.mol, lih.mo_coeff).kernel()[0]


def dumped(method, orbitals, folder):
    """The rows of an FCIDUMP, without its header."""
    fcidump.from_mo(method.mol, str(folder / "dump"), orbitals, orbsym=[0] * 6)
    return (folder / "dump").read_text().split("&END\n")[1]


@pytest.fixture(scope="module")
def rows(lih, tmp_path_factory):
    return dumped(lih, lih.mo_coeff, tmp_path_factory.mktemp("rows"))


def labels(irreps):
    return ",".join(map(str, irreps))


@pytest.mark.parametrize(
    "respell",
    [
        str,
        str.lower,
        lambda text: text.replace("\n&END", " /"),
        lambda text: text.replace(",", ",\n").replace("ISYM", "UHF=.FALSE.,\nISYM"),
        lambda text: text.replace("&", "$").replace("1,1,1,", "3*1,"),
        lambda text: re.sub(
            r"-?\d\.\d+(e-\d+)?", lambda m: f"{float(m[0]):.15E}".replace("E", "D"), text
        ),
        lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text),
        lambda text: text + "-2.3 1 0 0 0\n\n",
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_spellings(respell, lih, rows, exact, write, spectrum):
    problem = load_problem(write(respell(HEADER.format(labels(lih.orbsym + 1)) + rows)))
    assert spectrum(problem)[0] == pytest.approx(exact, abs=1e-9)
    assert problem.reference_energy == pytest.approx(lih.e_tot, abs=1e-9)
    assert problem.hamiltonian.constants == pytest.approx({"core_energy": lih.energy_nuc()})
    assert problem.orbital_info.irreps == (0, 0, 0, 2, 3, 0)
    assert problem.properties.angular_momentum is not None
    assert problem.properties.electronic_dipole_moment is None


@pytest.mark.parametrize(
    ("orbsym", "names"),
    [
        ("1,1,1,3,4,1", "111341"),
        ("0,0,0,2,3,0", "000230"),
        ("1,1,1,1,1,1", ""),
        ("1,2,1,3,4,1", ""),
        ("1,1,3", ""),
    ],
)
def test_orbsym_is_kept_only_if_the_integrals_obey_it(orbsym, names, rows, exact, write, spectrum):
    problem = load_problem(write(HEADER.format(orbsym) + rows))
    info = problem.orbital_info
    assert "".join(info.irrep_names.get(irrep, "") for irrep in info.irreps) == names
    assert info.point_group is None
    assert spectrum(problem)[0] == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mixed", [False, True])
def test_any_orbitals_come_into_hartree_fock_order(seed, mixed, lih, write, tmp_path, spectrum):
    rng = np.random.default_rng(seed)
    change = np.linalg.qr(rng.normal(size=(6, 6)))[0] if mixed else rng.permutation(np.eye(6))
    path = write(HEADER.format("6*1") + dumped(lih, lih.mo_coeff @ change, tmp_path))
    problem = load_problem(path, active_space=(2, 2))
    np.testing.assert_allclose(problem.orbital_energies, lih.mo_energy[1:3], atol=1e-6)
    assert spectrum(problem)[0] == pytest.approx(mcscf.CASCI(lih, 2, 2).kernel()[0], abs=1e-7)


@pytest.mark.parametrize(
    ("options", "particles"),
    [({"spin": 2}, (3, 1)), ({"charge": 1}, (2, 1)), ({"charge": 3}, (1, 0))],
)
def test_charge_and_spin(options, particles, lih, rows, write, spectrum):
    problem = load_problem(write(HEADER.format("1,1,1,3,4,1") + rows), **options)
    assert problem.num_particles == particles
    expected = fci.FCI(lih.mol, lih.mo_coeff).kernel(nelec=particles, wfnsym="A1")[0]
    assert spectrum(problem)[0] == pytest.approx(expected, abs=1e-9)


DIMER = "&FCI NORB=2,NELEC=2 /\n4 1 1 1 1\n4 2 2 2 2\n-1 1 2 0 0\n"


def test_a_site_basis_without_a_core_energy(write, spectrum):
    problem = load_problem(write(DIMER))
    assert problem.reference_energy == pytest.approx(0, abs=1e-10)  # U/2 - 2t
    np.testing.assert_allclose(spectrum(problem), [2 - 8**0.5, 0, 4, 2 + 8**0.5], atol=1e-12)


def test_a_failed_scf_leaves_the_files_basis(write, spectrum, monkeypatch):
    def fail(*_):
        raise SCFError

    monkeypatch.setattr("qiskit_excited.molecules.fcidump_orbitals.lowest_solution", fail)
    assert spectrum(load_problem(write(DIMER)))[0] == pytest.approx(2 - 8**0.5, abs=1e-12)
    with reports("fcidump-scf-not-converged"):
        load_problem(write(DIMER), active_space=(2, 1))


def test_a_cut_is_noticed_until_only_the_core_energy_is_missing(rows, write):
    text = HEADER.format("6*1") + rows
    end = text.rindex("\n", 0, -1)
    line_ends = [match.end() for match in re.finditer("\n", text[:end])]
    for cut in [*line_ends[::7], *line_ends[-12:], *range(5, end, 211)]:
        with pytest.raises(InputError):
            load_problem(write(text[:cut]))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (DIMER.replace("/", "IUHF=1 /"), {}, "unrestricted"),
        (DIMER.replace("/", "UHF=.TRUE. /"), {}, "unrestricted"),
        (DIMER + "4 4 4 4 4\n", {}, "unrestricted"),
        (DIMER + "0 0 0 0 0\n" * 5, {}, "unrestricted"),
        (DIMER + "-2 2 1 0 0\n", {}, "line 4: .* another value"),
        (DIMER + "1 3 1 0 0\n", {}, "line 5: the indices"),
        (DIMER + "1 1 0 1 0\n", {}, "line 5: the indices"),
        (DIMER + "nan 1 1 0 0\n", {}, "line 5: 'nan'"),
        (DIMER + "1 0.5 1 1 0 0\n", {}, "line 5: .*complex"),
        (DIMER + "1 1 1", {}, "line 5: .*cut off"),
        (DIMER.replace("NELEC=2", ""), {}, "NELEC"),
        (DIMER.replace("NELEC=2", "NELEC=3,MS2=0"), {}, "MS2=0 does not fit"),
        (DIMER.replace("NORB=2", "NORB=100000"), {}, "limit of 128"),
        (DIMER.replace("NORB=2", "NORB=65"), {}, "--active-space"),
        (DIMER, {"freeze_core": True}, "freeze_core does not apply"),
        (DIMER, {"basis": "cc-pvdz"}, "basis does not apply"),
    ],
)
def test_refusals(text, options, cause, write):
    with pytest.raises(InputError, match=cause):
        load_problem(write(text), **options)
