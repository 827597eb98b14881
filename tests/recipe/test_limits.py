import pytest

from deepesd import RecipeError


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("ensemble.experiments.rcp85=2091/9999", "rcp85 spans 7,909 years"),
        ("target.step=0.00001", "is 1.1 m"),
        ("name=+job", "must start with a letter"),
    ],
)
def test_what_cannot_be_meant_is_refused_at_once(project, setting, said):
    with pytest.raises(RecipeError, match=said):
        project.recipe(setting)
