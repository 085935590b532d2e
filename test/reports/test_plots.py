from dataclasses import replace
from itertools import combinations
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from scipy import constants

from qiskit_excited import InputError, Scan, Spectrum
from qiskit_excited.core.assignment import Character

DATA = Path(__file__).parents[1] / "workflows" / "data"


@pytest.fixture
def h2():
    return Spectrum.load(DATA / "spectrum_version_1.json")


@pytest.fixture(autouse=True)
def _no_display():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("unit", ["eV", "nm"])
def test_absorption_peaks_at_the_bright_state(h2, unit):
    x, y = h2.plot(unit=unit, width=0.5).axes[1].lines[0].get_data()
    ev = x if unit == "eV" else 1239.842 / x
    bright = h2.states[2]
    assert ev[y.argmax()] == pytest.approx(27.211386 * bright.excitation_energy, abs=0.003)
    assert y.max() == pytest.approx(bright.oscillator_strength, rel=1e-4)
    assert np.ptp(ev[y > y.max() / 2]) == pytest.approx(0.5, abs=0.006)


@pytest.mark.parametrize(("unit", "width"), [("eV", 0.1), ("nm", 0.7)])
def test_the_absorptivity_integrates_to_the_oscillator_strength(h2, unit, width):
    c = constants
    # In SI units, and then for L/(mol cm) and 1/cm.
    factor = 4 * np.log(10) * c.epsilon_0 * c.m_e * c.c**2 / (c.N_A * c.e**2) * 0.1 * 100
    assert factor == pytest.approx(4.32e-9, rel=1e-3)
    axes = h2.plot(unit=unit, width=width, absorptivity=True).axes[1]
    x, epsilon = axes.lines[0].get_data()
    wavenumbers = 1e7 / x if unit == "nm" else x * c.e / (c.h * c.c * 100)
    strength = sum(state.oscillator_strength or 0 for state in h2.states)
    assert factor * np.trapezoid(epsilon, wavenumbers) == pytest.approx(strength, rel=1e-4)
    (stick,) = axes.collections[1].get_segments()
    (right,) = axes.child_axes
    assert stick[1, 1] / axes.get_ylim()[1] * right.get_ylim()[1] == pytest.approx(strength)


def test_an_absorptivity_needs_oscillator_strengths(h2):
    unknown = replace(h2, states=tuple(replace(s, oscillator_strength=None) for s in h2.states))
    with pytest.raises(InputError, match="oscillator strengths"):
        unknown.plot(absorptivity=True)


def test_degenerate_strengths_are_summed(h2):
    doubled = replace(h2, states=(*h2.states[:3], h2.states[2]))
    (stick,) = doubled.plot().axes[1].collections[1].get_segments()
    assert stick[1, 1] == pytest.approx(2 * h2.states[2].oscillator_strength)


def test_levels_stand_in_columns_of_spin_and_irrep(h2):
    axes = h2.plot().axes[0]
    drawn = sorted(
        (y, round((left + right) / 2))
        for level in axes.collections
        for (left, y), (right, _) in level.get_segments()
    )
    assert [y for y, _ in drawn] == pytest.approx(27.211386 * (h2.energies - h2.energies[0]))
    assert [column for _, column in drawn] == [0, 2, 1, 0]


def test_error_bars_only_where_there_are_errors(h2):
    noisy = tuple(replace(state, excitation_energy_std=0.01) for state in h2.states)
    assert [len(axes.containers) for axes in h2.plot().axes] == [0, 0]
    assert [len(axes.containers) for axes in replace(h2, states=noisy).plot().axes] == [4, 1]


@pytest.mark.parametrize(("count", "panels"), [(1, 1), (2, 2)])
def test_one_state_or_no_bright_one(h2, tmp_path, count, panels):
    figure = replace(h2, states=h2.states[:count]).plot(tmp_path / "few.png", unit="nm")
    assert len(figure.axes) == panels


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")]
)
def test_writes_each_format_and_keeps_markup_as_text(h2, tmp_path, suffix, start):
    states = tuple(replace(state, irrep=r"A$\oops{$") for state in h2.states)
    marked = replace(h2, states=states, run={"input": {"file": r"$\oops{$ and $x^$.xyz"}})
    marked.plot(tmp_path / f"plot.{suffix}")
    assert (tmp_path / f"plot.{suffix}").read_bytes().startswith(start)
    assert not plt.get_fignums()


@pytest.mark.parametrize("options", [{"unit": "cm"}, {"width": 0}, {"path": "plot.txt"}])
def test_refuses_bad_options(h2, options):
    with pytest.raises(InputError, match="must"):
        h2.plot(**options)


def test_scan_draws_each_curve():
    scan = replace(Scan.load(DATA / "scan_version_1.json"), failures={2: "no SCF"})
    figure = scan.plot()
    drawn = np.array([line.get_ydata() for line in figure.axes[0].lines[:2]])
    np.testing.assert_array_equal(drawn.T, scan.curves)
    assert figure.legends[0].get_texts()[-1].get_text() == "failed point"


def crowded(h2, count):
    """Bright states of one term, a few hundredths of an eV apart, and one far above."""
    character = Character("pi -> pi*", (), 0.0, 0)
    gaps = [*(0.2 + 0.001 * np.arange(count)), 0.6]
    states = (
        replace(h2.states[2], energy=h2.energies[0] + x, excitation_energy=x, character=character)
        for x in gaps
    )
    return replace(h2, states=(h2.states[0], *states))


@pytest.mark.parametrize(("count", "unit"), [(4, "eV"), (18, "nm")])
def test_labels_neither_overlap_nor_leave_their_panel(h2, count, unit):
    figure = crowded(h2, count).plot(unit=unit)
    figure.canvas.draw()
    for axes in figure.axes:
        boxes = [Text.get_window_extent(label) for label in axes.texts]
        assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
        assert all(axes.bbox.padded(2).contains(*c) for box in boxes for c in box.corners())
    assert len(figure.axes[0].texts) == count + 2
    assert len(figure.axes[1].texts) >= 5


def test_a_degenerate_level_is_one_line_under_its_true_term(h2):
    pair = (replace(h2.states[2], irrep=irrep, term="1Πu") for irrep in ("B2u", "B3u"))
    levels, absorption = replace(h2, states=(h2.states[0], *pair)).plot(unit="nm").axes
    assert [label.get_text() for label in levels.texts] == ["0.00", "26.52 ×2"]
    term = r"$^{1}\mathrm{Π}_{\mathrm{u}}$"
    assert levels.get_xticklabels()[1].get_text() == term
    assert [label.get_text() for label in absorption.texts] == [f"{term}\n47 nm"]
