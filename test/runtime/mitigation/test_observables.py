"""The bases in which observables are measured. Journals record them, so they must not change."""

from qiskit_excited.runtime.mitigation.observables import plan_measurement


def test_bases_follow_the_routed_wires_and_serve_every_string_that_fits():
    observables = [{"III": 2.0, "IIZ": 0.5, "XXI": 1.0}, {"IYY": 3.0, "ZII": -1.0, "IXI": 4.0}]
    plan = plan_measurement(observables, final_wires=(2, 0, 1))
    assert plan.constants.tolist() == [2, 0]
    # The columns are IYY, XXI, IIZ, IXI and ZII.
    assert plan.coefficients.toarray().tolist() == [[0, 1, 0.5, 0, 0], [3, 0, 0, 4, -1]]
    assert plan.masks.tolist() == [0b101, 0b011, 0b100, 0b001, 0b010]
    assert plan.bases == ["YZY", "ZXX"]
    assert [members.tolist() for members in plan.members] == [[0, 4], [1, 2, 3]]


def test_the_widest_circuit_is_grouped_and_unused_wires_are_read_in_z():
    plan = plan_measurement([{"Y" + "I" * 61: 1.0, "I" * 61 + "X": 1.0}], range(62))
    assert plan.bases == ["Y" + "Z" * 60 + "X"]
    assert plan.masks.tolist() == [1, 2**61]
