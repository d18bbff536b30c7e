import pytest
import torch

from tests.support import small_link
from unfolded import InputError, make_link, make_receiver, save_weights

LINK = small_link("mobile_relay")


@pytest.fixture
def trained(tmp_path):
    receiver = make_receiver("decision_feedback", detector="mmse").unfold(
        ["softness", "smoothing_weights"]
    )
    receiver.softness.level.data += torch.tensor([[0.1], [0.2], [0.3]])
    save_weights(receiver, tmp_path / "w.pt", link=LINK)
    return receiver, tmp_path / "w.pt"


def test_weights_bring_their_depth_and_options_and_run_at_a_smaller_depth(trained):
    receiver, path = trained
    observation, _ = LINK.draw(2, 10.0)
    wanted = receiver(observation)
    for asked, depth in ((None, 3), (1, 1)):
        found = make_receiver("decision_feedback", weights=path, iterations=asked)(observation)
        assert len(found) == depth + 1 and torch.equal(found[-1].llr, wanted[depth].llr)


def test_shared_values_run_at_any_depth(tmp_path):
    save_weights(make_receiver("decision_feedback").unfold(shared=True), tmp_path / "w.pt")
    deeper = make_receiver("decision_feedback", weights=tmp_path / "w.pt", iterations=6)
    assert len(deeper(LINK.draw(1, 10.0)[0])) == 7


def test_weights_that_do_not_fit_are_refused_with_the_reason(trained):
    for name, options, message in [
        ("soft", {}, "trained for receiver=decision_feedback, not soft"),
        ("decision_feedback", {"iterations": 4}, "has only 3 layers"),
        ("decision_feedback", {"polynomial_order": 1}, "trained with receiver.polynomial_order=2"),
    ]:
        with pytest.raises(InputError, match=message):
            make_receiver(name, weights=trained[1], **options)
    soft = make_receiver("soft", weights="pretrained", link=make_link("multi_relay"))
    with pytest.raises(InputError, match="trained for link=multi_relay, not mobile_relay"):
        soft(LINK.draw(1, 0.0)[0])
    with pytest.raises(InputError, match="none ship for tikhonov"):
        make_receiver("tikhonov", weights="pretrained", link=make_link("multi_relay"))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(format_version=4), "format version 4 is newer"),
        (lambda c: c.update(format_version=3), "lacks an estimator or a detector"),
        (lambda c: c.pop("format"), "not an unfolded weights file"),
        (lambda c: c.pop("depth"), "'depth' is missing"),
        (lambda c: c.update(depth=2), "does not fit"),
        (lambda c: c.update(extra=Trap()), "damaged, or not"),
        (lambda c: c["state"]["softness.level"].fill_(torch.nan), "NaN"),
        (lambda c: c["state"].pop("softness.slope"), "does not fit"),
        (lambda c: c["state"].update({"other.level": torch.zeros(1)}), "does not fit"),
    ],
)
def test_foreign_and_newer_files_are_refused(trained, change, message):
    content = torch.load(trained[1], weights_only=True)
    change(content)
    torch.save(content, trained[1])
    with pytest.raises(InputError, match=rf"w\.pt.*{message}"):
        make_receiver("decision_feedback", weights=trained[1])


def test_a_truncated_file_or_a_flipped_bit_is_refused(trained):
    receiver, path = trained
    whole = path.read_bytes()
    at = whole.index(receiver.softness.level.detach().numpy().tobytes())
    for damaged in (b"", whole[:-40], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            make_receiver("decision_feedback", weights=path)
