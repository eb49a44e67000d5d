import numpy as np
import pytest

import sae_bridge as sb

METHODS = ["direct", "composite", "s2-direct", "s2-composite-regression"]


def test_each_point_is_the_study_at_that_point(surveys):
    options = {"draws": 12, "methods": METHODS}
    grid = sb.study_grid(
        surveys, "imr", n=[500, (400, 700)], alpha=[0.1, "auto"], psi=np.array([0.2, 0.9]), **options
    )
    table = grid.table
    assert grid.n == ((500, 500), (400, 700))
    assert len(table) == 2 * (1 + 2 + 2 + 4)
    for n, alpha, psi in [((500, 500), 0.1, 0.2), ((400, 700), "auto", 0.9), ((400, 700), 0.1, 0.2)]:
        alone = sb.study(surveys, "imr", n=n, alpha=alpha, psi=psi, **options).summary
        weights = (table["alpha"].isna() | (table["alpha"] == alpha)) & (table["psi"].fillna(psi) == psi)
        rows = table[(table["n_newer"] == n[1]) & weights]
        assert list(rows["method"]) == METHODS
        np.testing.assert_allclose(rows[alone.columns[1:]], alone.iloc[:, 1:], rtol=1e-7, atol=1e-12)
    first = sb.study(surveys, "imr", n=500, alpha=0.1, psi=0.2, **options)
    np.testing.assert_allclose(grid.first.table["mse"], first.table["mse"])
    least = table.groupby(["n_newer", "method"])["rmse"].min()
    assert grid.best.set_index(["n_newer", "method"])["rmse"].to_dict() == least.to_dict()
    assert grid.needed.empty


def test_the_sample_that_a_target_needs(table_of):
    births = table_of({"A": "10000" * 400})
    grid = sb.study_grid(births, "imr", n=[800, 50, 200], draws=300, methods="direct", target_rmse=0.035)
    n = grid.table["n_newer"]
    exact = np.sqrt(0.16 / n * (2000 - n) / 1999)  # 0.011, 0.056, 0.027
    assert ((grid.table["rmse"] - exact).abs() < 4 * grid.table["rmse_mcse"]).all()
    assert list(grid.needed["n_newer"]) == [200]
    assert "meets the target" in repr(grid)
    out_of_reach = sb.study_grid(births, "imr", n=[50], draws=20, methods="direct", target_cv=0.01)
    assert out_of_reach.needed.empty
    assert "At no size tried is the target met by direct." in out_of_reach.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": [100, 9000]}, "n=9,000 is larger"),
        ({"alpha": [0.2, 3]}, "alpha=3"),
        ({"psi": []}, "at least one value of psi"),
        ({"target_rmse": 15}, "give 0.015"),
        ({"method": "direct"}, "Did you mean 'methods'"),
    ],
)
def test_bad_grids_are_refused(surveys, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.study_grid(surveys, "imr", **options)
