import numpy as np
import pytest
from transcriptions import slow_kill_steps, with_intercept
from workspaces import support, workspace_for

from l0reg import SlowKill, l0fit
from l0reg.datasets import simulate
from l0reg.search.subset.slow_kill import cooling, first_rho
from l0reg.solvers.state import workspace as workspace_module
from l0reg.solvers.subset.slow_kill import SlowKillSteps


@pytest.mark.parametrize(
    ("family", "n", "q"), [("gaussian", 80, 8), ("binomial", 80, 8), ("gaussian", 30, 15)]
)
def test_it_follows_the_paper_step_for_step(family, n, q):
    data, p, T = simulate(n, 300, 5, family, correlation=0.7), 300, 30
    workspace = workspace_for(data.X, data.y, family)
    workspace.admit_all()
    L = workspace.loss.lipschitz
    rho = L * np.linalg.norm(with_intercept(data.X), 2) ** 2 / n
    assert first_rho(workspace) == pytest.approx(rho, rel=0.01)
    steps = SlowKillSteps(workspace.loss, q, rho, 50 / n, min(q, n * L**2 / np.log(np.e * p)), q >= n / 2)
    coef = workspace.working.spread(workspace.null)
    expected = slow_kill_steps(family, data.X, data.y, q, T, squeeze=False)
    for count, (b, rho) in zip(cooling(p, q, T, "inverse"), expected, strict=True):
        steps.run(workspace.working, coef, np.array([count]))
        np.testing.assert_allclose(np.r_[coef[0, 0] + workspace.shift, coef[0, 1:]], b, atol=1e-9)
        assert steps.rho * n == pytest.approx(rho)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("squeeze", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_whole_method_selects_what_the_paper_does(family, squeeze, streamed, monkeypatch):
    if streamed:
        monkeypatch.setattr(workspace_module, "_MIN_ENTRIES", 1)
    data = simulate(60, 256, 4, family, correlation=0.8, random_state=1)
    *_, (b, _) = slow_kill_steps(family, data.X, data.y, 6, squeeze=squeeze)
    fit = l0fit(data.X, data.y, family, size=6, solver=SlowKill(squeeze=squeeze), ridge=0.01)
    assert support(fit).tolist() == np.flatnonzero(b[1:]).tolist()


@pytest.mark.parametrize("kind", ["inverse", "sigmoidal", "constant"])
@pytest.mark.parametrize("p", [5, 6, 10, 11, 1000])
def test_every_schedule_falls_to_the_size(kind, p):
    counts = cooling(p, 5, 100, kind)
    assert counts[0] <= p
    assert (np.diff(counts) <= 0).all()
    assert counts[-1] == 5
    data = simulate(200, p, 5, coef=3.0)
    assert (
        support(l0fit(data.X, data.y, size=5, solver=SlowKill(cooling=kind))).tolist()
        == data.support.tolist()
    )


def test_iht_is_constant_cooling():
    data = simulate(80, 300, 8, correlation=0.9)
    named = l0fit(data.X, data.y, size=8, solver="iht")
    assert named.selected == l0fit(data.X, data.y, size=8, solver=SlowKill(cooling="constant")).selected
    assert named.selected != l0fit(data.X, data.y, size=8, solver="slowkill").selected
