"""`log_prob` at certain couplings and very unlikely events, against closed forms."""

import numpy as np
import pytest
import torch

import dmptorch as dt

PAIR, PATH = dt.Graph.from_edges([(0, 1)]), dt.Graph.from_edges([(0, 1), (1, 2)])
pytestmark = pytest.mark.parametrize("backend", ["fused", "scatter"])


def value_and_slopes(model, seen, couplings):
    alpha = torch.tensor(couplings, dtype=torch.float64, requires_grad=True)
    value = model.log_prob(seen, alpha, hidden_sources=False).sum()
    return value.item(), torch.autograd.grad(value, alpha)[0].numpy()


@pytest.mark.parametrize("process", [dt.SI, dt.SIR, dt.SIS])
def test_the_slope_at_a_certain_coupling(backend, process):
    """The chance that the second node activates at once is 1 - 0.9 (1 - alpha)."""
    model, seen = process(PAIR, background=0.1, backend=backend), dt.Cascades.from_times([[0, 1]], 3)
    assert value_and_slopes(model, seen, [1.0, 0.5])[1][0] == pytest.approx(0.9, abs=1e-4)


@pytest.mark.parametrize(("alpha", "recovery", "time"), [(0.5, 0.3, 225), (0.9, 0.5, 150), (0.999, 0.3, 70)])
def test_a_very_late_activation_is_possible(backend, alpha, recovery, time):
    """The two edges share `time - 2` failures in any of `time - 1` ways, and no sender recovers after one."""
    seen = dt.Cascades.from_times([[0, time + 1, time]], time + 1).hide([1])
    model = dt.SIR(PATH, recovery=recovery, backend=backend)
    value, slopes = value_and_slopes(model, seen, [alpha] * 4)
    failures = time - 2
    exact = 2 * np.log(alpha) + failures * np.log((1 - alpha) * (1 - recovery)) + np.log(time - 1)
    assert value == pytest.approx(exact, rel=1e-7)
    assert slopes.sum() == pytest.approx(2 / alpha - failures / (1 - alpha), rel=1e-7)
