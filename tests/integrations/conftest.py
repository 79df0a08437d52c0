import os

import pytest
import setuptools  # noqa: F401  # PyTensor needs it, and it cannot be imported once bilby has imported pip

# On a fresh machine the C compiler would take minutes, and PyTensor computes the same without it.
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=")


@pytest.fixture
def cobaya(monkeypatch):
    monkeypatch.setenv("COBAYA_NOMPI", "1")
    import cobaya

    return cobaya
