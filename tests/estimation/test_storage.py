import copy
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_rt as rt
from pymc_rt.estimation import saved
from pymc_rt.tools.groups import from_groups, groups_of

SAVED = Path(__file__).parent / "saved"


def assert_same(loaded, fit):
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.forecast(3), fit.forecast(3))
    assert repr(loaded) == repr(fit)
    assert [variable.name for variable in loaded.model.free_RVs] == [
        variable.name for variable in fit.model.free_RVs
    ]
    for name, group in groups_of(fit.idata).items():
        xr.testing.assert_equal(groups_of(loaded.idata)[name], group)


def test_a_saved_fit_opens_whole_here_and_in_arviz(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = rt.load(tmp_path / "fit.nc")
    assert_same(loaded, fit)
    loaded.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        az.from_netcdf(tmp_path / "fit.nc").posterior["R"], fit.idata.posterior["R"]
    )


def test_the_summary_is_stored_for_other_programs_and_for_later_releases(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    with xr.open_dataset(path, group="summary", engine="h5netcdf") as stored:
        np.testing.assert_array_equal(stored.to_dataframe(), fit.summary())
    with h5netcdf.File(path, "a") as file:
        assert file["posterior/R"].compression
        file["summary/R"][-1] = 7.0
    loaded = rt.load(path)
    assert loaded.summary().R.iloc[-1] == loaded.latest().R.iloc[0] == 7 and "R was 7.00" in repr(loaded)
    loaded.idata = from_groups({"posterior": groups_of(loaded.idata)["posterior"].isel(chain=[0])})
    assert loaded.summary().R.iloc[-1] == pytest.approx(fit.summary().R.iloc[-1], abs=0.05)


def test_regions_keep_their_own_summaries_and_one_doubted_end_adds_little(outbreak, tmp_path):
    frame = pd.DataFrame(dict.fromkeys("hgfedcba", outbreak.cases[:42]))
    frame.iloc[:7, 0] = np.nan
    options = {"serial_interval": "Covid-19", "effort": "quick", "jobs": 1, "random_seed": 0}
    rt.estimate_regions(frame, **options).save(tmp_path / "plain.nc")
    frame.iloc[-4:, 1] = (frame.iloc[-4:, 1] * [0.9, 0.7, 0.45, 0.2]).round()
    (result := rt.estimate_regions(frame, **options)).save(path := tmp_path / "doubted.nc")
    assert "incomplete" in result.status.warnings["g"]
    # That region has four sets of draws, so there are 11 where there were 8.
    assert path.stat().st_size < 1.5 * (tmp_path / "plain.nc").stat().st_size
    pd.testing.assert_frame_equal(rt.load(path).summary(), result.summary(), check_exact=True)
    with xr.open_dataset(path, group="summary", engine="h5netcdf") as stored:
        np.testing.assert_array_equal(stored.R.sel(region="g"), result["g"].summary().R)


def test_constant_data_that_a_user_added_comes_back(fit, tmp_path):
    # With the names of the format's own table and attribute.
    added = xr.Dataset({"day_count": ("day", [1.0, 2.0]), "population": 5}, attrs={"content": "mine"})
    fit = copy.copy(fit)
    fit.idata = from_groups(groups_of(fit.idata) | {"constant_data": added, "summary": added})
    for _ in range(2):
        fit.save(tmp_path / "fit.nc")
        fit = rt.load(tmp_path / "fit.nc")
        xr.testing.assert_identical(groups_of(fit.idata)["constant_data"], added)
        xr.testing.assert_identical(groups_of(fit.idata)["summary"], added)


def test_an_undated_fit_of_the_published_method(outbreak, tmp_path):
    fit = rt.estimate(
        outbreak.cases.tolist(), serial_interval="Covid-19", method="paper", random_seed=0, progressbar=False
    )
    fit.save(tmp_path / "fit.nc")
    assert_same(rt.load(tmp_path / "fit.nc"), fit)


@pytest.mark.parametrize(
    "name",
    [
        "format-1-estimate",
        "format-1-regions",
        "format-2-estimate",
        "format-2-doubted-estimate",
        "format-2-regions",
        "format-2-latent",
        "format-3-signals",
        "format-4-quick",
        "format-5-surge",
    ],
)
@pytest.mark.own_seed
def test_files_of_every_released_format_open(name):
    result = rt.load(SAVED / f"{name}.nc")
    summary, one = result.summary(), result[next(iter(result))] if "regions" in name else result
    recorded = pd.read_csv(SAVED / "forecasts.csv", index_col=["file", "row"]).loc[name]
    np.testing.assert_allclose(one.forecast(7).iloc[[0, 6]], recorded, rtol=0.02)
    assert "R was" in repr(one) and "R" in one.model.named_vars
    expected = pd.read_csv(SAVED / f"{name}.csv").fillna({"flag": ""})
    pd.testing.assert_frame_equal(
        summary.reset_index(drop=True), expected[summary.columns], check_dtype=False
    )


def test_the_words_of_every_flag_that_a_release_saved_are_still_known():
    released = (
        "negative correction; missing; not yet reported; no report (counted later); weekly total; "
        "catch-up total; pooled with nearby days; backlog dump; far below nearby days; "
        "earlier cases assumed; almost no infectiousness; few cases; looks incomplete; partial; uninformed; "
        "rest of a total; holiday; not detected; outlier"
    )
    assert len({saved._FLAGS[words] for words in released.split("; ")}) == 19


@pytest.mark.parametrize("name", ["format-2-latent", "format-3-signals"])
@pytest.mark.slow
def test_a_latent_result_rebuilds_the_model_that_it_was_sampled_from(name):
    """The first has imported cases, a dump and a truncation, and the second every other term."""
    result = rt.load(SAVED / f"{name}.nc")
    draw, model = result.idata.posterior.isel(chain=0, draw=3), result.model
    point = {
        value.name: np.log(draw[free.name].values)
        if value.name.endswith("_log__")
        else draw[free.name].values
        for free, value in zip(model.free_RVs, model.value_vars, strict=True)
    }
    logp = sum(np.sum(each) for each in model.compile_logp(sum=False, mode="FAST_COMPILE")(point))
    assert result.idata.sample_stats["lp"].values[0, 3] == pytest.approx(logp, abs=1e-4)


def test_a_failed_save_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    (tmp_path / "fit.nc").write_text("earlier")
    write = xr.Dataset.dump_to_store

    def fill_the_disk(self, *arguments, **options):
        write(self, *arguments, **options)
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.Dataset, "dump_to_store", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit.nc")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_other_files_are_refused_with_the_reason(fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(rt.InputError, match="no file"):
        rt.load(path)
    fit.idata.to_netcdf(path)
    with pytest.raises(rt.InputError, match="not saved by pymc-rt"):
        rt.load(path)
    fit.save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(rt.InputError, match=r"format 99.*Upgrade"):
        rt.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(rt.InputError, match="not a whole netCDF"):
        rt.load(path)
