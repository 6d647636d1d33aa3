"""Dask and Spark, on real clusters on the loopback interface, against pandas."""

import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from ledgers import Dying, bound, new_ids, panel, receipts, troubled_panel
from pandas.testing import assert_frame_equal

from lightning_njode import InputError, backtest, forecast

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("engines")]


@pytest.fixture(scope="module")
def importable():
    """Workers must find the library and the tests' own model, as they would find an installed package."""
    with pytest.MonkeyPatch.context() as patched:
        patched.setenv("PYTHONPATH", os.pathsep.join([str(ROOT), str(ROOT / "tests")]))
        patched.setenv("PYSPARK_PYTHON", sys.executable)
        patched.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        yield


@pytest.fixture(scope="module")
def client(importable, tmp_path_factory):
    from distributed import Client, LocalCluster

    place = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path_factory.mktemp("dask"),
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **place) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def spark(importable, tmp_path_factory):
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        pytest.skip("Spark needs Java")
    from pyspark.sql import SparkSession

    options = {
        "spark.ui.enabled": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",  # it starts sooner
        "spark.default.parallelism": "5",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "America/New_York",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    session = SparkSession.builder.master("local[1]").config(map=options).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(params=["dask", "spark"])
def spread(request):
    """Puts a table into five partitions, in the order of its rows."""
    if request.param == "dask":
        import dask.dataframe

        request.getfixturevalue("client")
        return lambda table: dask.dataframe.from_pandas(table, npartitions=5)
    return request.getfixturevalue("spark").createDataFrame


def assert_same(result, expected, **tolerance):
    rows = result.compute() if hasattr(result, "compute") else result.toPandas()
    rows = rows.sort_values([name for name in (rows.columns[0], "origin") if name in rows], kind="stable")
    assert_frame_equal(rows.reset_index(drop=True), pd.DataFrame(expected), check_dtype=False, **tolerance)


def test_series_that_span_partitions(spread):
    model, table = troubled_panel()
    frame = spread(table)
    result = forecast(model, frame, horizon="2d", step="1d", quantiles=[0.1])
    assert type(result) is type(frame)
    assert_same(result, forecast(model, table, horizon="2d", step="1d", quantiles=[0.1]))
    assert_same(backtest(model, frame, origins=5), backtest(model, table, origins=5))


def test_the_default_model_from_its_checkpoint(spread):
    checkpoint, table = (
        ROOT / "tests/stored/format2/auto/last.ckpt",
        pd.read_csv(ROOT / "tests/stored/visits.csv"),
    )
    table = table.sort_values("date", ignore_index=True)
    assert_same(forecast(checkpoint, spread(table), horizon="7d"), forecast(checkpoint, table, horizon="7d"))


def test_queries_and_totals(spread):
    model, table = troubled_panel()
    table = table[table["id"] == 5].reset_index(drop=True)
    assert_same(
        forecast(model, spread(table), spread(new_ids(table))), forecast(model, table, new_ids(table))
    )
    model = bound(receipts(), total_per="1d")
    assert_same(forecast(model, spread(receipts()), horizon="1d"), forecast(model, receipts(), horizon="1d"))


def test_a_bad_row_is_named(spread):
    model, table = troubled_panel()
    result = forecast(model, spread(table.assign(y=table["y"].mask(table.index == 3, np.inf))), horizon="1d")
    with pytest.raises(Exception, match="row 3 of partition 0, column 'y': 'inf' is infinite"):
        assert_same(result, None)
    with pytest.raises(InputError, match="with its own methods"):
        forecast(model, spread(table), horizon="1d", out="forecast.csv")


def test_spark_reads_instants_in_the_zone_of_the_model(spark):
    table = panel(3).assign(time=lambda t: (t["time"] + pd.Timedelta("20D")).dt.tz_localize("Europe/Zurich"))
    model = bound(table)  # the clocks change within the horizon
    result = (
        forecast(model, spark.createDataFrame(table), horizon="2d").toArrow().to_pandas()
    )  # over a change of clocks
    expected = forecast(model, table, horizon="2d")
    assert (expected["time"].dt.hour == 0).all() and (result["time"] == expected["time"][0]).all()
    np.testing.assert_allclose(result.sort_values("id")["mean"], expected["mean"])


def test_dask_sends_the_model_once_and_outlives_a_worker(client, tmp_path):
    import dask.dataframe

    model, table = troubled_panel()
    dying = Dying().bind(model.schema)
    dying.folder, frame = tmp_path, dask.dataframe.from_pandas(table, npartitions=12)
    expected = forecast(model, table, horizon="1d")

    def workers():
        return set(client.run(os.getpid).values())

    before = workers()
    assert_same(forecast(dying, frame, horizon="1d"), expected)
    arrivals = [int(line) for line in (tmp_path / "arrivals").read_text().split()]
    assert before & set(arrivals) and all(arrivals.count(worker) <= 1 for worker in before)

    (tmp_path / "alive").touch()
    assert_same(forecast(dying, frame, horizon="1d"), expected)
    assert len(before & workers()) == 1


def test_a_part_of_a_dask_result_is_that_of_the_whole(client):
    import dask.dataframe

    model, table = troubled_panel()
    queries = table.groupby("id", as_index=False)["time"].max().assign(offer=0.0)
    result = forecast(model, dask.dataframe.from_pandas(table, npartitions=3), queries)
    parts = [result.partitions[i].compute() for i in range(3)]
    assert_frame_equal(pd.concat(parts), result.compute())
    assert_frame_equal(result.tail(2), parts[-1].tail(2))


@pytest.mark.parametrize("zone", ["GMT+8", "PST", "UTC"])
def test_spark_s_own_names_for_zones(zone, spark):
    table, before = panel(3), spark.conf.get("spark.sql.session.timeZone")
    rows = spark.createDataFrame(table.astype({"time": str}))
    spark.conf.set("spark.sql.session.timeZone", zone)
    try:
        result = forecast(bound(table), rows.withColumn("time", rows["time"].cast("timestamp")), horizon="1d")
        found = result.select("mean", result["time"].cast("string")).sort("id").collect()
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)
    assert {row.time for row in found} == {"2024-03-11 00:00:00"}
    np.testing.assert_allclose(
        [row.mean for row in found], forecast(bound(table), table, horizon="1d")["mean"]
    )
