import numpy as np
import pytest

from tests.support import SMALL, small_link
from unfolded import make_receiver, score


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("precision", ["single", "double"])
def test_no_oracle_reads_symbols_through_a_dead_channel(name, precision, tmp_path):
    taps = np.ones((100, 1), complex)
    taps = taps[:, None].repeat(4, 1) if name == "mimo_uplink" else taps
    taps[80:] = 0  # the test split
    np.save(tmp_path / "dead.npy", taps)
    link = small_link(name, channel_file=tmp_path / "dead.npy")
    observation, truth = link.draw(20, 30.0, precision=precision)
    for oracle in ("genie", "perfect_csi"):
        (estimate,) = make_receiver(oracle)(observation, truth)
        assert score(estimate, truth)["ber"] == pytest.approx(0.5, abs=0.05)
