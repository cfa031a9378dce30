import pytest

import swath


@pytest.fixture(scope="session")
def fit():
    """A quick fit, for tests of what goes in and comes out."""

    def fit(formula, data, coords=("x", "y"), **options):
        model = swath.MRAModel(formula, data, coords=coords, **options)
        return model.fit("ehm", progressbar=False, random_seed=0)

    return fit
