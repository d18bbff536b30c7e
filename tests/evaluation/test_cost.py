import pytest
import torch

import unfolded
from tests.support import NO_WANDB, PAIRS, normal, small_link
from unfolded.evaluation.multiplications import Multiplications

A, R = normal(5, 8, 8), normal(5, 8, 8).real.contiguous()
GRAM = A @ A.mH
LOWER = torch.linalg.cholesky(GRAM)


@pytest.mark.parametrize(
    ("work", "by_hand"),
    [
        (lambda: A + A, 0),
        (lambda: R * R, 320),
        (lambda: A * R, 2 * 320),
        (lambda: A * A.conj(), 4 * 320),
        (lambda: A / R, 2 * 320),
        (lambda: A / A, 8 * 320),
        (lambda: R.square(), 320),
        (lambda: torch.addcmul(A, A, A), 4 * 320),
        (lambda: R @ R, 5 * 8**3),
        (lambda: A @ A[0], 4 * 5 * 8**3),
        (lambda: torch.einsum("bij,bjk->bik", A, A), 4 * 5 * 8**3),
        (lambda: A[0] @ A[0, 0], 4 * 64),
        (lambda: torch.fft.fft(A), 40 * 4 * 12),  # three stages of four butterflies
        (lambda: torch.fft.irfft(A[..., :5]), 40 * 2 * 12),
        (lambda: torch.linalg.cholesky(GRAM), 4 * 5 * 8**3 / 6),
        (lambda: torch.cholesky_solve(A[..., :2], LOWER), 4 * 5 * 2 * 8**2),
        (lambda: torch.linalg.solve_triangular(LOWER, A, upper=False), 4 * 5 * 8**3 / 2),
        (lambda: torch.linalg.solve(R, R[..., :1]), 5 * (8**3 / 3 + 8**2)),
        (lambda: torch.conv1d(R, R[:3, :, :2]), 5 * 3 * 7 * 8 * 2),
    ],
)
def test_an_operation_counts_as_by_hand(work, by_hand):
    with Multiplications() as counted:
        work()
    assert counted.count == pytest.approx(by_hand)


class OneTransform(unfolded.Estimator):
    def __init__(self, **options):
        super().__init__(**options)
        self.layer = torch.nn.Linear(32, 32)

    def start(self, operator, layer):
        tones = operator.received
        taps = tones * self.layer(tones.real)
        return unfolded.ChannelEstimate({"end_to_end": taps.expand(-1, 4, -1)})


def test_a_block_of_a_small_estimator_counts_as_by_hand():
    found = unfolded.cost(OneTransform, small_link("multi_relay"))
    assert found.learned_values == 32 * 33 and found.seconds > 0
    # The FFT, the layer and the product; and a handful to place the SNR in its range.
    assert 0 <= found.multiplications - (2 * 32 * 5 + 32**2 + 2 * 32) <= 8


@pytest.mark.filterwarnings("error:cost")
@pytest.mark.parametrize(
    ("name", "receiver"), [*PAIRS, *(("mimo_uplink", f"lmmse+{x}") for x in ("ep", "ml", "k_best"))]
)
def test_nothing_that_a_built_in_receiver_runs_is_left_uncounted(name, receiver):
    link = small_link(name, receiver)
    vars(link)["batch_size"] = 1
    assert unfolded.cost(receiver, link).multiplications > link.symbol_count


def test_an_operation_without_a_rule_is_named():
    with pytest.warns(unfolded.SettingsWarning, match="linalg_eig"), Multiplications():
        torch.linalg.eig(A)


@pytest.mark.renders
def test_evaluate_adds_the_cost_to_its_table_and_plots_it(cli, tmp_path):
    keys = ["link.subcarriers=32", "link.pilots=8", "snr_db=20", "blocks=4", "out=run", NO_WANDB]
    keys += ["receiver=true_channel+ep", "baselines=[true_channel+linear,vi:pretrained]"]
    assert "mult./block" not in cli("evaluate", *keys)
    assert "mult./block" in cli("evaluate", *keys, "cost=true")
    rows = unfolded.read_results(tmp_path / "run")
    learned = {row.receiver: row.config["cost.learned_values"] for row in rows}
    assert learned["true_channel+ep"] == 0 < learned["vi"] and (tmp_path / "run/cost.png").exists()
    assert "multiplications" in unfolded.plot(rows, "cost.multiplications").axes[0].get_xlabel()
