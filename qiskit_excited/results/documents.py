"""The JSON of spectra, scans and geometry searches: its models, migrations and schemas.

``python -m qiskit_excited.results.documents docs/schemas`` writes the schemas.
"""

import json
import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PlainSerializer,
    ValidateAs,
    ValidationError,
    model_validator,
)
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from typing_extensions import TypedDict

from qiskit_excited.core.assignment import ActiveOrbital
from qiskit_excited.core.diagnostics import Code, Diagnostic, Severity
from qiskit_excited.core.errors import InputError
from qiskit_excited.core.records import RunRecord
from qiskit_excited.reports.files import FORMAT_VERSION, check_format_version, json_value
from qiskit_excited.results.states import Coupling, GeometryStep, PerAtom, SpectrumState

# The code of what a release without diagnostics stored as a sentence.
_UNCLASSIFIED = "unclassified"


class DiagnosticEntry(TypedDict):
    """Something that a check has found. Programs match its code, and people read its text."""

    code: str
    state: int | None
    severity: Severity
    values: dict[str, object]
    text: str


def _diagnostic(entry: DiagnosticEntry) -> Diagnostic:
    template = entry["text"].replace("{", "{{").replace("}", "}}")
    kind = Code(entry["code"], template, entry["severity"])
    return Diagnostic(kind, entry["state"], entry["values"])


def _diagnostic_entry(diagnostic: Diagnostic) -> dict[str, object]:
    return {key: getattr(diagnostic, key) for key in DiagnosticEntry.__annotations__}


class AtomShare(TypedDict):
    """How much of an orbital lies on an atom."""

    atom: str
    share: float


@dataclass(frozen=True)
class OrbitalEntry(ActiveOrbital):
    """One orbital of the active space."""

    atoms: tuple[AtomShare, ...] = ()  # type: ignore[assignment]


def _orbital(entry: OrbitalEntry) -> ActiveOrbital:
    atoms = tuple((each["atom"], each["share"]) for each in entry.atoms)
    return replace(ActiveOrbital(**vars(entry)), atoms=atoms)


def _orbital_entry(orbital: ActiveOrbital) -> dict[str, object]:
    return vars(orbital) | {"atoms": [{"atom": a, "share": share} for a, share in orbital.atoms]}


_Diagnostic = Annotated[
    Diagnostic, ValidateAs(DiagnosticEntry, _diagnostic), PlainSerializer(_diagnostic_entry)
]
_Orbital = Annotated[
    ActiveOrbital, ValidateAs(OrbitalEntry, _orbital), PlainSerializer(_orbital_entry)
]
_State = Annotated[SpectrumState, PlainSerializer(lambda s: vars(s) | {"error": s.error})]


class _File(BaseModel):
    """What each kind of file has. Unknown keys are ignored, but those of ``run`` are kept."""

    model_config = ConfigDict(strict=True, defer_build=True)
    KIND: ClassVar[str]

    format_version: Literal[1]
    stopped: str | None = None
    diagnostics: tuple[_Diagnostic, ...] = ()
    run: RunRecord = Field(default_factory=RunRecord)

    @classmethod
    def upgrade(cls, document: dict[str, object]) -> None:
        """Add, in place, what an earlier release did not write."""
        raise NotImplementedError

    @classmethod
    def read(cls, stored: Mapping[str, object]) -> Self:
        """The checked content of a document of any release."""
        check_format_version(stored, cls.KIND)
        document = json_value(stored)
        with suppress(KeyError, TypeError, AttributeError):  # the validation names the damage
            cls.upgrade(document)
        try:
            return cls._validated(document)
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"]))
            cause = f"{where}: {first['msg']}".removeprefix(": Value error, ")
            cause = f"'{where}' is missing" if first["type"] == "missing" else cause
            raise InputError(f"is damaged, or is not a saved {cls.KIND} ({cause})") from None

    @classmethod
    def _validated(cls, document: dict[str, object]) -> Self:
        """JSON has no NaN, so a null stands for one wherever there must be a number."""
        try:
            return cls.model_validate_json(json.dumps(document))
        except ValidationError as error:
            for each in error.errors():
                if each["type"] == "float_type" and each["input"] is None:
                    holder: Any = document
                    for key in each["loc"][:-1]:
                        holder = holder[key]
                    holder[each["loc"][-1]] = math.nan
        return cls.model_validate_json(json.dumps(document))

    @classmethod
    def of(cls, result: object, **given: object) -> Self:
        """From a result's attributes of the same names. A finished run is never refused."""
        given["format_version"] = FORMAT_VERSION
        own = {name: getattr(result, name) for name in cls.model_fields.keys() - given}
        return cls.model_construct(None, **own, **given)

    def document(self) -> dict[str, Any]:
        """The JSON object."""
        return json_value(self.model_dump(warnings=False))

    def fields_of(self, kind: type) -> dict[str, Any]:
        """The values of those fields that a result of this class has too, by name."""
        names = {each.name for each in fields(kind)}
        return {name: value for name, value in self if name in names}


def _unclassified(text: str, severity: Severity, state: int | None = None) -> DiagnosticEntry:
    return DiagnosticEntry(code=_UNCLASSIFIED, state=state, severity=severity, values={}, text=text)


def _of_sentences(run: Mapping[str, list[str]], **severities: Severity) -> list[DiagnosticEntry]:
    """The diagnostics for the sentences under these keys of ``run``. The last key decides."""
    found = {text: kind for key, kind in severities.items() for text in run.get(key, ())}
    return [_unclassified(text, kind) for text, kind in found.items()]


def upgrade_state(state: Mapping[str, object]) -> dict[str, object]:
    """A stored state with the keys that it may lack."""
    unknown = dict.fromkeys(
        ["multiplicity", "s_squared", "irrep", "oscillator_strength", "variance"]
    )
    checked = state.get("variance") is not None  # the one check of 0.1.0
    return {
        **unknown,
        "checked": checked,
        "doubt_code": state.get("doubt") and _UNCLASSIFIED,
        **state,
    }


class SpectrumFile(_File):
    """The states of one molecule or model. Each also has its ``error``."""

    KIND = "spectrum"

    method: str
    energy_unit: Literal["hartree", "model"] = "hartree"
    states: Annotated[tuple[_State, ...], Field(min_length=1)]
    ground_state: _State | None = None
    orbitals: tuple[_Orbital, ...] | None = None
    couplings: tuple[Coupling, ...] | None = None
    point_group: str | None = None
    nuclear_repulsion_energy: float | None = None
    core_energy: float = 0.0

    @classmethod
    def upgrade(cls, document: dict[str, Any]) -> None:
        run, doubts = document.get("run", {}), [state.get("doubt") for state in document["states"]]
        found = _of_sentences(
            run, notes=Severity.NOTE, cautions=Severity.CAUTION, warnings=Severity.WARNING
        )
        found += [
            _unclassified(why, Severity.UNCONVERGED, i) for i, why in enumerate(doubts) if why
        ]
        document.setdefault("diagnostics", found)
        for state in filter(None, [*document["states"], document.get("ground_state")]):
            state |= upgrade_state(state)
        for circuit in run.get("measurement", {}).get("circuits", ()):
            circuit.setdefault("refitted", True)  # 0.2.0 refitted them all


class PointEntry(SpectrumFile):
    """A finished point of a scan. Each of its states also has its ``curve``."""

    index: NonNegativeInt
    coordinate: float
    label: str
    overlaps: list[list[float]] | None = None


class FailureEntry(BaseModel):
    """A point of a scan that failed."""

    index: NonNegativeInt
    coordinate: float
    label: str
    error: str


class ScanFile(_File):
    """The spectra of a series of geometries. The layout of ``resume`` is private."""

    KIND = "scan"

    coordinate_name: str
    coordinates: list[float]
    labels: tuple[str, ...] = ()
    terms: tuple[str, ...]
    followed_by: Literal["overlap", "labels"]
    failures: list[FailureEntry]
    points: list[PointEntry]
    resume: dict[str, object] | None = None

    @classmethod
    def upgrade(cls, document: dict[str, Any]) -> None:
        for point in document["points"]:
            SpectrumFile.upgrade(point)
        known = {e["index"]: e["label"] for e in document["points"] + document["failures"]}
        count = len(document["coordinates"])
        document.setdefault("labels", [known.get(index, "") for index in range(count)])

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        indices = [each.index for each in self.points] + [each.index for each in self.failures]
        if len(set(indices) & set(range(len(self.coordinates)))) < len(indices):
            raise ValueError("a point's index is repeated or out of range")
        if len(self.labels) != len(self.coordinates):
            raise ValueError("its labels do not match its coordinates")
        num_previous = 0
        for point in sorted(self.points, key=lambda point: point.index):
            shape = [len(point.states)] * num_previous
            if point.overlaps is not None and [*map(len, point.overlaps)] != shape:
                raise ValueError("a point's overlaps do not match its number of states")
            num_previous = len(point.states)
        return self


class GeometryFile(_File):
    """A geometry search, finished or not. The layout of ``resume`` is private."""

    KIND = "geometry search"

    converged: bool
    vertical_energy: float | None = None
    adiabatic_energy: float | None = None
    emission_energy: float | None = None
    gap: float | None = None
    symbols: tuple[str, ...]
    positions: PerAtom = ()
    steps: Annotated[tuple[GeometryStep, ...], Field(min_length=1)]
    resume: dict[str, object] | None = None

    @classmethod
    def upgrade(cls, document: dict[str, Any]) -> None:
        found = _of_sentences(document["run"], notes=Severity.NOTE, doubts=Severity.UNCONVERGED)
        document.setdefault("diagnostics", found)

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        for step in self.steps:
            if len(step.positions) != len(self.symbols):
                raise ValueError("its steps do not fit its atoms")
            count = len(step.energies)
            sizes = {len(step.multiplicities), len(step.of_kind(is_corrected=True))}
            if sizes != {count} or not step.followed or set(step.followed) - set(range(count)):
                raise ValueError("the states of a step do not fit each other")
        if "states" not in self.run.get("options", ()) or not self.run.get("input"):
            raise ValueError("its run does not say what was searched for")
        return self


class _SchemaWithNulls(GenerateJsonSchema):
    def float_schema(self, schema: object) -> JsonSchemaValue:
        return {"type": ["number", "null"]}

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def schemas() -> dict[str, str]:
    """The JSON schema of each kind of file, by the name under which it is published."""
    texts = {}
    for name, model in ("spectrum", SpectrumFile), ("scan", ScanFile), ("geometry", GeometryFile):
        schema = model.model_json_schema(schema_generator=_SchemaWithNulls)
        if state := schema["$defs"].get("SpectrumState"):  # what is written, but never read
            state["properties"]["error"] = {"type": ["number", "null"]}
            state["properties"] |= {"curve": {"type": "integer"}} if model is ScanFile else {}
        schema = {"$schema": _SchemaWithNulls.schema_dialect, **schema}
        texts[f"{name}.schema.json"] = json.dumps(schema, indent=1) + "\n"
    return texts


if __name__ == "__main__":
    for file_name, text in schemas().items():
        Path(sys.argv[1], file_name).write_text(text)
