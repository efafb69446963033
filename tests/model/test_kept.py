"""What is kept between calls never outlives a change to the model, and never changes an answer."""

import gc
import math
import random
import weakref

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import truths

from pyro_mmeig import eig, estimate, prior_from_draws, problems
from pyro_mmeig.model import kept
from pyro_mmeig.model.kept import STORE, Store
from pyro_mmeig.model.preparation import prepare
from pyro_mmeig.model.transcript import transcribe
from pyro_mmeig.runtime.sandbox import exclusive, sandbox

GAIN = 1.0


def transcript(model, design=0.5):
    with sandbox(0, torch.device("cpu")):
        return transcribe(model, torch.tensor(design), ())


def observed(response):
    def model(design):
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(response(x), design).to_event(1))

    return model


class Changeable:
    """A model with numbers in many places. Those under `far` count only beyond nine deviations."""

    def __init__(self):
        self.layer, self.scale, self.array = torch.nn.Linear(2, 2), 1.5, np.ones(2)
        self.buffer, self.data, self.mask = torch.ones(3), torch.ones(2), torch.ones(2).bool()
        self.prior = dist.TransformedDistribution(
            dist.Normal(torch.zeros(2), torch.ones(2)), dist.transforms.AffineTransform(0.0, 1.0)
        )
        self.far = {"edge": 9.0, "value": torch.ones(2), "function": torch.sin, "limit": 50.0}
        pyro.param("weight", torch.full([2], 3.0), dist.constraints.positive)

    def __call__(self, design):
        x = pyro.sample("x", self.prior.to_event(1))
        if not (x < self.far["limit"]).all():
            raise ValueError
        scratch = self.buffer.double()
        scratch[:2] += x
        mean = self.layer(x) * pyro.param("weight") + torch.as_tensor(self.array) * scratch[1:]
        mean = torch.where(x > self.far["edge"], self.far["function"](x) * self.far["value"], mean)
        with pyro.plate("past", 2), pyro.poutine.mask(mask=self.mask):
            pyro.sample("old", dist.Normal(x, 3.0), obs=self.data)
        pyro.sample("y", dist.Normal(GAIN * mean * design, self.scale).to_event(1))

    def change(self, rng, monkeypatch):
        """Move one number by as little as its type allows, unseen by autograd's counters."""
        store, far, affine = pyro.get_param_store(), self.far, self.prior.transforms[0]
        tensors = [*self.layer.parameters(), self.buffer, self.data, far["value"]]
        tensors += [store._params["weight"], self.prior.base_dist.scale]
        arrays = [self.array, *(tensor.detach().numpy() for tensor in tensors)]
        numbers = (vars(self), "scale"), (far, "edge"), (far, "limit"), (vars(affine), "scale")
        choice = rng.randrange(len(arrays) + len(numbers) + 1)
        if choice < len(arrays):
            flat = arrays[choice].reshape(-1)
            place = rng.randrange(len(flat))
            flat[place] = np.nextafter(flat[place], flat.dtype.type(9))
        else:
            holder, name = (*numbers, (globals(), "GAIN"))[choice - len(arrays)]
            monkeypatch.setitem(holder, name, math.nextafter(holder[name], math.inf))


def test_every_small_change_gives_a_new_transcript(monkeypatch):
    model, rng, seen = Changeable(), random.Random(0), set()
    for _ in range(80):
        found = transcript(model)
        assert found == transcript(model, 0.7) and not found.local and found not in seen
        seen.add(found)
        model.change(rng, monkeypatch)
    seen.add(transcript(model))
    model.far["function"] = torch.cos
    seen.add(transcript(model))
    model.mask[1] = False
    assert len(seen | {transcript(model)}) == 83


class Mine(dist.Normal):
    pass


def into_a_list(x):
    return x + torch.tensor([x[0] > 9, x[1] > 9])


def caught(x):
    try:
        if not (x < 9).all():
            raise ValueError
    except ValueError:
        return 0 * x
    return x


@pytest.mark.parametrize(
    "model",
    [
        observed(lambda x: x if x[0] < 9 else 2 * x),
        observed(lambda x: x + (x.tolist()[0] > 9)),
        observed(lambda x: x + float(np.any(x.detach().numpy() > 9))),
        observed(lambda x: x + len(x[x > 9])),
        observed(lambda x: x + len((x > 9).nonzero())),
        observed(lambda x: x + ("e+" in str(x))),
        observed(lambda x: x * (torch.rand(()) < 2)),
        observed(into_a_list),
        observed(caught),
        lambda design: pyro.sample("y", Mine(pyro.sample("x", dist.Normal(0.0, 1.0)), design)),
    ],
)
def test_a_model_that_one_run_cannot_speak_for_has_no_transcript(model):
    assert transcript(model) is None


def test_a_branch_on_the_design_holds_at_that_design_alone(check):
    gains = [1.0, 1.0]

    def model(design):
        observed(lambda x: gains[bool(design > 0.015)] * x)(design)

    assert transcript(model).local
    for gains[1] in (1.0, 5.0):
        check(model, 0.01, truths.linear(torch.eye(2), 0.01), method="mnis")
        check(model, 0.02, truths.linear(torch.eye(2), 0.02 / gains[1]), method="mnis")


def test_a_change_on_another_branch_changes_which_sites_are_outcomes():
    feeds = [False]

    def model(design):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        z = pyro.sample("z", dist.Normal(x, 1.0))
        pyro.sample("y", dist.Normal(z if design > 1 and feeds[0] else x, 1.0))

    def outcomes():
        found = estimate(model, 0.5, seed=0, tol=0.3).diagnostics
        return found.observation_labels, found.model_runs

    first, _, third = outcomes(), outcomes(), outcomes()
    assert first[0] == third[0] == ("z", "y") and third[1] < first[1]
    feeds[0] = True
    assert outcomes()[0] == ("y",)


@pytest.mark.parametrize("fitted", [False, True])
def test_a_transformed_or_fitted_prior_built_outside_is_recognised(fitted):
    priors = [
        prior_from_draws(torch.randn(300).exp() * scale) if fitted else dist.LogNormal(0.0, scale)
        for scale in (1.0, 1.001)
    ]
    models = [
        lambda design, prior=prior: pyro.sample("y", dist.Normal(pyro.sample("x", prior), design))
        for prior in priors
    ]
    for prior in priors:
        prior.log_prob(torch.tensor(1.0))  # Which links a transform with its inverse.
    first, again, other = map(transcript, (models[0], *models))
    assert first is not None and first == again != other


def test_a_seed_gives_one_answer_whatever_was_seen_before():
    def answer(design, seed=3):
        found = estimate(problems.quadratic(), torch.tensor(design).double(), seed=seed, tol=0.1)
        return (found.value, found.lower, found.upper), found.diagnostics.model_runs

    first, runs = answer(1.0)
    again, fewer = answer(1.0)
    assert again == first and fewer < runs / 2
    STORE.clear()
    answer(0.5, seed=4)
    after_another, some = answer(1.0)
    assert after_another == first and fewer < some < runs


def test_data_that_change_in_place_do_not_reach_a_kept_survey():
    def with_data(data):
        def model(design):
            x = pyro.sample("x", dist.Uniform(-3.0, 3.0))
            pyro.sample("old", dist.Normal(x, 0.5), obs=data)
            pyro.sample("y", dist.Normal(x**3, design))

        return model

    data = torch.tensor(0.0).double()
    before = eig(with_data(data), 1.0, seed=0, tol=0.1)
    same = data.clone()
    data += 2
    assert eig(with_data(data), 1.0, seed=0, tol=0.1) > before + 0.5
    assert eig(with_data(same), 1.0, seed=0, tol=0.1) == before


def test_a_proof_lapses_with_its_call():
    def recalled(runner, value):
        with sandbox(0, torch.device("cpu")):
            return runner.recall("fact", lambda: value)

    @exclusive
    def call(value):
        with sandbox(0, torch.device("cpu")):
            runner, _ = prepare(STORE, problems.sine(), torch.tensor(1.0), None, None)
        return runner, recalled(runner, value)

    runner, _ = call("first")
    assert call("second")[1] == "first" and exclusive(recalled)(runner, "third") == "third"


def test_two_methods_do_not_take_each_others_traces():
    def model(design):
        centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", 24):
            effect = pyro.sample("effect", dist.Normal(centre, 1.0))
            pyro.sample("y", dist.Normal(effect + effect.tanh(), design))

    def answers(*methods):
        STORE.clear()
        return {m: estimate(model, 1.0, method=m, N=32, tol=1.0, seed=0) for m in methods}

    first, second = answers("auto", "mnis"), answers("mnis", "auto")
    assert first["auto"].diagnostics.estimators != first["mnis"].diagnostics.estimators
    assert all(first[method].value == second[method].value for method in first)


def test_the_store_keeps_no_model_alive():
    layer = torch.nn.Linear(2, 2)
    model = observed(torch.nn.Sequential(layer, torch.nn.Tanh()))
    eig(model, 0.1, seed=0, tol=0.2, method="mnis")
    references = [weakref.ref(each) for each in (model, layer, layer.weight)]
    del model, layer
    gc.collect()
    assert len(STORE) >= 3 and not any(reference() is not None for reference in references)


def test_the_store_is_bounded(monkeypatch):
    monkeypatch.setattr(kept, "_MAX_BYTES", 80_000)
    store = Store()
    for key in range(2000):
        store.put(key, "small")
        assert store.get(0) == "small"
    assert len(store) <= 800 and store.get(1) is None
    for key in range(20):
        store.put(("large", key), {"values": torch.zeros(1000).double()})
    store.put("huge", torch.zeros(10_000))
    assert store.nbytes <= 80_000 and store.get("huge") is None and store.get(("large", 19))
