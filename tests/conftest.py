import pytest

import cmlstats as cml


@pytest.fixture
def mroz():
    return cml.datasets.mroz()
