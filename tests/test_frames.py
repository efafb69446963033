"""Results name the user's rows. With a gain g, the EIG is log(1 + g²) / 2."""

import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_mmeig import (
    EIGError,
    EIGWarning,
    SequentialDesign,
    best_design,
    estimate,
    expected_precision,
    prior_from_draws,
    select_measurements,
)

pytestmark = pytest.mark.usefixtures("closed_forms")

PLANS = pd.DataFrame({"site": list("pqrs"), "gain": [1.0, 4, 2, 3], "fee": [1, 9, 2, 5]})
SORTED = PLANS.sort_values("gain", ascending=False)
INDICES = [SORTED, SORTED.set_index("site"), SORTED.set_index(["site", "fee"], drop=False)]
TWICE = PLANS.set_axis([0, 0, 1, 1])


def survey(plan):
    gain = plan["gain"] if isinstance(plan, dict) else plan
    pyro.sample("y", dist.Normal(gain * pyro.sample("ore", dist.Normal(0.0, 1.0)), 1.0))


@pytest.mark.parametrize("table", [*INDICES, SORTED.set_axis([5, 5, 2, 2])])
def test_frames_keep_the_index_and_the_fields(table):
    result = best_design(survey, table)
    assert result.index == 0 and result.label == table.index[0]
    for frame in (result.to_frame(), estimate(survey, table).to_frame()):
        pd.testing.assert_frame_equal(frame[table.columns], table)
        assert np.allclose(frame.eig, np.log1p(table.gain**2) / 2)
    assert result.estimate.to_frame().index.equals(table.index[:1])
    precision = expected_precision(survey, table.drop(columns="site", errors="ignore")).to_frame()
    assert precision.index.equals(table.index) and set(precision.site) == {"ore"}
    assert np.allclose(precision.sd, (1 + table.gain**2) ** -0.5)


def test_a_frame_can_be_fed_back_and_outlives_changes_to_the_table():
    table = PLANS.assign(eig="old", eig_design="older")
    result = estimate(lambda plan: survey(plan), table)
    table.loc[0, "gain"] = 99.0
    frame = pickle.loads(pickle.dumps(result)).to_frame()
    assert frame.gain[0] == 1 and frame.eig_design_design[0] == "old" and frame.columns.is_unique


def test_frames_of_tensors():
    grid = torch.arange(6.0).reshape(2, 3)
    frame = estimate(survey, grid, design_batch_dims=2).to_frame()
    assert frame.design[1, 2] == 5 and frame.eig[1, 2] == pytest.approx(np.log(26) / 2)
    column = estimate(survey, SORTED.gain, design_batch_dims=1).to_frame()
    assert column.gain.equals(SORTED.gain) and column.eig.idxmax() == 1
    assert estimate(survey, 2.0).to_frame().design.tolist() == [2.0]


@pytest.mark.parametrize(
    ("table", "exclude"),
    [
        (PLANS, [1]),
        (SORTED.set_axis([7, 5, 6, 4]), np.array([0])),
        (TWICE, TWICE.gain > 3),
        (SORTED.set_axis([0, 1, 1, 1]), pd.Series([False, False, True, False], [1, 1, 0, 1])),
        (SORTED, pd.Index([1])),
        (SORTED, PLANS.site == "q"),
        (SORTED, [True, False, False, False]),
        (INDICES[1], ["q"]),
        (INDICES[2], INDICES[2].index[:1]),
    ],
)
def test_exclusions(table, exclude):
    assert best_design(survey, table, exclude=exclude).design["gain"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": pd.Index([17])}, "labels 17"),
        ({"exclude": [True]}, "4 entries"),
        ({"exclude": SORTED.index}, "Every candidate"),
        ({"cost": "fees"}, "Is it 'fee'"),
        ({"cost": "site"}, "holds text"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(EIGError, match=message):
        best_design(survey, SORTED, **options)


def test_a_column_of_prices():
    result = best_design(survey, SORTED, cost="fee", budget=5)
    assert (result.label, result.index, result.cost) == (3, 1, 5)
    assert best_design(survey, SORTED, cost="fee", per_cost=True).design["site"] == "r"


def readings(gain, y=None):
    ore = pyro.sample("ore", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(gain * ore, 1.0).to_event(1), obs=y)


@pytest.mark.parametrize(
    ("model", "pool"),
    [
        (readings, INDICES[1].assign(note=np.nan, y=np.nan)),
        (lambda rows: readings(rows["gain"]), INDICES[1].assign(note="x")),
        (lambda rows: readings(rows[:, 0]), INDICES[1]),
        (readings, INDICES[1].gain),
    ],
)
def test_a_table_as_a_pool(model, pool):
    result = select_measurements(model, pool, 2)
    assert result.label == ["q", "s"] and result.design.equals(pool.loc[["q", "s"]])
    assert result.eig == pytest.approx(np.log(26) / 2) and "'q', 's'" in repr(result)


def test_a_pool_with_prices_and_one_with_a_blank():
    result = select_measurements(readings, SORTED, 2, cost="fee", budget=8)
    assert result.label == [3, 2] and result.cost == 7
    with pytest.raises(EIGError, match="'gain', which is blank or NaN in row 2"):
        select_measurements(readings, SORTED.replace({"gain": {2: np.nan}}), 2)


def test_printed_tables():
    assert repr(estimate(survey, INDICES[1])).splitlines()[2].split()[:4] == [
        "q",
        "4",
        "9",
        "1.417",
    ]
    assert repr(expected_precision(survey, INDICES[1])).splitlines()[3].split()[:2] == ["s", "3"]
    assert "0.0588" in repr(best_design(survey, SORTED, objective="variance"))
    tied = best_design(survey, [{"gain": 1.0}] + [{"gain": 2.0, "n": n} for n in range(100)])
    assert len(tied.tied) == 99 and max(map(len, repr(tied).splitlines())) < 60


def test_rival_models_show_their_probabilities():
    def rivals(x):
        pyro.sample("y", dist.Bernoulli(0.2 + 0.4 * x * pyro.sample("h", dist.Bernoulli(0.5))))

    study = SequentialDesign(rivals, seed=0)
    study.observe(1.0, 1.0)
    summary = study.summary()
    assert summary.to_frame().loc["h", "P(1)"] == pytest.approx(0.75)
    assert repr(summary).splitlines()[-1].split() == ["P(h=1)", "0.75"]


@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_integers_that_could_be_labels(form):
    with pytest.warns(EIGWarning, match="taken as positions"):
        assert best_design(survey, SORTED, exclude=form([0])).design["gain"] == 3
    with pytest.raises(EIGError, match=r"pandas\.Index"):
        best_design(survey, SORTED.set_axis([7, 5, 6, 4]), exclude=form([7]))


def test_messages_for_a_row_with_no_label_and_for_points_read_as_text():
    with pytest.raises(EIGError, match=r"row iloc\[1\]"):
        best_design(survey, pd.DataFrame({"gain": [1, np.nan]}, ["a", np.nan]))
    with pytest.raises(EIGError, match="leave out decimal="):
        best_design(survey, pd.DataFrame({"gain": ["1.5", "2.0"]}))


def test_a_reordered_mask_on_labels_that_repeat():
    with pytest.warns(EIGWarning, match="taken to be in their order"):
        best_design(survey, TWICE, exclude=TWICE.iloc[[1, 0, 2, 3]].gain > 3)
    with pytest.raises(EIGError, match="only some of the rows labelled 0"):
        best_design(survey, TWICE, exclude=TWICE.sort_values("gain").gain > 3)


def test_a_field_with_the_name_of_an_outcome_keeps_every_value():
    study = SequentialDesign(lambda place: survey(place["y"]), seed=0)
    study.observe_many([{"y": 1.0}, {"y": 2.0}], [1.0, 5.0])
    assert study.to_frame()[["y_design", "y"]].to_numpy().tolist() == [[1, 1], [2, 5]]


def test_draws_with_the_names_of_a_samplers_columns():
    a, chance = np.random.default_rng(0).normal(size=(2, 200))
    draws = pd.DataFrame({"chain": 1.0, "a": a, "draw": chance})
    assert set(prior_from_draws(draws)()) == {"a", "draw"}
    weighted = pd.DataFrame({"a": a, "weight": 9 + chance})
    with pytest.warns(EIGWarning, match="If it weights the draws"):
        prior_from_draws(weighted)
    assert set(prior_from_draws(weighted, {"weight": dist.constraints.positive})()) == {
        "a",
        "weight",
    }
