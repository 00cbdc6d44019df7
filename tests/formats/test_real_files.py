"""Known answers for files that other people's software wrote."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from meldapp.formats import has_prior_group, identify, read_data, read_draws


@pytest.fixture
def data(shared):
    return lambda name: read_data(name, (shared / "formats/data" / name).read_bytes())


@pytest.fixture
def draws(shared):
    folder = shared / "formats/draws"
    return lambda pattern: read_draws([(path.name, path.read_bytes()) for path in folder.glob(pattern)])


def test_three_spellings_of_rats_agree(data):
    dump = data("rats_jags_dump.R").arrays["Y"]
    assert dump.shape == (30, 5)
    assert_array_equal(dump[0], [151, 199, 246, 283, 320])
    assert_array_equal(data("rats_winbugs_list.txt").arrays["Y"], dump)
    assert_array_equal(data("rats_rectangular.txt").arrays["Y"], dump)


def test_alligators_fill_the_last_index_first(data):
    arrays = data("alligators_winbugs_3d.txt").arrays
    assert arrays["I"] == 4
    assert arrays["X"].shape == (4, 2, 5)
    assert_array_equal(arrays["X"][0, 1], [7, 0, 1, 3, 5])


def test_mice_are_missing_where_censored(data):
    arrays = data("mice_winbugs_na.txt").arrays
    assert_array_equal(np.isnan(arrays["t"]), arrays["t.cen"] > 0)


def test_h1n1_dump_agrees_with_its_table(shared):
    dump, table = (
        read_data(name, (shared / "data/h1n1" / name).read_bytes()).arrays
        for name in ("published-dump.txt", "weekly.csv")
    )
    assert_array_equal(dump["obs.ICU"].T, [table["icu_children"], table["icu_adults"]])


def test_openbugs_means(draws):
    columns = draws("openbugs_*").columns
    means = {name: float(f"{values.mean():.4g}") for name, values in columns.items()}
    assert means == {"EC50_sita": 11.79, "Emax_met": 19.78, "Ka_glu": 3.118, "deviance": 182.2}
    assert columns["Ka_glu"].shape == (2, 1700)


def test_jags_chains(draws):
    columns = draws("jags_*").columns
    assert {name: values.shape for name, values in columns.items()} == {"alpha": (2, 5000), "beta": (2, 5000)}
    assert columns["alpha"][0, 0] == -0.316415


def test_stan_warm_up_is_dropped(draws, shared):
    columns = draws("stan_saved_warmup.csv").columns
    lines = (shared / "formats/draws/stan_saved_warmup.csv").read_text().splitlines()
    first = dict(zip(lines[38].split(","), lines[143].split(","), strict=True))
    assert columns["Z[2,3]"].shape == (1, 100)
    assert columns["Z[2,3]"][0, 0] == float(first["Z.2.3"])


def test_stan_nan_stays_in_the_sampler_columns(draws):
    columns = draws("stan_nan.csv").columns
    assert_array_equal(columns["N"], np.full((1, 100), 20))
    assert all(np.isfinite(values).all() for values in columns.values())


def test_variational_mean_is_not_a_draw(draws):
    found = draws("stan_variational.csv")
    assert list(found.columns) == ["theta"]
    assert found.columns["theta"].shape == (1, 50)
    assert found.columns["theta"][0, 0] == 0.230751
    assert not found.chains_known


def test_r_row_names_and_scattered_indices(draws):
    found = draws("r_rownames_brackets.csv")
    assert list(found.columns) == [f"mu.mean[{at}]" for at in (5, 1, 6, 7, 17, 15, 16)]
    assert found.columns["mu.mean[1]"][0, 0] == -4.403
    assert not found.chains_known


def test_netcdf_without_groups_agrees_with_xarray(draws, shared):
    import xarray

    path = shared / "formats/draws/arviz_centered_eight_2018.nc"
    columns = draws(path.name).columns
    assert set(columns) == {"mu", "tau", *(f"theta[{at}]" for at in range(1, 9))}
    with xarray.open_dataset(path, engine="h5netcdf") as reference:
        assert_array_equal(columns["theta[1]"], reference["theta"][:, :, 0])
    assert not has_prior_group(path.read_bytes())


@pytest.mark.parametrize("kind", ["data", "draws"])
def test_every_file_is_identified(shared, kind):
    assert {identify("upload", path.read_bytes()) for path in (shared / "formats" / kind).iterdir()} == {kind}
