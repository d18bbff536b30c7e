import io
from dataclasses import replace

import pytest

import unfolded
from tests.support import DATA, NO_WANDB
from unfolded import Result, read_results

SMALL = ["link.subcarriers=32", "link.pilots=8", "snr_db=10", "blocks=4", NO_WANDB]


def row(value, receiver="vi", weights="", snr_db=10.0, **config):
    config = {key.replace("__", "."): setting for key, setting in config.items()}
    settings = " ".join(f"{k}={v}" for k, v in config.items() if not k.startswith("trainer"))
    fields = 0, "ber", value, value / 2, value * 2, 100, 0, settings, weights, weights
    return Result("multi_relay", receiver, snr_db, *fields, config=config)


def curves(figure):
    legend = figure.legends[0]
    lines = [line for line in figure.axes[0].lines if line.get_linestyle() != "None"]
    names = [text.get_text() for text in legend.get_texts()]
    return {
        n: (list(x.get_xdata()), list(x.get_ydata())) for n, x in zip(names, lines, strict=True)
    }


def test_a_released_sweep_is_one_curve_with_its_default_value_on_it():
    rows = [r for path in sorted(DATA.glob("formats/v1/sweep/*")) for r in read_results(path)]
    wanted = [0.05, 0.15, 0.3], [r.value for r in rows if r.metric == "ber"]
    assert curves(unfolded.plot(rows, x="link.doppler_rd")) == {"ls": wanted}
    assert curves(unfolded.plot(rows)) == {"ls": wanted}
    assert "ls, doppler_rd=0.15" in curves(unfolded.plot(rows, x="snr_db"))


def test_other_settings_and_snrs_part_the_curves():
    rows = [
        row(0.1 * xi / snr, snr_db=snr, link__xi=xi, link__pilots=pilots)
        for snr in (10, 20)
        for xi in (0.5, 0.2)
        for pilots in (8, 16)
    ]
    found = curves(unfolded.plot(rows, x="link.xi"))
    assert len(found) == 4 and found["vi, pilots=8, 20 dB"] == (
        [0.2, 0.5],
        pytest.approx([0.001, 0.0025]),
    )


def test_weights_trained_for_each_point_are_one_curve_and_a_baseline_is_a_level():
    rows = [
        row(rate, weights=f"{rate}.pt", trainer__learning_rate=rate) for rate in (0.1, 0.001, 0.01)
    ]
    figure = unfolded.plot([*rows, row(0.3)], x="trainer.learning_rate")
    rates = [0.001, 0.01, 0.1]
    assert curves(figure) == {"vi, trained": (rates, rates), "vi": ([0, 1], [0.3, 0.3])}
    assert figure.axes[0].get_xscale() == "log"


def test_names_and_lists_make_an_axis_of_names():
    for key, values in (
        ("profile", ["eva", "epa"]),
        ("taps_sr", [(2, 3), (1, 1)]),
        ("x", [None, 2]),
    ):
        rows = [row(0.1, **{f"link__{key}": value}) for value in values]
        figure = unfolded.plot(rows, x=f"link.{key}")
        assert curves(figure) == {"vi": ([0, 1], [0.1, 0.1])}
    assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == ["null", "2"]


def test_seeds_are_averaged_unless_they_are_the_axis():
    rows = [row(0.1), replace(row(0.3), seed=1)]
    assert curves(unfolded.plot(rows)) == {"vi": ([10], [pytest.approx(0.2)])}
    assert curves(unfolded.plot(rows, x="seed")) == {"vi": ([0, 1], [0.1, 0.3])}


def test_a_figure_shows_in_a_notebook_and_saves_fonts_that_publishers_take():
    figure, pdf = unfolded.plot([row(0.1)], metric="ber"), io.BytesIO()
    figure.savefig(pdf, format="pdf")
    assert figure._repr_png_().startswith(b"\x89PNG") and b"/Type3" not in pdf.getvalue()


def test_compare_takes_any_setting_and_evaluate_takes_baselines(cli, monkeypatch):
    sweep = ["-m", "link.doppler_rd=0.05,0.15", "baselines=[soft:pretrained,genie]", "out=sweep"]
    cli("evaluate", *SMALL, *sweep)
    drawn = {}
    monkeypatch.setattr(
        "unfolded.reporting.curves.save_figure",
        lambda stem, panels, _: drawn.update({stem.name: panels}),
    )
    assert "doppler_rd=0.15" in cli("compare", "sweep", "x=link.doppler_rd")
    found = {curve.label: curve.x for curve in drawn["results"][0].curves}
    assert found == dict.fromkeys(("vi", "soft, trained", "genie"), [0.05, 0.15])  # noqa: RUF024
    assert "Did you mean 'link.doppler_rd'" in cli("compare", "sweep", "x=link.dopler_rd", status=2)


def test_the_true_channel_alone_gets_no_empty_panel_for_its_nmse():
    rows = unfolded.evaluate("multi_relay", "true_channel+linear", [10, 20], blocks=8, workers=1)
    assert [axes.get_ylabel() for axes in unfolded.plot(rows).axes] == ["Bit error rate"]
