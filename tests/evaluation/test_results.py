import csv
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from unfolded import InputError, Result, read_results
from unfolded.evaluation.averaging import average_over_seeds
from unfolded.evaluation.results import curve_labels
from unfolded.evaluation.results_csv import write_results
from unfolded.reporting.curves import plot_results

ROW = Result("multi_relay", "vi", 10.0, 0, "ber", 0.1, 0.09, 0.11, 100, 1, "", "", "")


@given(st.text(st.sampled_from("=+-@'\",;é$<a\n"), max_size=8).map(str.strip))
def test_text_survives_a_round_trip_and_is_never_a_formula(tmp_path_factory, text):
    path, row = (
        tmp_path_factory.mktemp("csv") / "results.csv",
        replace(ROW, weights=text, value=-3.5),
    )
    write_results(path, [row])
    assert read_results(path) == [row]
    with path.open(newline="", encoding="utf-8") as stream:
        (cells,) = csv.DictReader(stream)
    assert not cells["weights"].startswith(("=", "+", "-", "@")) and cells["value"] == "-3.5"


def test_reads_what_a_spreadsheet_saved_and_refuses_damage(tmp_path):
    path = tmp_path / "results.csv"
    write_results(path, [ROW])
    clean = path.read_text()
    path.write_text(clean.replace(",", ";").replace(".", ","), "utf-16")
    assert read_results(path) == [ROW]
    for text, message in [
        (clean[:-9], "line 2: .* values under 15"),
        (clean.replace("0.09", "nan"), "line 2: ci_low is 'nan', not a number"),
        (clean.rstrip()[:-2] + "7,", "format version 7 is newer"),
        ("a,b\n1,2\n", "no column 'link'"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_results(path)


def test_seeds_are_averaged_and_repeats_count_once():
    runs = [replace(ROW, seed=seed) for seed in range(4)]
    (mean,) = average_over_seeds([*runs, ROW])
    assert (mean.value, mean.ci_high, mean.blocks) == pytest.approx((0.1, 0.105, 400))
    levels = [
        replace(ROW, metric="nmse_db", seed=s, value=v, ci_low=v, ci_high=v)
        for s, v in enumerate((-10, -20))
    ]
    (mean,) = average_over_seeds(levels)
    assert mean.value == pytest.approx(-12.596, abs=1e-3) and mean.ci_high > -10


def test_weights_of_one_recipe_are_one_curve_and_shared_blocks_do_not_narrow_it():
    trained = [
        replace(ROW, weights=f"{name}/weights.pt", recipe=recipe)
        for name, recipe in ("ax", "bx", "cy")
    ]
    rows = average_over_seeds([ROW, *trained])
    assert [row.blocks for row in rows] == [100, 200, 100] and rows[1].ci_high == pytest.approx(
        0.11
    )
    assert len(set(curve_labels(rows).values())) == 3


@pytest.mark.renders
def test_plots_take_any_label_and_points_without_errors(tmp_path):
    rows = [replace(ROW, settings=r"link.profile=$\bad{$.csv"), replace(ROW, value=0.0, ci_low=0.0)]
    (path,) = plot_results(tmp_path, rows)
    assert path.read_bytes().startswith(b"\x89PNG")
    assert b"/Type3" not in path.with_suffix(".pdf").read_bytes()


SETTINGS = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(st.sampled_from("=-'\",1.e[]null True"), max_size=6).map(str.strip),
    lambda inner: st.lists(inner, max_size=3).map(tuple),
    max_leaves=4,
)


@given(SETTINGS)
def test_any_setting_survives_a_round_trip(tmp_path_factory, value):
    path = tmp_path_factory.mktemp("csv") / "results.csv"
    write_results(path, [replace(ROW, label="mine", config={"link.Key": value}), ROW])
    first, second = read_results(path)
    assert (first.label, first.config, second.config) == ("mine", {"link.Key": value}, {})
    assert type(first.config["link.Key"]) is type(value)


def test_a_setting_that_a_spreadsheet_changed_is_read_or_refused(tmp_path):
    path, config = tmp_path / "results.csv", {"link.xi": 0.125, "link.flag": False}
    write_results(path, [replace(ROW, settings="link.xi=0.125", config=config)])
    clean = path.read_text()
    path.write_text(clean.replace(",", ";").replace(";0.125;false", ";0,125;FALSE"))
    assert read_results(path)[0].config == config
    path.write_text(clean.replace(",0.125,false", ",0.13,false"))
    with pytest.raises(InputError, match=r"line 2: link.xi is '0.13' in its column, but 0.125"):
        read_results(path)
