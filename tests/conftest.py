import os

import pytest

import cmlstats as cml

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def mroz():
    return cml.datasets.mroz()
