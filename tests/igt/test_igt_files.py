"""The same trials read the same however they were saved, and broken ones are refused with their place."""

import io
import itertools
import json
import shutil
import subprocess
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
from xopen import xopen

from jaxbridge import InputError
from jaxbridge.igt import read_igt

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


def packed_as(kind, content):
    with xopen(packed := io.BytesIO(), "wb", compresslevel=1, threads=0, format=kind) as stream:
        stream.write(content)
    return packed.getvalue()


def named(values):
    return pd.DataFrame(values, index=NAMES, columns=[f"Trial_{trial}" for trial in range(1, 7)])


def write_wide(folder, as_text, suffix=""):
    for name, values in WIDE.items():
        (folder / f"{name}{suffix}.csv").write_bytes(as_text(values).encode())


SAME_LONG = {
    **{code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{kind: packed_as(kind, TEXT.encode()) for kind in ("gz", "bz2", "xz", "zst")},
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
    "code fence": f"```csv\n{TEXT}```\n",
    "units": TEXT.replace("loss\n", "loss\n,no.,1-4,$,$\n"),
    "totals": TEXT + "Total,,,1400,-3700\n",
    "totals of every column": TEXT + "Sum:,63,46,1400,-3700\nMean,3.5,2.56,77.8,-205.6\n",
    "totals without a label": TEXT + ",,,1400,-3700\n",
    "subtotals": TEXT.replace("José,1,", "007 Total,,,500,-1450\nJosé,1,"),
    "both Unicode forms": TEXT.replace("José,3", unicodedata.normalize("NFD", "José,3")),
    "no trial column": LONG.drop(columns="trial").to_csv(),
}


@pytest.mark.parametrize("form", SAME_LONG)
def test_a_long_table_reads_the_same_in_any_form(read, form):
    assert_trials(read(SAME_LONG[form]))


@pytest.mark.parametrize("name", ["#1", "#Ann", "NA", "1e3", "Sum"])
def test_names_stay_as_typed(read, name):
    assert_trials(read(TEXT.replace("007", name)), (name, *NAMES[1:]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["Zoë", "Ñu", "Müller", "Ann’s €"])
def test_only_a_guessed_encoding_is_noted(read, name, encoding):
    assert_trials(data := read(TEXT.replace("José", name).encode(encoding)), ("007", name, "7"))
    assert any("Windows-1252" in note for note in data.notes) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["cp1251", "cp932", "gbk"])
def test_another_code_page_garbles_no_number(read, encoding):
    data = read(TEXT.replace("José", "Иван" if encoding == "cp1251" else "山田、表").encode(encoding))
    assert_trials(data, ("007", data.subjects[1], "7"))
    assert any("Windows-1252" in note for note in data.notes)


def test_the_content_decides_what_is_unpacked(tmp_path):
    (tmp_path / "unpacked by the browser.csv.gz").write_bytes(TEXT.encode())
    assert_trials(read_igt(tmp_path))


@pytest.mark.parametrize("trial", [1, 3, 6])
@pytest.mark.parametrize("typed", ["ANN", "Ann.", "Ánn"])
@pytest.mark.parametrize("dropped", [[], ["trial"]])
def test_a_name_that_is_mistyped_once_is_shown_with_its_like(read, trial, typed, dropped):
    table = LONG.replace("José", "Ann")
    table.loc[5 + trial, "subjID"] = typed
    with pytest.raises(InputError, match=f"(?=.*'Ann')(?=.*'{typed}').*spell the name one way"):
        read(table.drop(columns=dropped).to_csv())


def test_a_stray_row_is_no_participant(read):
    table = LONG.drop(columns="trial")
    table.loc[6, "subjID"] = "Jsoé"
    with pytest.raises(InputError, match="row 9.*'José' follows 'Jsoé'"):
        read(table.to_csv())


@pytest.mark.parametrize("dropped", [[], ["trial"]])
def test_like_names_that_played_every_trial_are_two_people(read, dropped):
    table = LONG.replace({"007": "ab", "José": "AB"}).drop(columns=dropped)
    assert_trials(read(table.to_csv()), ("ab", "AB", "7"))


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
    "row 19, column 3.*deck": TEXT.replace("\n7,", "\nSum,").replace("Sum,6,2", "Sum,6,"),
    "row 2, column 2.*trial number": TEXT.replace("007,1,1,100,0", "007,NA,NA,NA,NA"),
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
    "totals": (lambda v: pd.concat([named(v), named(v).sum().to_frame("Total").T]).to_csv(), NAMES),
    "totals in one": (lambda v: named(v).to_csv() + ("Mean,1,2.5,3,4,5,6\n" if v is GAIN else ""), NAMES),
    "units": (lambda v: named(v).to_csv().replace("007", ",$,$,$,$,$,$\n007"), NAMES),
    "both Unicode forms": (lambda v: unicodedata.normalize("NFD" if v is LOSS else "NFC", named(v).to_csv()), NAMES),
    "names last": (lambda v: named(v).assign(**{"": NAMES}).to_csv(index=False), NAMES),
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


def test_an_r_file_packed_with_zstd(tmp_path):
    rdata.write_rds(path := tmp_path / "long.rds", LONG.astype({"subjID": object}), compression=None)
    path.write_bytes(packed := packed_as("zst", path.read_bytes()))
    assert_trials(read_igt(path))
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="cut off"):
        read_igt(path)


WORKSPACE = """
trials <- read.csv("trials.csv", colClasses = c(subjID = "character"))
fit <- lm(loss ~ gain + deck, trials)
logistic <- glm(I(deck > 2) ~ gain + loss, binomial, trials)
means <- aggregate(cbind(gain, loss) ~ subjID, trials, mean)
loss_by_deck <- table(trials$deck, trials$subjID)
others <- list(lapply, structure(as.raw(1:4), unit = "byte"), as.environment("package:stats"))
save.image("work.RData")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_a_workspace_with_fits_and_summaries(tmp_path):
    (tmp_path / "trials.csv").write_text(TEXT.replace("é", "e"))
    subprocess.run(["Rscript", "-"], input=WORKSPACE, text=True, cwd=tmp_path, check=True, capture_output=True)
    assert_trials(data := read_igt(tmp_path / "work.RData"), ("007", "Jose", "7"))
    assert "Passed over" in data.notes[-1]


def test_an_old_excel_workbook(tmp_path):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet1", cell_overwrite_ok=True)
    for row, cells in enumerate([list(LONG), *LONG.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, *((7, xlwt.easyxf(num_format_str="000")) if cell == "007" else (cell,)))
    book.save(tmp_path / "a.xls")
    assert_trials(read_igt(tmp_path))
    sheet.row(1).set_cell_error(3, "#DIV/0!")
    book.save(tmp_path / "a.xls")
    with pytest.raises(InputError, match="row 2, column 4.*#DIV/0!"):
        read_igt(tmp_path)


def write_ods(path, sheets, repeats=1):
    """As LibreOffice does, with counts for equal neighbours and for the empty rest of the sheet."""

    def cell(value, count):
        stored = "" if isinstance(value, str) and value != "007" else f'o:value="{float(value)}"'
        return f'<t:table-cell t:number-columns-repeated="{count}" {stored}><x:p>{value}</x:p></t:table-cell>'

    def row(values, count):
        cells = "".join(cell(value, len(list(run))) for value, run in itertools.groupby(values))
        return f'<t:table-row t:number-rows-repeated="{count}">{cells}{cell("", 16000)}</t:table-row>'

    tables = "".join(
        f'<t:table t:name="{name}">{"".join(row(values, repeats) for values in rows)}{row([], 10**6)}</t:table>'
        for name, rows in sheets.items()
    )
    spaces = {"o": "office", "t": "table", "x": "text"}
    declared = " ".join(f'xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{v}:1.0"' for k, v in spaces.items())
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("content.xml", f"<o:document-content {declared}>{tables}</o:document-content>")


def test_an_open_document_workbook(tmp_path):
    write_ods(tmp_path / "long.ods", {"Sheet1": [list(LONG), *LONG.to_numpy().tolist()]})
    write_ods(tmp_path / "wide.ods", WIDE)
    assert_trials(read_igt(tmp_path / "long.ods"))
    assert_trials(read_igt(tmp_path / "wide.ods"), ("1", "2", "3"))


def test_tables_of_different_participants_are_joined(tmp_path):
    LONG[:12].to_csv(tmp_path / "controls.csv")
    LONG[12:].to_csv(tmp_path / "patients.csv")
    assert_trials(data := read_igt(tmp_path))
    assert "controls (2 participants), patients (1 participants)" in data.notes[0]
    LONG.assign(subjID="copy of " + LONG.subjID).to_csv(tmp_path / "renamed.csv")
    with pytest.raises(InputError, match="same participants"):
        read_igt(tmp_path)
    LONG.to_csv(tmp_path / "renamed.csv")
    with pytest.raises(InputError, match="3 data sets.*share participants' names.*Pass the one"):
        read_igt(tmp_path)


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
    everyone = read_igt(path.parent)
    assert everyone.n_subjects == 38 + 48 + 43
    np.testing.assert_array_equal(everyone.gain[-43:], data.gain)
