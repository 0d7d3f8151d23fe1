import numpy as np
import pytest
from scipy import stats

from gpu_vr import NumericalError
from gpu_vr.host import discovery
from gpu_vr.host.device import spans
from gpu_vr.host.moments import SampleMoments, subtree_moments
from gpu_vr.host.paths import SNAPSHOTS, replay_plan


@pytest.mark.parametrize("count", [2, 31, 1024, 1025, 7777])
def test_moments_match_numpy_far_from_zero(device, count):
    chosen, values = discovery.select(device), np.random.default_rng(count).lognormal(size=(2, count)) + [[0], [1e7]]
    moments = SampleMoments.of(chosen, chosen.upload(values, float))
    np.testing.assert_allclose(moments.mean, values.mean(axis=1), rtol=1e-14)
    np.testing.assert_allclose(moments.variance, values.var(axis=1, ddof=1), rtol=1e-8)
    np.testing.assert_allclose(moments.kurtosis, stats.kurtosis(values, axis=1, fisher=False), rtol=1e-7)


def test_batch_sizes_change_no_bit(device):
    chosen, results = discovery.select(device), set()
    for columns in (1, 9):  # the host merges few columns as floats, and many as arrays
        values = np.tile(np.random.default_rng(0).lognormal(size=1_200_000 if columns == 1 else 30_000), (columns, 1))
        on_device = chosen.upload(values, float)
        for size in (1, 7, 1024, 5000):
            moments = SampleMoments(columns)
            for first, last in spans(0, values.shape[1], size * 1024):
                moments.add(chosen.arrived(subtree_moments(chosen, on_device[:, first:last], first)))
                if first % 3 == 0:
                    moments.restore(moments.state())
            results.add(moments.fields.tobytes())
            assert moments.paths == values.shape[1] and moments.variance == pytest.approx(
                values[0].var(ddof=1), rel=1e-12
            )
    assert len(results) == 2


def test_failures_are_counted(device):
    chosen, values = discovery.select(device), np.ones((1, 5000))
    values[0, [2049, 2050, 4999]] = np.inf, np.nan, -np.inf
    with pytest.raises(NumericalError, match="3 of 5000 paths .* index 2049"):
        SampleMoments.of(chosen, chosen.upload(values, float)).check("paths", "")


def test_replay_reaches_every_step_with_few_snapshots():
    for steps in [*range(1, 700), 3000, 4096, 10**5, 10**7]:
        depth, fan = replay_plan(steps)
        assert fan**depth > steps and depth * fan <= SNAPSHOTS
