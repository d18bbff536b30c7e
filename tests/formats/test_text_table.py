import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import close, normal
from unfolded import InputError, read_channels
from unfolded.formats.text_table import read_table

TAPS = (normal(12, 4).numpy() * [1, 0.5, 0.2, 0.1]).round(4)
STYLES = {
    "matlab": ("{0.real}{0.imag:+}i", ","),
    "matlab's display": ("{0.real} {1} {2}i", "   "),
    "numpy": (" ({0.real:.6e}{0.imag:+.6e}j)", " "),
    "old numpy": ("({0.real}+{0.imag}j)", ", "),
    "quoted": ('"{0.real}{0.imag:+}j"', ","),
    "c++": ("({0.real},{0.imag})", " "),
    "tabs": ("{0.real}{0.imag:+}*I", "\t"),
    "semicolons": ("{0.real}{0.imag:+}i", ";"),
}


def text(style):
    cell, delimiter = STYLES[style]
    rows = [[cell.format(x, "-+"[int(x.imag >= 0)], abs(x.imag)) for x in row] for row in TAPS]
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "c.csv"

    def run(content, encoding="utf-8"):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return read_channels(path, axes=["realisations", "taps"], align=False).taps

    return run


@pytest.mark.parametrize("style", STYLES)
def test_each_spelling_gives_the_taps(parse, style):
    close(parse(text(style)), TAPS)
    close(
        parse("Hall 3, run 2\r\n\r\n% note\r\n" + text(style).replace("\n", "\r\n"), "utf-16"), TAPS
    )


def test_what_spreadsheets_and_pandas_add_is_left_out(parse):
    close(parse(text("semicolons").replace(".", ",").replace("-", "\u2212") + ";;;\n"), TAPS)
    numbered = "".join(f"{n},{line}\n" for n, line in enumerate(text("matlab").split()))
    close(parse(",0,1,2,3\n" + numbered), TAPS)
    pairs = "\n".join(",".join(map(str, row)) for row in TAPS.view(float))
    close(parse(",".join(f"re{n},im{n}" for n in range(4)) + "\n" + pairs), TAPS)
    close(parse(",".join(f"im{n},re{n}" for n in range(4)) + "\n" + pairs), 1j * TAPS.conj())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3\n", "line 2: 1 values, but line 1 has 2"),
        ("1,2\n#N/A,4\n", "line 2: '#N/A'"),
        (",2.5,1.5\n1.5,2.5,0.5\n", "line 1: a value is missing"),
        ("1,,2\n", "line 1: a value is missing"),
        ("1.5,2x.5,3.5\n1,2,3\n", "line 1: '2x.5'"),
        ("1,200;2,500\n", "ambiguous"),
        ("1.5,(2.5)\n", r"'\(2.5\)' is not"),
        ("1e999 2\n", "not a finite number"),
    ],
)
def test_a_refusal_names_the_line(tmp_path, content, message):
    (tmp_path / "c.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "c.csv")


@settings(max_examples=400)
@given(
    st.sampled_from(list(STYLES)),
    st.integers(0, 10**6),
    st.sampled_from('xq#;,\t\n" ()|\0é%*'),
    st.booleans(),
)
def test_a_stray_character_gives_the_right_taps_or_a_refusal(parse, style, place, stray, early):
    content = text(style)
    place %= 60 if early else len(content)
    if stray in "#%" and not content[:place].rpartition("\n")[2].strip():
        return  # that makes a comment
    try:
        found = parse(content[:place] + stray + content[place:])
    except InputError as error:
        assert "c.csv" in str(error)
    else:
        close(found, TAPS)


@settings(max_examples=200)
@given(
    st.sampled_from(list(STYLES)), st.integers(0, 600), st.integers(0, 200), st.binary(max_size=8)
)
def test_no_damage_ends_in_a_traceback(parse, style, start, length, junk):
    content = text(style).encode()
    try:
        found = parse(content[:start] + junk + content[start + length :])
    except InputError as error:
        assert "c.csv" in str(error) and "damaged or not" not in str(error)
    else:
        assert np.isfinite(found).all()
