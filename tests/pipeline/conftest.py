import pytest

from tests.pipeline.project import Project, train_models


@pytest.fixture(scope="session")
def models(once):
    """GLMs of tas and pr, trained on a toy climate."""
    return once("small-models", train_models) / "work" / "models"


@pytest.fixture
def project(tmp_path, models):
    """A recipe that has only model folders and an archive, which the test fills."""
    return Project(tmp_path / "a [b] & 'c'", models)
