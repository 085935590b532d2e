"""The JSON of spectra, scans and geometry searches: round trips, migrations and schemas."""

import json
import math
import pickle
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from jsonschema import Draft202012Validator

from qiskit_excited import InputError, OptimizedGeometry, Scan, Spectrum, SpectrumState
from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.diagnostics import Code, Severity
from qiskit_excited.results.documents import schemas
from qiskit_excited.results.states import Coupling, GeometryStep, GrowthStep, rescaled

TESTS = Path(__file__).parents[1]
SCHEMAS = TESTS.parent / "docs" / "schemas"
NAMES = {Spectrum: "spectrum", Scan: "scan", OptimizedGeometry: "geometry"}
STORED = [
    path
    for folder in ("release/data", "workflows/data")
    for path in sorted((TESTS / folder).rglob("*.json"))
    if "format_version" in path.read_text()
]
FULL = TESTS / "release/data/0.2.0/spectrum.json"
quick = settings(max_examples=25, suppress_health_check=list(HealthCheck))


def few(element, least=0):
    return st.lists(element, min_size=least, max_size=2).map(tuple)


def filled(kind, **given):
    """Instances with any value in every field, also in those that have a default."""
    return st.builds(kind, **{each.name: ... for each in fields(kind)} | given)


TEXT = st.text(max_size=5)
PER_ATOM = st.tuples(st.tuples(*[st.floats()] * 3))
STATES = filled(SpectrumState, energy=st.floats(), multiplicity=st.none() | st.integers(1, 4))
DIAGNOSTICS = few(
    st.builds(
        lambda name, severity, state, value: Code(name, "{{{x}}}", severity)(state=state, x=value),
        TEXT,
        st.sampled_from(Severity),
        st.none() | st.integers(0, 3),
        TEXT | st.floats() | st.lists(st.integers(), max_size=2),
    )
)
RUNS = st.fixed_dictionaries(
    {"options": st.just({"states": [0], "more": 1}), "input": st.just({"file": "a", "more": 2})},
    optional={"more": st.dictionaries(TEXT, st.floats() | TEXT, max_size=2)},
)
SPECTRA = st.builds(
    Spectrum,
    TEXT,
    few(STATES, 1),
    nuclear_repulsion_energy=st.none() | st.floats(),
    core_energy=st.floats(),
    run=RUNS,
    orbitals=st.none() | few(filled(ActiveOrbital)),
    couplings=st.none() | few(filled(Coupling)),
    ground_state=st.none() | STATES,
    diagnostics=DIAGNOSTICS,
)
STEPS = st.builds(
    GeometryStep,
    PER_ATOM,
    st.tuples(st.floats(), st.floats()),
    st.just((1, 3)),
    st.sampled_from([(0,), (1,), (0, 1)]),
    st.none() | st.floats(),
    st.none() | st.tuples(st.floats(), st.floats()),
)
SEARCHES = st.builds(
    OptimizedGeometry,
    st.just(("H",)),
    few(STEPS, 1),
    st.booleans(),
    run=RUNS,
    diagnostics=DIAGNOSTICS,
)


@st.composite
def scans(draw):
    points = (*draw(few(st.none() | SPECTRA)), None)
    failures = {i: draw(TEXT) for i, p in enumerate(points) if p is None and draw(st.booleans())}
    coordinates = np.array([draw(st.floats()) for _ in points])
    labels, unknown = tuple(draw(TEXT) for _ in points), (None,) * len(points)
    return Scan(points, coordinates, draw(TEXT), labels, unknown, failures, None, draw(RUNS))


def validate(kind, document):
    schema = json.loads((SCHEMAS / f"{NAMES[kind]}.schema.json").read_text())
    Draft202012Validator(schema).validate(document)


def assert_same(loaded, saved):
    """Equal, but that what is not finite is NaN, or unknown where it may be."""
    if isinstance(saved, float) and not math.isfinite(saved):
        assert loaded is None or math.isnan(loaded)
    elif hasattr(saved, "__dataclass_fields__") and not hasattr(saved, "text"):
        assert type(loaded) is type(saved)
        for each in fields(saved):
            assert_same(getattr(loaded, each.name), getattr(saved, each.name))
    elif isinstance(saved, dict):
        assert loaded.keys() == saved.keys()
        for key, value in saved.items():
            assert_same(loaded[key], value)
    elif isinstance(saved, tuple | list | np.ndarray):
        assert type(loaded) is type(saved)
        for pair in zip(loaded, saved, strict=True):
            assert_same(*pair)
    else:
        assert loaded == saved


@pytest.mark.parametrize("results", [SPECTRA, scans(), SEARCHES], ids=NAMES.values())
@quick
@given(data=st.data())
def test_whatever_is_saved_loads_again(results, data):
    saved = data.draw(results)
    document = json.loads(saved.to_json(), parse_constant=pytest.fail)
    validate(type(saved), document)
    assert_same(type(saved).from_document(document), saved)
    assert_same(pickle.loads(pickle.dumps(saved)), saved)


def test_the_published_schemas_are_current():
    """``python -m qiskit_excited.results.documents docs/schemas`` writes them."""

    def rules(text):
        return json.loads(text, object_hook=lambda keys: keys | {"description": ""})

    published = {path.name: rules(path.read_text()) for path in SCHEMAS.glob("*.json")}
    assert published == {name: rules(text) for name, text in schemas().items()}


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_file_validates_and_keeps_every_value(path):
    old = json.loads(path.read_text())
    kind = Scan if "points" in old else OptimizedGeometry if "steps" in old else Spectrum
    validate(kind, old)
    validate(kind, new := kind.load(path).to_document())

    def assert_within(part, whole):
        if isinstance(part, dict):
            for key, value in part.items():
                assert_within(value, whole[key])
        elif isinstance(part, list):
            for pair in zip(part, whole, strict=True):
                assert_within(*pair)
        else:
            assert part == whole

    assert_within(old, new)


def test_diagnostics_decide_the_notes_of_each_table_and_of_the_run():
    found = [Code(kind, f"A {kind} of {{x:.1f}}.", kind)(x=np.float32(2)) for kind in Severity]
    spectrum = replace(Spectrum.load(FULL), diagnostics=tuple(found))
    document = spectrum.to_document()
    assert document["diagnostics"][0] == {
        "code": "note",
        "state": None,
        "severity": "note",
        "values": {"x": 2.0},
        "text": "A note of 2.0.",
    }
    assert document["run"]["notes"] == ["A note of 2.0.", "A caution of 2.0."]
    assert document["run"]["cautions"] == ["A caution of 2.0."]
    assert [each.text in str(spectrum) for each in found] == [False, True, False, False]
    assert [e.text in spectrum.report(verbose=True) for e in found] == [True, True, False, False]


def test_the_sentences_of_an_old_file_become_diagnostics():
    document = json.loads(FULL.read_text())
    document["run"] |= {"notes": ["a", "{b}"], "cautions": ["{b}"], "warnings": ["c"]}
    document["states"][1]["doubt"] = "why"
    spectrum = Spectrum.from_document(document)
    listed = [(each.severity, each.text) for each in spectrum.diagnostics]
    assert listed == [("note", "a"), ("caution", "{b}"), ("warning", "c"), ("unconverged", "why")]
    assert spectrum.diagnostics[-1].state == 1
    assert [state.doubt_code for state in spectrum.states] == [None, "unclassified", None]


@pytest.mark.parametrize("damage", [{"cost": 3}, {"notes": "a"}, {"device": {"backend": "a"}}])
def test_a_damaged_run_is_refused(damage):
    with pytest.raises(InputError, match=f"run.{next(iter(damage))}"):
        Spectrum.from_document(json.loads(FULL.read_text()) | {"run": damage})


def test_a_files_name_that_is_no_utf_8_is_saved(tmp_path):
    replace(Spectrum.load(FULL), run={"input": {"file": "caf\udce9.xyz"}}).save(tmp_path / "a")
    assert str(Spectrum.load(tmp_path / "a")).startswith(r"caf\udce9.xyz")


def test_rescaling_takes_every_energy_and_nothing_else():
    numbers = {each.name: 1.0 for each in fields(SpectrumState) if "float" in str(each.type)}
    numbers = {name: 1.0 for name in numbers if "dipole" not in name and "gradient" not in name}
    state = replace(Spectrum.load(FULL).states[0], **numbers, growth=(GrowthStep(1, 2, 1.0),))
    spectrum = rescaled(Spectrum("vqd", (state,), ground_state=state), 3, offset=10)
    totals = {f"{each}_energy" for each in ("unmitigated", "exact", "uncorrected", "sampled")}
    totals |= {"energy", "control_energy"}
    for name in numbers:
        factor = 9 if name == "variance" else 3 if "energy" in name or "error" in name else 1
        assert getattr(spectrum.states[0], name) == factor + 10 * (name in totals), name
    assert spectrum.states[0].growth == (GrowthStep(1, 2, 13.0),)
    assert spectrum.ground_state == spectrum.states[0]
