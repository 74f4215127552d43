import pytest
import synthetic

import exframe


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """A trained run that tests read but do not change."""
    return exframe.fit(synthetic.config(epochs=6), tmp_path_factory.mktemp("trained") / "run")
