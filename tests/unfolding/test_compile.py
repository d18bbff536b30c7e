import pytest
import torch

from tests.support import close, small_link
from unfolded import make_receiver


@pytest.mark.parametrize(
    ("name", "receiver"),
    [
        ("sfbc_relay", "soft"),
        ("mobile_relay", "adaptive"),
        ("multi_relay", "vi"),
        ("mimo_uplink", "lmmse+ep"),
    ],
)
def test_a_compiled_receiver_gives_the_same(name, receiver):
    observation, receiver = small_link(name).draw(2, 15.0)[0], make_receiver(receiver)
    found = torch.compile(receiver, backend="aot_eager")(observation)[-1]
    close(found.llr, receiver(observation)[-1].llr)


def test_gradients_pass_through_a_compiled_model_that_holds_a_receiver():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.receiver = make_receiver("soft", iterations=1).unfold()

        def forward(self, observation):
            return self.receiver(observation)[-1].llr.tanh().mean()

    model, observation = Model(), small_link("multi_relay").draw(2, 5.0)[0]
    with torch.enable_grad():
        found, wanted = (
            torch.autograd.grad(run(observation), model.receiver.softness.level)[0]
            for run in (torch.compile(model, backend="aot_eager"), model)
        )
    close(found, wanted)


def test_compiling_in_place_gives_the_same():
    observation, receiver = small_link("sfbc_relay").draw(2, 15.0)[0], make_receiver("soft")
    receiver.compile(backend="aot_eager")
    close(receiver(observation)[-1].llr, make_receiver("soft")(observation)[-1].llr)
