import numpy as np
import pytest

import cpbackend as cpb
from tests.test_regression_panel import sample


@pytest.mark.parametrize("order", [["firm", "year"], ["year", "firm"]])
def test_a_frame_indexed_by_firm_and_year_is_a_panel(order):
    pd = pytest.importorskip("pandas")
    X, Y = sample(3, shared=False)
    index = pd.MultiIndex.from_product([range(1950, 2010), list("abc")], names=["year", "firm"])
    frame = pd.DataFrame(
        {"price": X[..., 0].ravel(), "income": X[..., 1].ravel(), "sales": Y.ravel()}, index
    )
    frame = frame.reorder_levels(order).sort_index()
    predictors, sales = frame[["price", "income"]], frame["sales"]
    for pair in (
        (predictors, sales),
        (predictors, sales.to_numpy()),
        (predictors.to_numpy(), sales),
    ):
        with pytest.raises(ValueError, match="panel_breaks"):
            cpb.regression_breaks(*pair)
    result = cpb.panel_breaks(predictors, sales)
    assert (result.labels, result.names.tolist()) == ([1970, 1992], ["a", "b", "c"])
    np.testing.assert_allclose(result.coefficients, cpb.panel_breaks(X, Y).coefficients)
