from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from qiskit_excited import InputError, Scan, Spectrum

DATA = Path(__file__).parent.parent / "data"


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
