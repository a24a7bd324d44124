"""The same trials read the same however they were saved, and broken ones are refused with their place."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
import rdata

from jaxbridge import InputError
from jaxbridge.igt._files import read_igt

NAMES = ("007", "José", "7")
CHOICE = np.array([[1, 2, 3, 4, 2, 1], [4, 4, 2, 1, 3, 3], [2, 3, 1, 4, 4, 2]])
GAIN = np.where(CHOICE < 3, 100, 50)
LOSS = -np.array([[0, 1250, 50, 0, 0, 150], [0, 250, 0, 300, 25, 0], [0, 75, 350, 0, 0, 1250]])
WIDE = {"choice": CHOICE, "wi": GAIN, "lo": LOSS}
LONG = pd.DataFrame(
    {
        "subjID": np.repeat(NAMES, 6),
        "trial": np.tile(np.arange(1, 7), 3),
        "deck": CHOICE.ravel(),
        "gain": GAIN.ravel(),
        "loss": LOSS.ravel(),
    }
)
SCALED = LONG.assign(gain=LONG.gain / 100, loss=LONG.loss / 100)
TEXT = LONG.to_csv(index=False, lineterminator="\n")


def assert_trials(data, names=NAMES):
    assert data.subjects == names
    np.testing.assert_array_equal(data.choice, (CHOICE - 1).astype(np.int32), strict=True)
    np.testing.assert_array_equal(data.gain, GAIN / 100, strict=True)
    np.testing.assert_array_equal(data.loss, LOSS / 100, strict=True)
    np.testing.assert_array_equal(data.n_trials, np.full(3, 6, np.int32), strict=True)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trials.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_igt(path, **options)

    return read


def named(values):
    return pd.DataFrame(values, index=NAMES, columns=[f"Trial_{trial}" for trial in range(1, 7)])


def write_wide(folder, as_text, suffix=""):
    for name, values in WIDE.items():
        (folder / f"{name}{suffix}.csv").write_bytes(as_text(values).encode())


SAME_LONG = {
    **{code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(TEXT.encode()),
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "tabs": TEXT.replace(",", "\t"),
    "aligned": LONG.to_string(index=False),
    "separator hint": "sep=|\n" + TEXT.replace(",", "|"),
    "decimal commas": SCALED.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": SCALED.to_csv(index=False, decimal=","),
    "three decimals": SCALED.to_csv(index=False, float_format="%.3f"),
    "thousands": TEXT.replace("-1250", '"-1,250"'),
    "german thousands": TEXT.replace(",", ";").replace("-1250", "-1.250"),
    "accounting": TEXT.replace("-1250", '"($1,250.00)"'),
    "title and gaps": "Study 2; wave 1\n# a comment, too\n\n" + TEXT.replace("\n7,1", "\n,,,,\n7,1"),
    "upper case, reversed": LONG.rename(columns=str.upper).iloc[:, ::-1].to_csv(index=False),
    "further columns": LONG.assign(rt=0.4, remark="a; b").to_csv(),
    "R row names": LONG.to_csv(index_label=False),
    "letters": LONG.assign(deck=[" aBcD"[deck] for deck in LONG.deck]).to_csv(),
    "from zero": LONG.assign(deck=LONG.deck - 1, trial=LONG.trial - 1).to_csv(),
    "positive losses": LONG.assign(loss=-LONG.loss).to_csv(),
    "last trial first": LONG.sort_values("trial", ascending=False, kind="stable").to_csv(),
    "no trial column": LONG.drop(columns="trial").to_csv(),
}


@pytest.mark.parametrize("form", SAME_LONG)
def test_a_long_table_reads_the_same_in_any_form(read, form):
    assert_trials(read(SAME_LONG[form]))


@pytest.mark.parametrize("name", ["#1", "#Ann", "NA", "1e3"])
def test_names_stay_as_typed(read, name):
    assert_trials(read(TEXT.replace("007", name)), (name, *NAMES[1:]))


BROKEN_LONG = {
    "row 2, column 3.*deck": TEXT.replace("007,1,1", "007,1,5"),
    "row 2, column 3.*fifth deck": TEXT.replace("007,1,1", "007,1,0"),
    "row 3, column 2.*also in row 2": TEXT.replace("007,2,", "007,1,"),
    "row 3, column 2.*no trial 2": TEXT.replace("007,2,2,100,-1250\n", ""),
    "row 19.*cut off": TEXT[:-9],
    "row 19, column 5.*cut off": TEXT[:-3],
    "row 4, column 5.*opposite sign": TEXT.replace(",-50", ",50"),
    "row 4, column 5.*empty cell": TEXT.replace(",-50", ","),
    "row 4, column 4.*negative": TEXT.replace("50,-50", "-50,-50"),
    "row 2, column 2.*#DIV/0!": TEXT.replace("007,1,", "#1,#DIV/0!,"),
    "decimals or thousands": SCALED.to_csv(decimal=",").replace("-12,5", "-1.250"),
    "could be the choice": LONG.assign(choice=1).to_csv(),
    "no column is called loss": LONG.drop(columns="loss").to_csv(),
    "call it subjID": LONG.drop(columns="trial").rename(columns={"subjID": "Proband"}).to_csv(),
    "every row has another name": LONG.drop(columns=["trial", "subjID"]).to_csv(index_label="id"),
    "same unit": LONG.assign(loss=LONG.loss / 100).to_csv(),
    "row 14.*same unit": pd.concat([LONG[:12], SCALED[12:]]).to_csv(),
    "quotation mark": TEXT.replace("007,2", '"007,2'),
    "holds no trials": "",
}


@pytest.mark.parametrize("message", BROKEN_LONG)
def test_a_broken_long_table_is_refused_with_its_place(read, message):
    with pytest.raises(InputError, match=f"trials.csv.*{message}"):
        read(BROKEN_LONG[message])


def test_an_unusual_scale_must_be_stated(read):
    text = LONG.assign(gain=LONG.gain / 10, loss=LONG.loss / 10).to_csv()
    with pytest.raises(InputError, match="--payoffs raw"):
        read(text)
    np.testing.assert_allclose(read(text, payoffs="scaled").gain, GAIN / 10)
    np.testing.assert_allclose(read(text, payoffs="raw").gain, GAIN / 1000)


def test_assumptions_are_noted_and_not_printed(read, capsys):
    notes = " ".join(read(LONG.assign(loss=-LONG.loss, rt=1)[:-1].to_csv()).notes)
    for expected in ("divided by 100", "made negative", "1 to 4", "not used: rt", "7 (5)"):
        assert expected in notes
    assert capsys.readouterr() == ("", "")


SAME_WIDE = {
    "bare": (lambda v: pd.DataFrame(v).to_csv(index=False, header=False, sep=";"), ("1", "2", "3")),
    "pandas defaults": (lambda v: pd.DataFrame(v).to_csv(), ("0", "1", "2")),
    "R header": (lambda v: named(v).to_csv(index_label=False), NAMES),
    "names without header": (lambda v: named(v).to_csv(header=False), NAMES),
    "group without header": (lambda v: named(v).assign(group=[1, 1, 2]).to_csv(header=False), NAMES),
    "title, reversed": (lambda v: "IGT 2024\n\n" + named(v).iloc[:, ::-1].assign(age=30).to_csv(), NAMES),
    "rows reordered": (lambda v: named(v)[:: -1 if v is LOSS else 1].to_csv(), NAMES),
}


@pytest.mark.parametrize("form", SAME_WIDE)
def test_wide_tables_read_the_same_in_any_form(tmp_path, form):
    as_text, names = SAME_WIDE[form]
    write_wide(tmp_path, as_text)
    assert_trials(read_igt(tmp_path), names)
    assert_trials(read_igt(tmp_path / "lo.csv"), names)


BROKEN_WIDE = {
    "differ in shape": lambda v: named(v)[: 2 if v is GAIN else 3].to_csv(),
    "lo.csv, row 2, column 4.*missing": lambda v: named(v).to_csv().replace(",-50,", ",,"),
    "trial 2 is missing": lambda v: named(v).drop(columns="Trial_2").to_csv(),
    "not in": lambda v: named(v).rename({"7": "8" if v is LOSS else "7"}).to_csv(),
    "transpose": lambda v: named(v).set_axis(["Subj_1", "Subj_2", "Subj_3"]).T.to_csv(),
    "Transpose": lambda v: named(v).T.to_csv(),
}


@pytest.mark.parametrize("message", BROKEN_WIDE)
def test_broken_wide_tables_are_refused(tmp_path, message):
    write_wide(tmp_path, BROKEN_WIDE[message])
    with pytest.raises(InputError, match=message):
        read_igt(tmp_path)


def test_a_participant_may_stop_early(tmp_path):
    played = np.arange(6) < np.array([[6], [4], [6]])
    write_wide(tmp_path, lambda v: named(np.where(played, v, np.nan)).to_csv(na_rep="NA"))
    data = read_igt(tmp_path)
    assert data.n_trials.tolist() == [6, 4, 6]
    np.testing.assert_array_equal(data.gain, played * GAIN / 100)


def test_a_copy_is_not_counted_twice_and_a_missing_table_is_named(tmp_path):
    for suffix in ("", "_backup"):
        write_wide(tmp_path, lambda v: named(v).to_csv(), suffix)
    with pytest.raises(InputError, match="same participants"):
        read_igt(tmp_path)
    (tmp_path / "wi.csv").unlink()
    with pytest.raises(InputError, match="no gain table"):
        read_igt(tmp_path / "choice.csv")


def test_excel(tmp_path):
    SCALED.to_excel(tmp_path / "long.xlsx", startrow=2, startcol=1)
    with pd.ExcelWriter(tmp_path / "sheets.xlsx") as book:
        for name, values in WIDE.items():
            named(values).to_excel(book, sheet_name=name)
            named(values).to_excel(tmp_path / f"{name}.xlsx")
    for name in ("long.xlsx", "sheets.xlsx", "wi.xlsx", ""):
        assert_trials(read_igt(tmp_path / name))


@pytest.mark.parametrize("options", [{}, {"compression": "xz"}, {"file_format": "ascii"}])
def test_r_files(tmp_path, options):
    frame = LONG.assign(subjID=LONG.subjID.astype(object), deck=pd.Categorical.from_codes(4 - LONG.deck, [*"DCBA"]))
    rdata.write_rds(tmp_path / "long.rds", frame, **options)
    rdata.write_rda(tmp_path / "wide.rdata", {name: 1.0 * values for name, values in WIDE.items()}, **options)
    assert_trials(read_igt(tmp_path / "long.rds"))
    assert_trials(read_igt(tmp_path / "wide.rdata"), ("1", "2", "3"))


def test_busemeyer_and_stout(shared_data):
    folder = shared_data / "igt" / "busemeyer_stout_2002"
    for name in ("", "wi.csv", "DataBusemeyerNoNA.rdata"):
        data = read_igt(folder / name)
        for values, file in ((data.choice + 1, "choice.csv"), (data.gain, "wi.csv"), (data.loss, "lo.csv")):
            np.testing.assert_allclose(values, np.loadtxt(folder / file, delimiter=";"), rtol=1e-12)
    assert data.n_subjects == len(json.loads((folder / "quadrature.json").read_text())["individual"])
    with pytest.raises(InputError, match="no trials, only: marg.like"):
        read_igt(folder / "DataSteingroever.rdata")


def test_steingroever(shared_data):
    folder = shared_data / "igt" / "steingroever_2015"
    data = read_igt(folder)  # which also checks that the R file holds the same
    assert data.n_trials.tolist() == [95] * 15 + [100] * 504 + [150] * 98
    assert len(set(data.subjects)) == 617
    np.testing.assert_array_equal(data.loss[15:519, :100], pd.read_csv(folder / "lo_100.csv") / 100)
    assert read_igt(folder / "lo_95.csv").choice.shape == (15, 95)


def test_ahn(shared_data):
    path = shared_data / "igt" / "ahn_2014" / "IGTdata_heroin.txt"
    data, expected = read_igt(path), pd.read_csv(path, sep="\t")
    assert data.subjects == tuple(expected.subjID.astype(str).unique())
    np.testing.assert_array_equal(data.gain[np.arange(100) < data.n_trials[:, None]], expected.gain / 100)
    with pytest.raises(InputError, match="3 data sets.*heroin.txt.*Pass the one"):
        read_igt(path.parent)
