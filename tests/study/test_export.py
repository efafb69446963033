"""A mean with a standard normal prior, read with errors of variance 1 / n."""

import math
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest

from pyro_mmeig import EIGError, SequentialDesign

PILOT = pd.DataFrame({"n": [1, 3], "y": [2.0, 1.0], "by": ["am", np.nan]}, ["p", "q"])


def weighing(n, y=None):
    pyro.sample("y", dist.Normal(pyro.sample("mass", dist.Normal(0.0, 1.0)), n**-0.5), obs=y)


@pytest.fixture
def study():
    study = SequentialDesign(weighing, seed=0)
    study.observe_many(PILOT, PILOT[::-1])
    return study


@pytest.mark.parametrize("check_model", [True, False])
def test_rounds_keep_their_labels_and_gains_through_a_file(study, tmp_path, check_model):
    study.observe(study.suggest(pd.DataFrame({"n": [2, 15]}, [(0, 1), (4, 2)])), 1.0)
    study.observe({"n": 1}, pd.Series({"y": 0.5, "by": "pm"}))
    study.save(tmp_path / "study.json")
    frame = SequentialDesign.load(
        tmp_path / "study.json", weighing, check_model=check_model
    ).to_frame()
    pd.testing.assert_frame_equal(frame, study.to_frame())
    assert frame.index.tolist() == ["p", "q", (4, 2), None]
    assert frame.columns.tolist() == ["n", "by", "round", "y", "eig"]
    assert frame.y.tolist() == [2, 1, 1, 0.5] and frame.eig.count() == 1
    assert frame.eig.iloc[2] == pytest.approx(math.log(2), abs=0.05)


def test_frames_of_no_rounds_and_of_plain_designs():
    study = SequentialDesign(weighing, seed=0)
    assert study.to_frame().empty
    study.observe(4.0, 1.0)
    assert study.to_frame().loc[0, ["design", "y"]].tolist() == [4, 1]


def test_the_posterior_in_arviz(study):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        pytest.importorskip("arviz")
    mass = study.to_arviz()["posterior"]["mass"]
    football = SequentialDesign(
        lambda x: pyro.sample(
            "y", dist.Normal(x * pyro.sample("draw", dist.Normal(3.0, 0.1)), 1.0)
        ),
        seed=0,
    )
    football.observe(0.1, 0.3)
    assert float(football.to_arviz()["posterior"]["draw_site"].mean()) == pytest.approx(3, abs=0.02)
    assert mass.sizes == {"chain": 1, "draw": 4000}
    assert [float(mass.mean()), float(mass.var())] == pytest.approx([1, 0.2], abs=0.03)


@pytest.mark.parametrize(
    ("results", "message"),
    [([1.0, np.nan], "row 'q'.*missing"), (["1,5", "2"], "row 'p'.*decimal=")],
)
def test_bad_results(results, message):
    study, pilot = SequentialDesign(weighing, seed=0), PILOT.assign(y=results)
    with pytest.raises(EIGError, match=message):
        study.observe_many(pilot, pilot.y)
    assert not study.designs


@pytest.mark.parametrize("seen", [[True, False], [1, 0], pd.array([True, False], "boolean")])
def test_a_pilot_of_yes_and_no_that_keeps_its_results(seen):
    def detector(gain, seen=None):
        there = pyro.sample("there", dist.Bernoulli(0.5))
        pyro.sample("seen", dist.Bernoulli(0.1 + gain * there), obs=seen)

    study, pilot = (
        SequentialDesign(detector, seed=0),
        pd.DataFrame({"gain": [0.7, 0.3], "seen": seen}),
    )
    study.observe_many(pilot, pilot.seen)
    assert study.summary()["there"].mean == pytest.approx(0.48 / 0.57)


def test_results_are_matched_to_suggestions_by_label():
    study, table = SequentialDesign(weighing, seed=0), pd.DataFrame({"n": [1, 4]})
    batch = study.suggest_batch(table.set_axis(["a", "b"]), size=2, repeats=False)
    study.observe_many(batch, pd.Series({"a": 0.1, "b": 0.4}))
    assert study.to_frame()[["n", "y"]].to_numpy().tolist() == [[4, 0.4], [1, 0.1]]
    with pytest.raises(EIGError, match="labels or positions"):
        study.observe_many([table.loc[1], table.loc[0]], pd.Series([0.1, 0.4]))
