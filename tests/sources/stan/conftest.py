import pytest


@pytest.fixture(autouse=True)
def _needs_the_extra():
    pytest.importorskip("stanli")
    pytest.importorskip("bridgestan")


@pytest.fixture
def stan_file(tmp_path):
    def write(text):
        (tmp_path / "model.stan").write_text(text)
        return tmp_path / "model.stan"

    return write
