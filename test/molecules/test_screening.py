"""``active_space="auto"``: the screening, the orbitals that it picks, and the check afterwards."""

import numpy as np
import pytest
from pyscf import dft, gto
from scipy.spatial.transform import Rotation

from qiskit_excited import InputError, load_problem, solve
from qiskit_excited.chemistry.screening import missing_band
from qiskit_excited.molecules.tda import FUNCTIONAL
from test.chemistry.references import EV
from test.diagnostics import reports
from test.helpers import WATER, chain, full_ci

# From QUESTDB (Loos, Jacquemin and co-workers), as are the best estimates below.
FORMALDEHYDE = (
    "C 0 0 -0.60298484; O 0 0 0.60539374; H 0 0.93467276 -1.18217429; H 0 -0.93467276 -1.18217429"
)
FORMAMIDE = (
    "C; O 1 1.219; N 1 1.352 2 124.7; H 1 1.098 2 122.5 3 180; H 3 1 1 118 2 0; H 3 1 1 120 2 180"
)
NH2 = "N 0 0 0; H 0 0.8 0.64; H 0 -0.8 0.64"
AS_CHOSEN = {"optimize_orbitals": False, "correction": "none"}


def auto(geometry, states, basis="6-31g", **options):
    return load_problem(geometry, basis=basis, active_space="auto", states=states, **options)


@pytest.mark.parametrize(("geometry", "multiplicity"), [(WATER, 1), (WATER, 3), (NH2, None)])
def test_the_screening_is_pyscfs_tamm_dancoff_approximation(geometry, multiplicity):
    molecule = gto.M(atom=geometry, basis="6-31g", spin=None, verbose=0)
    kohn_sham = (dft.UKS if molecule.spin else dft.RKS)(molecule, xc=FUNCTIONAL)
    kohn_sham.grids.level = 1
    expected = kohn_sham.run().TDA().set(singlet=multiplicity != 3).kernel(nstates=6)[0]
    screened = auto(geometry, 3).orbital_info.screened
    found = [state.excitation_energy for state in screened if state.multiplicity == multiplicity]
    assert found[:3] == pytest.approx(expected[:3], abs=3e-4)


@pytest.mark.parametrize(
    ("geometry", "best"),
    [
        (WATER, {"3B1": 7.248, "1B1": 7.626, "3A2": 9.238, "1A2": 9.497}),
        (FORMALDEHYDE, {"3A2": 3.572, "1A2": 3.966, "3A1": 6.062, "3B2": 7.077}),
    ],
    ids=["water", "formaldehyde"],
)
@pytest.mark.slow
def test_excitation_energies_come_near_the_best_estimates(geometry, best):
    problem = auto(geometry, 5, "aug-cc-pvdz")
    states = solve(problem, 5, optimize_orbitals=True, correction="nevpt2").states[1:]
    assert [f"{state.multiplicity}{state.irrep}" for state in states] == list(best)
    errors = [s.excitation_energy * EV - e for s, e in zip(states, best.values(), strict=True)]
    assert np.abs(errors).mean() < 0.15


@pytest.mark.parametrize("max_orbitals", range(4, 9))
def test_shells_stay_whole_within_any_limit(max_orbitals):
    info = auto("C 0 0 0; O 0 0 1.13", 4, max_orbitals=max_orbitals).orbital_info
    names = [info.irrep_names[irrep] for irrep in info.irreps]
    assert len(names) <= max_orbitals
    assert names.count("B1") == names.count("B2") > 0


@pytest.mark.parametrize(
    ("geometry", "spin", "k"),
    [("N 0 0 0; O 0 0 1.15", 1, 2), ("O 0 0 0; H 0 0 0.97", 1, 2), ("C 0 0 0", 2, 3)],
)
def test_an_open_shells_ground_term_is_degenerate(geometry, spin, k):
    energies = solve(
        auto(geometry, k, "cc-pvdz", spin=spin, max_orbitals=6), k, **AS_CHOSEN
    ).energies
    assert np.ptp(energies) * EV < 0.002


@pytest.mark.parametrize("seed", range(2))
def test_the_choice_does_not_depend_on_how_the_molecule_lies(seed):
    rng = np.random.default_rng(seed)
    molecule = gto.M(atom=WATER)
    moved = Rotation.random(random_state=seed).apply(molecule.atom_coords("Angstrom")) + rng.normal(
        size=3
    )
    rows = [f"{symbol} {x} {y} {z}" for symbol, (x, y, z) in zip("OHH", moved, strict=True)]
    energies = [
        solve(auto(g, 3), 3, **AS_CHOSEN).energies
        for g in (WATER, "; ".join(rng.permutation(rows)))
    ]
    assert energies[0] == pytest.approx(energies[1], abs=1e-4)


@pytest.mark.parametrize(
    ("geometry", "frozen"), [(chain(2, 0.735), 0), ("He 0 0 0", 0), (WATER, 1)]
)
def test_a_small_molecule_is_taken_whole(geometry, frozen):
    k = 1 if geometry.startswith("He") else 3
    energies = solve(auto(geometry, k, "sto-3g", max_orbitals=6), k, **AS_CHOSEN).energies
    assert energies == pytest.approx(full_ci(geometry, k, frozen=frozen)[0], abs=1e-5)


def codes(spectrum):
    return {each.code: each for each in spectrum.diagnostics}


def test_a_low_state_whose_orbital_was_left_out_is_named():
    problem = auto(WATER, 5, "6-31+g", max_orbitals=2)
    assert problem.num_spatial_orbitals == 2
    with reports("active-space-capped") as found:
        spectrum = solve(problem, 4, **AS_CHOSEN)
    assert any("3A1 near" in each.text for each in found)
    assert "missing-orbitals" in codes(spectrum)
    assert "by a classical screening" in spectrum.report(verbose=True)


def test_the_output_says_when_orbitals_taken_by_energy_may_not_do():
    problem = load_problem(WATER, basis="aug-cc-pvdz", active_space=(2, 2))
    assert "active-space-unchecked" in codes(solve(problem, 4))
    assert "3A2 near" in codes(solve(problem, 4, optimize_orbitals=True))["missing-orbitals"].text
    assert not solve(load_problem(WATER, active_space=(2, 2)), 4).run["notes"]


def test_an_amide_keeps_both_its_filled_pi_orbitals():
    problem = auto(FORMAMIDE, 6, "6-31+g", multiplicity=1)
    info = problem.orbital_info
    filled = [info.irrep_names[irrep] for irrep in info.irreps[: problem.num_alpha]]
    assert sorted(filled) == ['A"', 'A"', "A'"]


def test_a_strong_band_above_the_states_is_named_with_pyscfs_strength():
    hydrogen = chain(2, 0.735)
    kohn_sham = dft.RKS(gto.M(atom=hydrogen, basis="cc-pvdz", verbose=0), xc=FUNCTIONAL).run()
    singlets = kohn_sham.TDA().run(nstates=1)
    info = auto(hydrogen, 3, "cc-pvdz", max_orbitals=3).orbital_info
    band = missing_band(info, singlets.e[0] - 0.02, 0.0).values
    assert round(band["ev"], 1) == round(singlets.e[0] * EV, 1)
    assert round(band["strength"], 1) == round(singlets.oscillator_strength()[0], 1)
    assert missing_band(info, singlets.e[0] - 0.1, 0.0) is None
    assert missing_band(info, singlets.e[0], 0.5) is None


@pytest.mark.slow
def test_ethylenes_bright_state_is_near_its_best_estimate_or_has_a_note():
    carbons = "C 0 0.66690369 0; C 0 -0.66690369 0"
    hydrogens = [f"H 0 {y} {z}" for y in (1.22952147, -1.22952147) for z in (0.92229, -0.92229)]
    problem = auto("; ".join([carbons, *hydrogens]), 5, "aug-cc-pvdz", multiplicity=1)
    spectrum = solve(problem, 5, multiplicity=1, optimize_orbitals=True, correction="nevpt2")
    index = np.argmax([state.oscillator_strength or 0 for state in spectrum.states])
    is_near = abs(spectrum.states[index].excitation_energy * EV - 7.90) < 0.3
    assert is_near != (f"too high: #{index}." in " ".join(spectrum.run["notes"]))


def test_too_few_orbitals_for_a_shell_are_refused():
    with pytest.raises(InputError, match="partly filled shells alone have 3"):
        auto("C 0 0 0", 3, spin=2, max_orbitals=2)
    with pytest.raises(InputError, match="too few for the first excited state"):
        auto("N 0 0 0; N 0 0 1.1", 2, max_orbitals=2)


def test_the_orbitals_are_chosen_for_the_irrep_that_is_wanted():
    with pytest.raises(InputError, match="no such state has irrep"):
        solve(auto(WATER, 2), 2, irrep="B2")
    problem = auto(WATER, 2, irrep="b2")
    states = solve(problem, 2, irrep="B2", optimize_orbitals=True).states
    assert [(state.multiplicity, state.irrep) for state in states] == [(3, "B2"), (1, "B2")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"multiplicity": 5}, "1 and 3, not 5; give spin=4"),
        ({"multiplicity": 2}, "multiplicity 2: with 10 electrons it is odd"),
        ({"multiplicity": 13}, "at most 11$"),
        ({"multiplicity": 1, "spin": 2}, "3 and 5, not 1; give spin=0"),
        ({"irrep": "B1u"}, "unknown irrep 'B1u'.*A1, A2"),
    ],
)
def test_states_that_the_screening_cannot_see_are_refused_before_the_scf(options, message, no_scf):
    with pytest.raises(InputError, match=message):
        auto(WATER, 2, **options)


def test_an_irrep_without_single_excitations_is_refused():
    with pytest.raises(InputError, match="sees only single excitations"):
        auto(chain(2, 0.735), 1, max_orbitals=2, irrep="B2g")


def test_an_antibonding_orbital_that_no_low_state_fills_is_taken_too():
    info = auto("C 0 0 0; C 0 0 1.248", 4, max_orbitals=6).orbital_info
    names = sorted(info.irrep_names[irrep] for irrep in info.irreps)
    assert names == ["Ag", "B1u", "B2g", "B2u", "B3g", "B3u"]
