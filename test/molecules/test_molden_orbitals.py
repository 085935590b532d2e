"""The basis and orbitals of Molden files, as different programs write them."""

import random
import re
import warnings

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import molden

from qiskit_excited import ExcitedStatesWarning, InputError, load_problem
from qiskit_excited.cli import main
from test.diagnostics import reports
from test.io.test_fuzz import damaged
from test.molecules.casci import assert_can_be_rebuilt, assert_is_casci
from test.molecules.geometries import WATER

# No symmetry and functions up to g, so that every order, sign and norm matters.
BENT = "Li 0 0 0; H 0.4 0.8 1.1; He -1.2 0.9 0.3"
SHELLS = [[2, [1.1, 0.6], [0.4, 0.5]], [3, [0.5, 1.0]], [4, [0.6, 1.0]]]
HIGH = {"Li": gto.load("sto-3g", "Li") + SHELLS, "H": "6-31g", "He": "sto-3g"}


def solved(atom=WATER, kind=scf.RHF, **options):
    return kind(gto.M(atom=atom, verbose=0, **options)).run(conv_tol=1e-11)


@pytest.fixture(scope="module")
def water():
    return solved(basis="6-31g", symmetry=True)


@pytest.fixture(scope="module")
def high():
    return {cart: solved(BENT, basis=HIGH, cart=cart) for cart in (False, True)}


@pytest.fixture
def text_of(tmp_path):
    def written(method, orbitals=None, columns=slice(None)):
        orbitals = method.mo_coeff if orbitals is None else orbitals
        values = {"ene": method.mo_energy[columns], "occ": method.mo_occ[columns]}
        molden.from_mo(method.mol, tmp_path / "file", orbitals[:, columns], **values)
        return (tmp_path / "file").read_text()

    return written


def assert_reads_as(path, method, tolerance=1e-8):
    problem = load_problem(path, active_space=(4, 4))
    assert_is_casci(problem, mcscf.CASCI(method, 4, 4), tolerance=tolerance)
    assert_can_be_rebuilt(problem, tolerance)
    return problem


def with_primitives(text, change):
    """The text with each contraction coefficient multiplied by ``change(l, exponent)``."""
    rows, momentum = [], 0
    basis, rest = text.split("[MO]")
    for row in basis.split("\n"):
        if shell := re.match(r" ([spdfg]) ", row):
            momentum = "spdfg".index(shell[1])
        elif row.startswith("    "):
            exponent, coefficient = map(float, row.split())
            row = f"{exponent} {coefficient * change(momentum, exponent)}"
        rows.append(row)
    return "\n".join(rows) + "[MO]" + rest


@pytest.mark.parametrize("cart", [False, True])
def test_a_file_of_pyscf_gives_its_casci(cart, high, text_of, write):
    assert_reads_as(write(text_of(high[cart])), high[cart])


def test_orcas_norms_and_signs(high, text_of, write):
    method = high[False]
    is_flipped = [bool(re.search(r"[+-][34]$", label.strip())) for label in method.mol.ao_labels()]
    text = text_of(method, method.mo_coeff * np.where(is_flipped, -1, 1)[:, None])
    assert_reads_as(write(with_primitives(text, gto.gto_norm)), method)


@pytest.mark.parametrize("program", ["psi4", "cfour", "turbomole"])
def test_other_norms_of_cartesian_functions(program, high, text_of, write):
    method, norms = high[True], []
    for _, _, shell, powers in method.mol.ao_labels(fmt=False):
        own, axial = (
            np.prod([(1, 1, 3, 15, 105)[count] for count in counts])
            for counts in (map(powers.count, "xyz"), ["spdfg".index(shell[-1])])
        )
        norms.append({"psi4": own / axial, "cfour": own, "turbomole": axial}[program] ** 0.5)
    assert_reads_as(write(text_of(method, method.mo_coeff / np.array(norms)[:, None])), method)


def test_contractions_that_are_not_normalised(water, text_of, write):
    for orbitals in (water.mo_coeff, water.mo_coeff / 1.5):
        assert_reads_as(write(with_primitives(text_of(water, orbitals), lambda *_: 1.5)), water)


def test_missing_headings_of_spherical_functions(high, text_of, write):
    assert_reads_as(write(text_of(high[False]).replace("[5d7f]\n[9g]\n", "")), high[False])


def rounded(match):
    return f"{match[1]} {float(match[2]):.6f}\n" if abs(float(match[2])) > 1e-7 else ""


SPELLINGS = {
    "upper case and Fortran's exponents": lambda text: re.sub(r"(\d)E", r"\1D", text.upper()),
    "no symmetry labels": lambda text: re.sub(r" Sym=.*\n", "", text),
    "six decimals and no zeros": lambda text: re.sub(r"( +\d+)    +(\S+)\n", rounded, text),
    "sections in another order": lambda text: re.sub(r"(?s)(\[GTO\].*)(\[MO\].*)", r"\2\1", text),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_spelling_changes_nothing(name, water, text_of, write):
    problem = assert_reads_as(write(SPELLINGS[name](text_of(water))), water, 1e-5)
    assert problem.orbital_info.irreps == tuple(water.get_orbsym()[3:7])


def test_sp_shells_and_atoms_in_another_order(write):
    lithium = [[0, [3.0, 1.0]], [0, [0.6, -0.1], [0.1, 0.9]], [1, [0.6, 0.2], [0.1, 0.8]]]
    method = solved("Li 0 0 0; H 0.5 0.8 1.2", basis={"Li": lithium, "H": [[0, [0.4, 1.0]]]})
    text = (
        "[Molden Format]\n[Atoms] Angs\nLi 1 3 0 0 0\nX 2 0 1 1 1\nH 3 1 0.5 0.8 1.2\n[GTO]\n"
        "3 0\ns 1 2.0\n0.1 1.0\n\n1 0\nsp 2 1.0\n0.6 -0.1 0.2\n0.1 0.9 0.8\n"
        "s 1 0.0\n3.0 1.0\n\n[MO]\n"
    )
    for orbital, occupation in zip(
        method.mo_coeff[[5, 1, 2, 3, 4, 0]].T, method.mo_occ, strict=True
    ):
        text += f"Occup= {occupation}\n" + "".join(f"{n} {c}\n" for n, c in enumerate(orbital, 1))
    assert_is_casci(load_problem(write(text), active_space=(2, 2)), mcscf.CASCI(method, 2, 2))


def test_orbitals_listed_irrep_by_irrep_are_sorted(water, text_of, write):
    text = text_of(water, columns=np.argsort(water.get_orbsym(), kind="stable"))
    with reports("molden-sorted"):
        assert_reads_as(write(text), water)


def test_missing_empty_orbitals_are_made(water, text_of, write):
    with reports("molden-incomplete"):
        assert_reads_as(write(text_of(water, columns=slice(6))), water, 1e-6)


def test_natural_orbitals_of_a_casscf(water, tmp_path):
    casscf = mcscf.CASSCF(water, 4, 4).run()
    molden.from_mcscf(casscf, tmp_path / "file", cas_natorb=True)
    assert_is_casci(load_problem(tmp_path / "file", active_space=(4, 4)), casscf)


def test_open_shells_and_ghosts(tmp_path):
    options = {"atom": f"{WATER}; ghost-H 0 0 2", "charge": 1, "spin": 1}
    restricted, unrestricted = solved(**options), solved(kind=scf.UHF, **options)
    molden.from_scf(restricted, tmp_path / "file")
    problem = load_problem(tmp_path / "file", charge=1, active_space=(3, 3))
    assert_is_casci(problem, mcscf.CASCI(restricted, 3, 3))
    molden.from_scf(unrestricted, tmp_path / "file")
    with reports("unrestricted-orbitals"):
        problem = load_problem(tmp_path / "file", charge=1, active_space=(1, 1))
    natural = mcscf.addons.make_natural_orbitals(unrestricted)[1]
    assert_is_casci(problem, mcscf.CASCI(restricted, 1, 1), natural)


def test_with_a_basis_only_the_geometry_is_taken(water, text_of, write, capsys):
    path = write(text_of(water))
    with reports("unused-input"):
        assert load_problem(path, basis="sto-3g").reference_energy == pytest.approx(solved().e_tot)
    for flags, method in (([], water), (["--basis", "sto-3g"], solved())):
        with pytest.raises(SystemExit, match="0"):
            main.main(["solve", str(path), "--active-space", "2,2", "--states", "1", *flags])
        assert f"{mcscf.CASCI(method, 2, 2).run().e_tot:.6f}" in capsys.readouterr().out


@pytest.mark.allows("molden-spin")
def test_our_own_file_gives_its_problem_back(tmp_path):
    path, flags = tmp_path / "water.molden", ["--basis", "6-31g", "--active-orbitals", "2,4,5,8"]
    with pytest.raises(SystemExit, match="0"):
        main.main(["solve", WATER, *flags, "--states", "3", "--molden", str(path)])
    casci = mcscf.CASCI(solved(basis="6-31g"), 4, 4)
    problem = load_problem(path, active_space=(4, 4))
    assert_is_casci(problem, casci, casci.sort_mo([2, 4, 5, 8], base=0), 1e-6)


def test_a_file_that_cannot_give_a_hamiltonian_never_falls_back_to_sto_3g(water, text_of, write):
    sodium = solved("Na 0 0 0; H 0 0 1.9", basis="lanl2dz", ecp={"Na": "lanl2dz"})
    for text, cause in (
        (text_of(sodium), "core potentials"),
        (text_of(water, columns=slice(3, 7)), "occupied orbitals may be missing"),
        (text_of(water).partition("[MO]")[0], r"\[MO\] is missing"),
    ):
        with pytest.raises(InputError, match=f"{cause}.*name a basis"):
            load_problem(write(text), charge=0)
    path = write(text_of(sodium))
    with reports("unused-input"):
        assert "aug" in load_problem(path, basis="auto", active_space=(2, 2)).orbital_info.basis
    with reports("unused-input"):
        problem = load_problem(path, basis="lanl2dz")
    assert problem.reference_energy == pytest.approx(sodium.e_tot, abs=1e-8)


def test_a_core_potential_that_goes_unmentioned_is_refused(text_of, write):
    sodium = solved("Na 0 0 0; H 0 0 1.9", basis="lanl2dz", ecp={"Na": "lanl2dz"})
    text = re.sub(r"\[core\][^[]*", "", text_of(sodium)).replace("Na   1   1 ", "Na   1   11 ")
    with pytest.raises(InputError, match="Na need a core potential"):
        load_problem(write(text), basis="auto")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-120], "not orthonormal|expected a function"),
        (lambda text: text.replace("O   1   8     0.0", "O   1   8     0.1"), "not orthonormal"),
        (lambda text: text + "  14 0.5\n", "use 14 basis functions"),
        (lambda text: text + "  13 0.5\n", "function 13 twice"),
        (lambda text: text + "Sym= A\n", "last orbital has no coefficients"),
        (lambda text: text.replace(" s    6", " s    7"), "fewer primitives|not a finite number"),
        (lambda text: text.replace("3 0\n", "4 0\n"), "no atom 4"),
        (lambda text: text + "14 __import__('os')\n", "not a finite number"),
    ],
)
def test_a_damaged_file_is_refused_with_its_line(damage, cause, water, text_of, write):
    with pytest.raises(InputError, match=rf"line \d+: .*({cause})"):
        load_problem(write(damage(text_of(water))))


@pytest.mark.parametrize("trials", [25, pytest.param(300, marks=pytest.mark.slow)])
def test_any_damage_gives_a_problem_or_an_input_error(trials, text_of, write):
    text, rng, outcomes = (
        text_of(solved("H 0 0 0; H 0 0 0.7", basis="6-31g")),
        random.Random(0),
        set(),
    )
    for _ in range(trials):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", ExcitedStatesWarning)
            try:
                outcomes.add(np.isfinite(load_problem(write(damaged(text, rng))).reference_energy))
            except InputError as error:
                outcomes.add("refused" if "\n" not in str(error) else error)
    assert outcomes == {True, "refused"}
