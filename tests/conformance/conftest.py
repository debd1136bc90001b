import pytest

from tests.conformance.kit import Kit


@pytest.fixture(params=Kit.paces)
def kit(request):
    return Kit(request.param)
