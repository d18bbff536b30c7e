import pytest

from unfolded import InputError
from unfolded.formats.profile_csv import read_profile

CLEAN = "delay_ns,power_db\n0,0\n110.5,-9.7\n1200,-19.25\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "decimal commas": GERMAN.encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "quoted decimal commas": b'delay_ns,power_db\n0,0\n"110,5","-9,7"\n1200,"-19,25"\n',
    "case and order": b"Power (dB), DELAY_NS,note\n0,0,a\n-9.7,110.5,b\n-19.25,1200,\n",
    "title in a code page": ("Mesure d'été, 5 µs\n\n" + GERMAN).encode("cp1252"),
    "empty rows": CLEAN.replace("\n", "\n,\n\n").encode(),
    "typographic minus": CLEAN.replace("-", "\u2212").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_profile(tmp_path, form):
    (tmp_path / "p.csv").write_bytes(SAVED[form])
    delays, powers = read_profile(tmp_path / "p.csv")
    assert (list(delays), list(powers)) == ([0, 110.5, 1200], [0, -9.7, -19.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay_ns;power_db\n0;0\n1.200;-3\n", "line 3: '1.200' is ambiguous"),
        ("delay_ns;power_db\n0;-0,5\n1.200;-3\n", "line 3: '1.200' is ambiguous"),
        ('delay_ns,power_db\n0,0\n"1,200",-3\n', "line 3: '1,200' is ambiguous"),
        ("delay_ns,power_db\n0,0\n110,-9,7\n", "line 3: 3 values under 2"),
        ("delay_ns,power_db\n0,0\n110\n", "line 3: a value is missing"),
        ("delay_ns,power_db\n0,0\n#DIV/0!,-3\n", "line 3: '#DIV/0!' is not"),
        ("delay_ns,power_db\n0,nan\n", "line 2: 'nan' is not"),
        ("delay_ns,power_db\n-5,0\n", "line 2: the delay -5 is negative"),
        ("delay_ns,power_db,power_db\n0,0,0\n", "line 1: a column name appears twice"),
        ("delay_us,power_db\n0,0\n", "no line names the columns"),
        ("delay_ns,power_db\n", "no rows"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_by_line(tmp_path, text, message):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=f"p.csv.*{message}"):
        read_profile(tmp_path / "p.csv")
