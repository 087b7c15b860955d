"""Books as banks keep them, all made up. Each is read right, or gets a message that names the way out."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from fractions import Fraction

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import toricrisk as tr

ROWS = "Ash,120,0.01,0.45\nElm,310,0.03,0.35\nOak,75,0.02,0.6\n"
PLAIN = "Name,EAD,PD,LGD\n" + ROWS
LOSS = Fraction("4.695")
RATED = "Name,EAD,Rating,LGD\nAsh,120,BBB+,0.45\nElm,310,bb- *-,0.35\nOak,75,BB,0.6\n"
SCALE = {"BBB+": "1%", "BB-": 0.03, "BB": "0.02", "B": "0.09"}


def expected_loss(book):
    return sum(loss * pd for loss, pd in zip(book.loss, book.pd, strict=True))


def with_column(heading, *cells, text=PLAIN):
    return "".join(
        f"{line},{cell}\n" for line, cell in zip(text.splitlines(), (heading, *cells), strict=True)
    )


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def run(text, **options):
        if request.param == "frame":
            return tr.Portfolio.from_frame(pd.read_csv(io.StringIO(text)), **options)
        (tmp_path / "book.csv").write_text(text)
        return tr.read_portfolio(tmp_path / "book.csv", **options)

    return run


@pytest.fixture
def saved(tmp_path):
    def save(content, name="book.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "header",
    [
        "Customer Name,Exposure at Default,1Y PD,Downturn LGD",
        "Legal Entity Name,EAD_EUR,PD_12M,Loss Severity",
        "CounterpartyName,ExposureAmountUSD,ProbabilityOfDefault,LossGivenDefault",
        "Borrower,Outstanding balance (EUR m),TTC PD,LGD rate",
        "cpty,ead_2025q4,pd_final,lgd_dt",
        "Obligor,Net exposure in CHF,Annual default probability,Expected LGD",
    ],
)
def test_headings_are_matched_by_their_words(read, header):
    book = read(f"{header}\n{ROWS}")
    assert (list(book.names), expected_loss(book)) == (["Ash", "Elm", "Oak"], LOSS)
    assert list(book.reading.columns.values()) == header.split(",")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            with_column("Notional", 900, 800, 700).replace("EAD", "EAD_EUR"),
            "'EAD_EUR', 'Notional' each fit exposure",
        ),
        (with_column("Downturn LGD", 0.5, 0.5, 0.7), "each fit lgd; 'LGD' was read"),
        (PLAIN + "Portfolio,505,0.02,0.4\n", "skipped as a row of totals"),
        (PLAIN + "Portfolio,506,0.02,0.4\n", "skipped as a row of totals"),
        (with_column("PD (5Y)", 0.1, 0.2, 0.1).replace(",PD,", ",12m PD,"), "'12m PD' was read"),
        (PLAIN + "Total book,505,,\n", "skipped as a row of totals"),
        (PLAIN + ",505,0.0238,0.41\n", "skipped as a row of totals"),
        (PLAIN + "Summe,505,0.02,0.4\nAverage,168.33,0.02,0.47\n", "totals(.|\n)*averages"),
        (PLAIN.replace("Ash", "All obligors,505,0.02,0.4\nAsh"), "skipped as a row of totals"),
        (PLAIN.replace("Oak", "Subtotal,430,0.02,0.4\nOak") + "Subtotal,75,0.02,0.6\n", "totals"),
        (with_column("Currency", "EUR", "JPY", "EUR"), "holds 'EUR', 'JPY', but the exposures were added up"),
        (with_column("As of date", "2025-06-30", "2025-12-31", "2025-12-31"), "versions of one book"),
        (with_column("Client segment", "SME", "SME", "Large"), "'Client segment' may hold sector"),
    ],
)
def test_what_is_left_out_is_said(read, said, text, message):
    book, warnings = said(read, text)
    assert (list(book.names), expected_loss(book)) == (["Ash", "Elm", "Oak"], LOSS)
    assert re.search(message, warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "Nordbank,505,0.02,0.4\n", "'EAD' is the sum of other rows"),
        (PLAIN.replace("PD", "PD (lifetime)"), "read as plain pd, though its heading says more"),
        (PLAIN.replace("Oak", "of which SME"), "'of which SME' was read like the other"),
        (with_column("Scenario", "Base", "Base", "Adverse"), "versions of one book"),
        (with_column("Number of loans", 1, 40, 7), "split a pool"),
        (with_column("PD.1", 0.1, 0.1, 0.1), "each fit pd"),
        (with_column("Undrawn", 5, 0, 9).replace("EAD", "Balance"), "what would be drawn"),
        (PLAIN + "Total,999,0.02,0.4\n", "'Total' was read as a name"),
        (PLAIN.replace("LGD", "Verlustquote"), "every LGD is 1. If 'Verlustquote' holds it"),
        (PLAIN.replace("LGD", "Stressed recovery"), "may hold recovery"),
        (
            PLAIN.replace("0.01", "0.35").replace("0.03", "0.9").replace("0.02", "0.6"),
            "half of the PDs.*percent",
        ),
        (
            PLAIN.replace("0.45", "0.0045").replace("0.35", "0.0035").replace("0.6", "0.006"),
            "look like fractions",
        ),
    ],
)
def test_what_may_be_misread_is_questioned(read, said, text, message):
    assert re.search(message, said(read, text)[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_column("Gross EAD", 1, 2, 3).replace("Name,EAD", "Name,Net EAD"), "could each be exposure"),
        (
            PLAIN.replace("EAD", "Exposure (%)").replace("PD,", "Limit,").replace("Exposure (%)", "RWA"),
            "no column",
        ),
        (
            "Name,EAD,LGD,PD,Default,A\nAsh,9,0.5,0.1,Poisson,1\nPool,10,0.5,30,Poisson,1\n",
            "is 30.* an expected count of defaults",
        ),
    ],
)
def test_what_cannot_be_read_is_refused(read, text, message):
    with pytest.raises(tr.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("120", "$120").replace("310", "310 EUR"), r"mixes the currencies '\$', 'EUR'"),
        ("Name,EAD,PD\n", "a header but no obligors"),
        (with_column("Sector", "Oil", "#REF!", "Oil"), "row 3, column 'Sector' is '#REF!'"),
        (with_column("w_Oil", 1, "#N/A", 1), "row 3, column 'w_Oil' is '#N/A'"),
        (PLAIN.replace("Elm", "#NAME?"), "row 3, column 'Name' is '#NAME"),
        (PLAIN.replace("PD", "PD 5Y"), "no column for pd or rating"),
    ],
)
def test_faults_that_only_a_file_shows(saved, text, message):
    with pytest.raises(tr.InputError, match=message):
        tr.read_portfolio(saved(text))


def test_fractions_under_a_percent_heading(saved, said):
    text = PLAIN.replace("PD,LGD", "PD (%),LGD (%)")
    assert re.search(
        "'PD .%.'.*fractions(.|\n)*'LGD .%.'.*fractions", said(tr.read_portfolio, saved(text))[1]
    )
    with pytest.raises(tr.InputError, match="no value is above 1"):
        tr.Portfolio.from_frame(pd.read_csv(saved(text)))


def test_units_outside_the_cells(saved):
    with pytest.warns(tr.ToricRiskWarning, match="says 'PDs in %', but 'PD', 'LGD' was read as fractions"):
        tr.read_portfolio(saved("PDs in %\n" + PLAIN))
    assert tr.read_portfolio(saved("EAD,PD (\u2030)\n$-,3\n")).pd[0] == Fraction(3, 1000)


def test_firms_that_only_sound_like_totals(read):
    book = read(
        PLAIN.replace("Ash", "Total SA").replace("Elm", "Portfolio Recovery").replace("Oak", "Mean Well")
    )
    assert expected_loss(book) == LOSS


def test_sectors(read, said):
    text = with_column("GICS Sector", "Oil", "Food", "Oil")
    assert read(text).sectors == ("Oil", "Food")
    shares = read(with_column("Weight in portfolio", 0.24, 0.61, 0.15, text=text))
    assert (shares.sectors, shares.reading.unused) == (("Oil", "Food"), ("Weight in portfolio",))
    book, warnings = said(read, with_column("Weight MSCI", 0.24, 0.61, 0.15, text=text))
    assert (book.sectors, "adds up to 1 down its column" in warnings) == (("Oil", "Food"), True)


def test_a_pivot_table_with_subtotals(read, said):
    text = (
        "Sector,Name,EAD,PD,LGD\nOil,Ash,120,0.01,0.45\nOil,Elm,310,0.03,0.35\nOil Total,,430,0.02,0.4\n"
        "Food,Oak,75,0.02,0.6\nFood Total,,75,0.02,0.6\nGrand Total,,505,0.02,0.4\n"
    )
    book, warnings = said(read, text)
    assert (book.sectors, expected_loss(book), warnings.count("totals")) == (("Oil", "Food"), LOSS, 3)


def test_a_role_may_be_left_empty(read):
    book = read(with_column("Client segment", "a", "b", "c"), columns={"sector": None, "lgd": None})
    assert (list(book.lgd), book.reading.unused) == ([1, 1, 1], ("LGD", "Client segment"))


def test_a_series_that_holds_its_total():
    with pytest.warns(tr.ToricRiskWarning, match="'All' was taken as an obligor"):
        tr.Portfolio(pd.Series({"Ash": 120, "Elm": 310, "All": 430}), 0.01)


@given(st.data())
def test_every_row_and_column_is_accounted_for(tmp_path_factory, data):
    spare = data.draw(
        st.lists(st.sampled_from(["Maturity", "Country", "LGD_sd", "RWA", "Desk"]), unique=True)
    )
    order = data.draw(st.permutations(["Name", "EAD", "PD", "LGD", *spare]))
    frame = pd.read_csv(io.StringIO(PLAIN)).assign(**dict.fromkeys(spare, 7))[order]
    titles = data.draw(st.lists(st.sampled_from(["Loan book", "Exposure", "As of 2025"]), max_size=3))
    path = tmp_path_factory.mktemp("books") / "book.csv"
    path.write_text("".join(f"{title}\n" for title in titles) + frame.to_csv(index=False))
    book = tr.read_portfolio(path)
    assert expected_loss(book) == LOSS
    assert sorted([*book.reading.columns.values(), *book.reading.unused]) == sorted(order)
    assert sorted([*book.reading.rows, *book.reading.skipped, len(titles) + 1]) == [
        *range(1, len(titles) + 5)
    ]


def test_a_rating_scale(read, saved, said):
    frame = pd.DataFrame({"Grade": list(SCALE), "PD (bp)": [100, 300, 200, 900]})
    for scale in (SCALE, pd.Series(SCALE), frame):
        assert expected_loss(read(RATED, pd_by_rating=scale)) == LOSS
    with pytest.raises(
        tr.InputError, match="column 'Rating' is 'BB', but the scale has only 'BBB\\+', 'BB-'"
    ):
        read(RATED, pd_by_rating={"BBB+": 0.01, "BB-": 0.03})
    book, warnings = said(
        read, with_column("PD", "", "", 0.02, text=RATED), pd_by_rating={**SCALE, "BB": 0.5}
    )
    assert (expected_loss(book), "only the 2 PDs" in warnings) == (LOSS, True)
    book, warnings = said(read, with_column("PD", 0.1, 0.1, 0.1, text=RATED), pd_by_rating=SCALE)
    assert (expected_loss(book), "'PD' was not read" in warnings) == (LOSS, True)


def test_commands_take_a_scale_and_say_what_they_read(saved, command):
    book = saved(with_column("Maturity", 1, 2, 3, text=RATED))
    scale = saved("Rating;PD\nBBB+;1%\nBB-;3%\nBB;2%\n", "scale.csv")
    links = saved("source,target,default_correlation\nAsh,Elm,0.05\n", "links.csv")
    for arguments in (
        ["creditrisk", book],
        ["solve", book, links],
        ["compare", book, "--default-correlation", 0.02],
    ):
        result = command(*arguments, "--pd-by-rating", scale)
        assert "4.695" in result.out
        assert "book.csv: read 3 rows: name = 'Name'; " in result.err
        assert "Not used: columns 'Maturity'." in result.err


def zipped(*files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files:
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress, lambda x: zipped(("a/b.csv", x), ("__MACOSX/._b", "?"))],
)
def test_compressed_tables(saved, pack, monkeypatch):
    assert expected_loss(tr.read_portfolio(saved(pack(PLAIN.encode())))) == LOSS
    with pytest.raises(tr.InputError, match="Save or fetch it again"):
        tr.read_portfolio(saved(pack(PLAIN.encode())[:-9]))
    monkeypatch.setattr("toricrisk.io.opening.MAX_BYTES", 2**20)
    with pytest.raises(tr.LimitError, match="unpacked, is larger than 1 MB"):
        tr.read_portfolio(saved(pack(PLAIN.encode() + b"\n" * 2**21)))


def test_an_archive_of_several_files(saved):
    path = saved(zipped(("notes.txt", "x"), ("book.csv", PLAIN)), "all.zip")
    assert expected_loss(tr.read_portfolio(path, sheet="book.csv")) == LOSS
    with pytest.raises(tr.InputError, match="holds 'notes.txt', 'book.csv'. Choose one"):
        tr.read_portfolio(path)


@pytest.mark.parametrize(
    ("name", "loss", "message"),
    [
        ("ead_vs_notional.csv", "2.9875", "each fit"),
        ("weight_column.csv", "2.05", "^$"),
        ("gics_sector.csv", "2.05", "^$"),
        ("loss_severity.csv", "2.05", "^$"),
        ("customer_name.csv", "2.05", "^$"),
        ("total_portfolio.csv", "2.45", "totals"),
        ("subtotals.csv", "2.45", "totals"),
        ("pct_heading_fractions.csv", "0.000205", "fractions"),
        ("cover_sheet.xlsx", "3.245", "^$"),
        ("mixed_currency.csv", None, "currencies"),
        ("header_only.csv", None, "no obligors"),
        ("poisson_pool.csv", None, "expected count"),
        ("uncalculated_formulas.xlsx", None, "never calculated"),
        ("error_as_sector.xlsx", None, "#REF!"),
    ],
)
def test_sample_files(shared, said, name, loss, message):
    path = shared(f"inputs/{name}")
    if loss is None:
        with pytest.raises(tr.InputError, match=message):
            said(tr.read_portfolio, path)
    else:
        book, warnings = said(tr.read_portfolio, path)
        assert expected_loss(book) == Fraction(loss)
        assert re.search(message, warnings)
