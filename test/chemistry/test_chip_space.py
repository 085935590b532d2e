"""An active space that a chip limits is refused, before any job, if the states need more."""

from pathlib import Path

import pytest

from qiskit_excited import DeviceError, RuntimeDevice, solve

FORMALDEHYDE = Path(__file__).parents[2] / "tutorials/molecules/formaldehyde.xyz"


@pytest.mark.parametrize(
    ("k", "options", "cause"),
    [
        pytest.param(4, {}, r"correction.*--states 3", marks=pytest.mark.slow),
        (6, {"basis": "6-31g", "active_space": "auto", "optimize_orbitals": False}, "leave out"),
        (6, {"basis": "6-31g", "active_space": "auto", "train": "device"}, "leave out"),
    ],
)
def test_a_space_that_is_too_small_for_the_states_costs_no_job(k, options, cause):
    with RuntimeDevice("fake_fez", seed=1) as device, pytest.raises(DeviceError, match=cause):
        solve(FORMALDEHYDE, k, multiplicity=1, estimator=device.estimator, **options)
    assert device.usage.jobs == 0
