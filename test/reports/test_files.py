"""A result replaces only a file of its own kind."""

import json
import shutil
from itertools import product
from pathlib import Path

import pytest
from pyscf import gto, scf
from pyscf.tools import molden

from qiskit_excited import InputError, OptimizedGeometry, Scan, Spectrum, load_problem, solve

RELEASED = Path(__file__).parents[1] / "release" / "data"


@pytest.fixture(scope="module")
def h2():
    return solve(load_problem("H 0 0 0; H 0 0 0.735"), k=4)


@pytest.fixture(scope="module")
def savers(h2):
    scan = Scan.load(RELEASED / "0.2.0" / "scan.json")
    search = OptimizedGeometry.load(RELEASED / "geometry_1.json")
    return {
        "spectrum": h2.save,
        "spectrum_csv": h2.save_csv,
        "molden": h2.save_molden,
        "scan": scan.save,
        "scan_csv": scan.save_csv,
        "search": search.save,
        "geometry": search.save_xyz,
        "trajectory": lambda path: search.save_xyz(path, trajectory=True),
    }


def test_each_kind_replaces_itself_and_nothing_else(savers, tmp_path):
    field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.7", verbose=0)).run()
    others = {
        "journal": lambda path: shutil.copy(RELEASED / "h2_vqd.journal", path),
        "xyz": lambda path: path.write_text("2\ncharge=0 multiplicity=1\nH 0 0 0\nH 0 0 1\n"),
        "counts": lambda path: path.write_text('{"0101": 7}'),
        "list": lambda path: path.write_text('["format_version"]'),
        "table": lambda path: path.write_text("state,energy\n0,1\n"),
        "binary": lambda path: path.write_bytes(bytes(range(256))),
        "orbitals": lambda path: molden.from_scf(field, str(path)),
    }
    for (old, write), (new, save) in product((savers | others).items(), savers.items()):
        write(path := tmp_path / f"{new}-over-{old}")
        before = path.read_bytes()
        if old == new:
            save(path)
        else:
            with pytest.raises(InputError, match=path.name):
                save(path)
        assert path.read_bytes() == before


def test_an_empty_file_and_a_device_take_any_kind(savers, tmp_path):
    for name, save in savers.items():
        (path := tmp_path / name).touch()
        save(path)
        save("/dev/null")
        assert path.stat().st_size > 0


@pytest.mark.parametrize(
    ("suffix", "foreign"),
    [("png", b"\x89PNG\r\n\x1a\nphoto"), ("svg", b"<?xml?><svg/>"), ("pdf", b"%PDF-1.5\n%thesis")],
)
def test_a_plot_replaces_only_a_plot(h2, tmp_path, suffix, foreign):
    search = OptimizedGeometry.load(RELEASED / "geometry_1.json")
    search.plot(path := tmp_path / f"a.{suffix}")
    first = path.read_bytes()
    h2.plot_growth(path)
    assert path.read_bytes() != first
    path.write_bytes(foreign)
    with pytest.raises(InputError):
        search.plot(path)
    assert path.read_bytes() == foreign


def test_a_spectrum_replaces_one_that_is_old_or_reformatted(h2, tmp_path):
    document = json.loads((RELEASED / "0.2.0" / "spectrum.json").read_text())
    (path := tmp_path / "a.json").write_text(json.dumps(document, sort_keys=True))
    h2.save(path)
    assert Spectrum.load(path) == h2


def test_molden_files_of_an_earlier_molecule_go_and_all_others_stay(h2, tmp_path):
    h2.save_molden(tmp_path / "a[1].molden")
    h2.save_molden(tmp_path / "b.molden")
    (tmp_path / "a[1].nto9.molden").write_text("my notes")
    before = set(tmp_path.iterdir())
    solve(load_problem("He", basis="6-31g"), k=2).save_molden(tmp_path / "a[1].molden")
    gone = sorted(path.name for path in before - set(tmp_path.iterdir()))
    assert gone == ["a[1].nto2.molden", "a[1].nto3.molden"]
    assert molden.load(str(tmp_path / "a[1].nto1.molden"))[0].natm == 1


def test_a_failed_write_names_the_file_and_leaves_the_old_one(h2, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    shutil.copy(RELEASED / "0.2.0" / "spectrum.json", path := tmp_path / "kept")
    old = path.read_text()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*kept'"):
        h2.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == [old]


def test_a_link_and_the_mode_are_kept(h2, tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    h2.save(link)
    assert (link.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o600)
    assert Spectrum.load(target) == h2
