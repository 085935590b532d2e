import pytest

from qiskit_excited.core.diagnostics import handled_by, report


@pytest.fixture(autouse=True)
def allowed_diagnostics(request):
    """Drops the diagnostics whose codes a test's `allows` marks name. Any other one fails it."""
    codes = {code for mark in request.node.iter_markers("allows") for code in mark.args}
    with handled_by(lambda each: each.code in codes or report(each)):
        yield
