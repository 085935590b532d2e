"""How tables and files show characters, orbitals, true terms and uncorrected energies."""

import csv
import io
import json
from dataclasses import replace

import pytest
from IPython.lib.pretty import pretty

from qiskit_excited import InputError, Spectrum, load_problem, load_problems, scan, solve
from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.workflows.reference import with_exact
from test.helpers import WATER, chain, exact, molecule


def corrected(spectrum):
    """As if a correction had lowered each state by its index in hartree, which reverses them."""
    states = [
        replace(state, energy=state.energy - i, uncorrected_energy=state.energy)
        for i, state in enumerate(spectrum.states)
    ][::-1]
    states = [replace(s, excitation_energy=s.energy - states[0].energy) for s in states]
    note = Code("added", "It was added.", Severity.NOTE)()
    return replace(spectrum, states=tuple(states), diagnostics=(note,))


def test_the_orbitals_are_printed_only_if_they_were_chosen():
    assert "Active orbitals" not in solve(molecule("h2"), 2).report(verbose=True)
    spectrum = solve(load_problem(WATER, active_orbitals=[4, 5]), 2)
    text, occupation = spectrum.report(verbose=True), f"{spectrum.orbitals[0].occupation:.3f}"
    assert ["1b1", "B1", occupation, "n", "O1", "100%"] in map(str.split, text.splitlines())
    assert "Chosen by" in text


def test_long_lists_go_on_in_the_next_row():
    spectrum = solve(load_problem(chain(4, 1.4)), 6)
    text = spectrum.report(verbose=True)
    assert max(map(len, text.splitlines())) <= 80
    assert all(str(e) in text for state in spectrum.states for e in state.character.excitations)


def test_ipython_shows_the_tables_as_text():
    spectrum = solve(molecule("h2"), 2)
    assert pretty(spectrum) == str(spectrum)


def test_terms_are_spelt_out_where_greek_cannot_be_printed(monkeypatch):
    spectrum = solve(molecule("h2"), 2)
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(spectrum)
    assert "3Sigmau+" in spectrum.report(verbose=True)
    assert "\\u6c34" in str(replace(spectrum, stopped="水"))


@pytest.mark.parametrize("key", ["label", "holes", "weight", "occupation", "atoms", "term"])
def test_a_damaged_assignment_is_refused(tmp_path, key):
    path = tmp_path / "h2.json"
    solve(molecule("h2"), 2).save(path)
    damage = lambda pairs: {k: [[]] if k == key else v for k, v in pairs}  # noqa: E731
    path.write_text(json.dumps(json.loads(path.read_text(), object_pairs_hook=damage)))
    with pytest.raises(InputError, match="damaged"):
        Spectrum.load(path)


def test_fci_is_compared_with_the_uncorrected_energies():
    spectrum = with_exact(corrected(solve(molecule("h2"), 3)), molecule("h2"))
    roots = exact("h2", 3)[::-1]
    assert [state.exact_energy for state in spectrum.states] == pytest.approx(roots, abs=1e-8)
    assert [state.error for state in spectrum.states] == pytest.approx([0] * 3, abs=1e-7)
    text = spectrum.report(verbose=True)
    assert all(f"{e:.6f}" in text and f"{27.211386 * (e - roots[0]):.3f}" in text for e in roots)
    assert "It was added." in text


def test_a_correction_may_pass_over_a_root():
    spectrum = corrected(solve(molecule("h2"), 4))
    run = {**spectrum.run, "correction": {"name": "nevpt2", "states": 4}}
    compared = with_exact(replace(spectrum, states=spectrum.states[:2], run=run), molecule("h2"))
    roots = [state.exact_energy for state in compared.states]
    assert roots == pytest.approx(exact("h2", 4)[[3, 2]], abs=1e-8)


def test_fci_takes_the_optimised_orbitals():
    problem = load_problem(chain(2, 0.735), basis="6-31g", active_space=(2, 2))
    spectrum = with_exact(solve(problem, 2, optimize_orbitals=True), problem)
    assert [state.error for state in spectrum.states] == pytest.approx([0, 0], abs=1e-7)
    assert "after their optimisation" in spectrum.report(verbose=True)


def test_a_scan_shows_true_terms_and_uncorrected_energies(tmp_path):
    result = scan(load_problems(chain(2, 1), stretch=(1, 2, 0.735, 0.8, 2)), 2)
    assert result.terms == ("1Ag", "3B1u")
    assert "0: 1Σg+  1: 3Σu+" in str(result)
    legend = result.plot(tmp_path / "h2.svg").legends[0]
    assert legend.get_texts()[1].get_text() == r"$^{3}\mathrm{Σ}_{\mathrm{u}}^{+}$"
    result = replace(result, points=tuple(map(corrected, result.points)), overlaps=(None, None))
    ground, triplet = exact("h2", 2)
    text = result.report(verbose=True)
    assert all(part in text for part in (f"{triplet:.6f}", "It was added."))
    result.save_csv(tmp_path / "h2.csv")
    first, second, *_ = csv.DictReader((tmp_path / "h2.csv").read_text("utf-8").splitlines())
    assert (first["term"], first["character"]) == ("3Σu+", "sigma -> sigma*")
    found = float(second["uncorrected_energy"]), float(second["uncorrected_excitation_energy"])
    assert found == pytest.approx((ground, ground - triplet), abs=1e-7)
