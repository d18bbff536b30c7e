"""How verdicts follow from measurements, the verdicts themselves, and that each check can fail."""

import re
from dataclasses import replace

import numpy as np
import pytest

from tests.support import small_link
from unfolded import Receiver, make_receiver
from unfolded.evaluation.intervals import Interval, Ratio, jackknife
from unfolded.evaluation.monte_carlo import Plan, draw_batches
from unfolded.links.sfbc_relay import SfbcRelay
from unfolded.papers import PAPERS
from unfolded.papers.checks import Check, Quantity, difference, ratio, snrs, values
from unfolded.papers.claims import Claim, Remark
from unfolded.receivers.oracles import Oracle
from unfolded.runs.lab import Lab, Probe

LAB, LONGER = Lab(Plan(blocks=1)), Lab(Plan(blocks=4))
GIVEN = Quantity(lambda _, at: np.array([at["x"] + at.get("y", 0) + at.get("snr_db", 0)]))


@pytest.mark.parametrize(
    ("low", "high", "outcome"),
    [
        (1.1, 1.9, "holds"),
        (0.5, 1.5, "undecided"),
        (0, 3, "undecided"),
        (2.1, 3, "fails"),
        (0, 0.9, "fails"),
    ],
)
def test_the_outcome_follows_from_the_interval(low, high, outcome):
    assert (
        Check("x", GIVEN, low=1, high=2).outcome(Interval((low + high) / 2, low, high)) == outcome
    )


def test_a_check_covers_its_whole_range_and_names_the_deciding_point():
    check = Check("x", GIVEN, snrs((0, 10, 20)), low=5)
    assert check.run(LAB, {"x": 0}) == ("fails", "0.00 at 0 dB (outside at 1 of 3 points)")
    assert check.run(LAB, {"x": 0, "from_snr_db": 10}) == ("holds", "10.00 at 10 dB")
    assert replace(check, somewhere=True).run(LAB, {"x": 0}) == ("holds", "20.00 at 20 dB")


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        (99, "holds"),
        (-1, "not reproduced"),
        (5, "depends on y; holds at our setting"),
        (0.5, "depends on x and y; holds at our setting"),
    ],
)
def test_a_verdict_names_the_open_settings_that_decide_it(limit, words):
    choices = {"x": values("x", (0, 1)), "y": values("y", (0, 10))}
    claim = Claim("text", "Fig. 1", Check("x", GIVEN, high=limit), open=choices)
    assert claim.test("p", LAB).in_words == words


# A value `x` whose interval reaches about 2/blocks to each side.
NOISY = Quantity(lambda lab, at: at["x"] + np.array([0, *[-0.16, 0.16] * 20]) / lab.plan.blocks)
HOLDS, NEARLY_HOLDS, NEARLY_FAILS, FAILS = -9, -1, 1, 9


def noisy_claim(*readings):
    return Claim("text", "Fig. 1", Check("x", NOISY, high=0), open={"x": values("x", readings)})


@pytest.mark.parametrize(
    ("readings", "verdict", "words"),
    [
        ((FAILS, NEARLY_FAILS), "fails", "not reproduced at our setting"),
        ((HOLDS, NEARLY_HOLDS), "holds", "holds at our setting"),
        ((NEARLY_FAILS, HOLDS), "undecided", "undecided at our setting"),
        ((NEARLY_HOLDS, FAILS), "undecided", "undecided at our setting"),
        ((NEARLY_HOLDS, NEARLY_FAILS), "undecided", "undecided"),
        ((FAILS, NEARLY_FAILS, HOLDS), "depends", "depends on x; not reproduced at our setting"),
    ],
)
def test_an_undecided_reading_does_not_hide_what_ours_shows(readings, verdict, words):
    finding = noisy_claim(*readings).test("p", LAB)
    assert (finding.verdict, finding.in_words) == (verdict, words)


def test_a_longer_run_settles_only_the_undecided_readings():
    finding = noisy_claim(FAILS, NEARLY_HOLDS, NEARLY_FAILS, 0).test("p", LAB, longer=LONGER)
    assert [(each.outcome, "longer run" in each.measured) for each in finding.readings] == [
        ("fails", False),
        ("holds", True),
        ("fails", True),
        ("undecided", True),
    ]


def test_no_longer_run_is_spent_on_a_reading_that_fails_already():
    undecided, failing = Check("x", NOISY, high=0), Check("x", NOISY, low=FAILS)
    claim = Claim("text", "Fig. 1", undecided, failing, open={"x": values("x", [0])})
    assert "longer run" not in claim.test("p", LAB, longer=LONGER).measured


def test_only_an_explanation_that_a_run_confirms_is_given():
    remarks = [Remark("wrong", changes={"x": 3}), Remark("right", changes={"x": 0})]
    claim = Claim(
        "text", "Fig. 1", Check("x", GIVEN, high=1), open={"x": values("x", [2])}, remarks=remarks
    )
    assert claim.test("p", LAB).note == "right (0.00)."


def test_paired_intervals_cover_the_truth_and_cancel_shared_noise():
    generator, covered, widths = np.random.default_rng(0), 0, []
    for _ in range(300):
        shared, first, second = generator.exponential(size=400), Ratio(), Ratio()
        for part in np.array_split(shared, 3):
            first.add(part * generator.uniform(0.9, 1.1, len(part)), np.ones(len(part)))
            second.add(2 * part, np.ones(len(part)))
        _, low, high = jackknife(first.replicates() / second.replicates())
        covered, widths = covered + (low < 0.5 < high), [*widths, high - low]
    assert 275 <= covered <= 295 and max(widths) < 0.02  # taken as independent: 0.14


def test_quantities_are_those_of_the_blocks():
    lab, probe = (
        Lab(Plan(blocks=50)),
        Probe("multi_relay", "tikhonov", "ber", settings={"subcarriers": 32, "pilots": 8}),
    )
    ((observation, truth),) = draw_batches(small_link("multi_relay"), 20.0, lab.plan, 50)
    errors = [
        (make_receiver(n)(observation)[0].bits != truth.bits).sum() for n in ("tikhonov", "ls")
    ]
    assert ratio(probe, probe.but(receiver="ls"))(lab, {}).value == pytest.approx(
        errors[0] / errors[1]
    )
    assert difference(*[probe.but(metric="nmse_db")] * 2)(lab, {}) == (0, 0, 0)


def claim_of(paper, words):
    (found,) = [claim for claim in PAPERS[paper].claims if words in claim.text]
    return found


@pytest.mark.parametrize(
    ("paper", "words", "blocks", "verdict", "note"),
    [
        ("he2012", "very close to the ideal", 512, "depends on the pilot count", ""),
        ("he2012", "Regularisation improves", 64, "holds", ""),
        ("zhang2012", "Optimal training", 150, "depends on the random training's period", ""),
        ("zhang2012", "Polynomial smoothing", 150, "holds", ""),
        ("zhang2012", "wherever (36) holds", 40, "holds", ""),
        ("neves2012", "follows (19)", 40, "not reproduced", "drops the √2"),
        ("neves2012", "has a floor", 100, "holds", ""),
        ("zhang2009", "gains considerably", 6, "not reproduced", "Ep = 1"),
        ("zhang2009", "16 pilot tones", 6, "depends on the baseline's pilot positions", "a tenth"),
        ("lalos2010", "follows (23)", 120, "holds", ""),
    ],
)
def test_verdicts(paper, words, blocks, verdict, note):
    finding = claim_of(paper, words).test(paper, Lab(Plan(blocks=blocks)))
    assert finding.in_words.split(";")[0] == verdict and note in finding.note, finding


@pytest.mark.parametrize(
    ("paper", "words", "blocks"),
    [("he2012", "two Doppler spreads", 400), ("neves2012", "gains 5 dB", 600)],
)
def test_a_claim_that_our_reading_clearly_fails_says_so(paper, words, blocks):
    finding = claim_of(paper, words).test(paper, Lab(Plan(blocks=blocks)))
    assert finding.in_words == "not reproduced at our setting", finding


def test_the_gap_to_the_true_data_depends_on_the_eb_n0():
    claim = claim_of("neves2012", "gain 0.4 dB more")
    choices = {"the Eb/N0": claim.open["the Eb/N0"]}
    claim = Claim(claim.text, claim.place, *claim.checks, open=choices, remarks=claim.remarks)
    finding = claim.test("neves2012", Lab(Plan(blocks=1000)))
    assert finding.depends_on == "the Eb/N0"
    assert [each.name for each in finding.readings if each.outcome == "holds"] == ["1 dB", "2 dB"]
    assert len({each.measured.split("; ")[1] for each in finding.readings}) == 1  # always at 6 dB


def test_figure_4_of_zhang2009_meets_the_closed_form_from_order_10():
    claims = [claim for claim in PAPERS["zhang2009"].claims if "Fig. 4" in claim.place]
    assert not any("(31)" in claim.text for claim in claims)  # the paper makes no such claim
    check = claim_of("zhang2009", "approach a fixed error").remarks[0].check
    # At the least order, this point lies 3 dB above (31).
    assert abs(check.quantity(Lab(Plan(blocks=12)), check.over["128 symbols, 100 Hz"]).value) < 1


def deafen(monkeypatch):
    """Every receiver but the oracles hears the samples of a block backwards."""
    forward, filter_taps = Receiver.forward, SfbcRelay.filter_taps

    def deaf(self, observation, *more):
        assert not isinstance(self, Oracle)
        return forward(self, replace(observation, samples=observation.samples.flip(-1) * 1j), *more)

    monkeypatch.setattr(Receiver, "forward", deaf)
    monkeypatch.setattr(SfbcRelay, "filter_taps", lambda *given: filter_taps(*given) * 1j)


CLOSED_FORMS = {"At low noise, the entries that the simple filter leaves out are near −40 dB"}


@pytest.mark.parametrize("paper", PAPERS)
def test_every_claim_fails_for_a_receiver_that_is_broken_on_purpose(paper, monkeypatch):
    deafen(monkeypatch)
    lab, survivors = Lab(Plan(blocks=6 if paper == "zhang2009" else 32)), set()
    for claim in PAPERS[paper].claims:
        assert re.search(r"Section|Test case|\(\d+\)", claim.place)
        ours = {
            k: v for choices in claim.open.values() for k, v in next(iter(choices.values())).items()
        }
        # One failing point is enough, except where one good point would be.
        checks = [
            check if check.somewhere else replace(check, over=dict([*check.over.items()][-1:]))
            for check in reversed(claim.checks)
        ]
        if not any(check.run(lab, ours)[0] == "fails" for check in checks):
            survivors.add(claim.text)
    assert survivors <= CLOSED_FORMS
