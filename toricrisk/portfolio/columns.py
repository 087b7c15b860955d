"""A book's columns, from a file or a DataFrame alike."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas

from toricrisk.arithmetic import probability
from toricrisk.arithmetic.vectors import Vector, exact_value, objects
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.portfolio.sector_columns import default_kinds, sector_arguments
from toricrisk.portfolio.weights import WEIGHT_SLACK
from toricrisk.tables.frame import FrameTable
from toricrisk.tables.grades import rating_key, without_marks
from toricrisk.tables.headings import currencies, heading_text, heading_words, names_money
from toricrisk.tables.reading import Reading
from toricrisk.tables.roles import Role
from toricrisk.tables.table import Table

_ESTIMATES = (
    "final",
    "irb",
    "regulatory",
    "estimated",
    "assigned",
    "expected",
    "mean",
    "average",
    "avg",
    "mid",
    "ttc",
    "pit",
)

NAME = Role(
    "name",
    (
        *("obligor name", "borrower name", "counterparty name", "company name", "firm name", "issuer name"),
        *("obligor", "borrower", "counterparty", "company", "firm", "issuer", "entity", "customer", "client"),
        *("ticker", "id", "obligor id", "firm id", "issuer id", "loan id"),
    ),
    weaker=("debtor", "cpty", "loan", "facility", "facility id", "account id", "deal id", "lei", "isin"),
    qualifiers=("legal", "full", "short", "client", "entity", "debtor", "cpty"),
    ranked=True,
)
EXPOSURE = Role(
    "exposure",
    ("ead", "exposure at default"),
    weaker=("notional", "amount", "balance", "outstanding", "principal", "nominal"),
    qualifiers=(
        "amount",
        "amt",
        "value",
        "total",
        "net",
        "gross",
        "loan",
        "credit",
        "outstanding",
        "final",
        "carrying",
        "post",
        "crm",
    ),
    hints=("exposure", "notional", "balance", "amount", "outstanding"),
    kind="amount",
    otherwise="there are no losses, only defaults",
)
PD = Role(
    "pd",
    (
        *("default probability", "probability of default", "default rate", "mean default rate"),
        *("prob default", "default prob", "one year pd", "pd 1y", "1y pd"),
    ),
    weaker=("probability", "edf"),
    qualifiers=(*_ESTIMATES, "annual"),
    kind="share",
    otherwise="the book has no PDs",
)
LGD = Role(
    "lgd",
    ("loss given default", "severity", "loss severity"),
    qualifiers=(*_ESTIMATES, "downturn", "dt", "rate", "ratio"),
    hints=("lgd",),
    kind="share",
    otherwise="every LGD is 1",
)
RECOVERY = Role(
    "recovery",
    ("recovery rate",),
    qualifiers=_ESTIMATES,
    hints=("recover",),
    kind="share",
    otherwise=LGD.otherwise,
)
PD_STD = Role(
    "pd_std",
    (
        *("pd sd", "pd stdev", "pd std dev", "pd standard deviation", "pd volatility", "pd vol"),
        *("default rate standard deviation", "default rate volatility"),
    ),
    weaker=("sd", "std", "standard deviation"),
    kind="share",
)
RATING = Role(
    "rating",
    ("credit rating", "grade", "rating class"),
    qualifiers=(
        "internal",
        "external",
        "final",
        "risk",
        "rating",
        "issuer",
        "s",
        "p",
        "sp",
        "moody",
        "moodys",
        "fitch",
    ),
)
SECTOR = Role(
    "sector",
    ("industry", "sector name"),
    qualifiers=(
        *("gics", "nace", "naics", "sic", "icb", "bics", "industry", "code", "name", "group"),
        *("primary", "main", "business", "economic"),
    ),
    hints=("sector", "industr", "segment", "nace", "naics", "gics"),
    otherwise="the book has no sectors",
)
LGD_STD = Role(
    "lgd_std",
    ("lgd sd", "lgd stdev", "lgd std dev", "lgd standard deviation", "lgd volatility", "lgd vol"),
    kind="share",
    on_request=True,
)
OBLIGOR = Role("obligor", ("group", "parent", "ultimate parent"), qualifiers=("id", "name"), on_request=True)
MATURITY = Role(
    "maturity",
    ("effective maturity", "residual maturity", "remaining maturity", "maturity years", "years to maturity"),
    kind="count",
    on_request=True,
)
BOOK = (
    NAME,
    replace(EXPOSURE, required=True),
    PD,
    LGD,
    RECOVERY,
    PD_STD,
    RATING,
    SECTOR,
    LGD_STD,
    OBLIGOR,
    MATURITY,
)
SCALE = (replace(RATING, required=True), replace(PD, required=True), PD_STD)

_PD_FLOOR = 3e-4  # Basel's
_RARE_MEDIAN_PD = 0.3
_CURRENCIES = {"currency", "ccy", "cur", "curr", "währung", "devise", "unit", "units"}
_VERSIONS = {
    "as",
    "asof",
    "reporting",
    "report",
    "snapshot",
    "cob",
    "scenario",
    "date",
    "month",
    "quarter",
    "period",
}


def book_arguments(table: Table, sectors: Any, pd_by_rating: Any) -> tuple[dict[str, Any], Reading]:
    """Return the arguments of the `Portfolio` that a table holds, and the account of the table."""
    table.drop_summaries()
    _refuse_expected_counts(table)
    given, assumed = loss_columns(table, pd_by_rating)
    given |= _names(table)
    if "maturity" in table:
        given["maturity"] = table.amounts("maturity", "Give the years that are left.")
    if "lgd_std" in table:
        given["lgd_std"] = [
            0 if x is None else x for x in table.shares("lgd_std", optional=table.tells_blanks)
        ]
    elif "lgd_std" in table.headings and "lgd_std" not in table.chosen:
        warn(
            f"{table.source}: lgd_std is read only on request. For random LGDs, name it with {LGD_STD.option}."
        )
    if "pd_std" in table:
        given["pd_std"] = table.shares("pd_std")
        _question_deviations(table)
    if "rating" in table:
        given["rating"] = table.labels("rating")
        if "pd" not in given and None in given["rating"] and table.tells_blanks:
            raise table.is_empty(given["rating"].index(None), "rating")
    given |= sector_arguments(table, sectors)
    return given, account(table, given, assumed)


def account(table: Table, given: Mapping[str, Any], assumed: list[str]) -> Reading:
    """Return the reading, after a warning if an unused column could be the LGD that is lacking."""
    # Either of LGD and recovery, or the word that there is none, settles the other.
    is_settled = "lgd" in given or not {"lgd", "recovery"}.isdisjoint(table.chosen)
    if "exposure" in given and "lgd" not in given:
        assumed = [*assumed, LGD.otherwise]
        others = {i: x for i, x in table.other_columns().items() if not _is_explained(x)}
        likely = [x for i, x in others.items() if _could_be_lgds(table.sample(i))]
        if likely and not is_settled:
            warn(
                f"{table.source} has no column for lgd, so {LGD.otherwise}. If {listed(likely)} holds it, name it "
                f"with {LGD.option}, or as 'recovery'; or confirm that there is none with "
                f"columns={{'lgd': None}} (--column lgd=)."
            )
    served = [*given, *["sector"] * ("weights" in given), *["lgd", "recovery"] * is_settled]
    return table.account(*assumed, served=served)


def _is_explained(heading: str) -> bool:
    words = set(heading_words(heading))
    return any(role.resembles(heading) for role in (PD, LGD, RECOVERY)) or bool(
        words & {"weight", "w", "share", "correlation", "rho", "coupon", "interest", "spread", "ccf", "ltv"}
    )


def _could_be_lgds(values: list[float]) -> bool:
    return bool(values) and all(0 <= x <= 1 for x in values) and 0.1 < float(np.median(values)) < 1


def loss_columns(table: Table, pd_by_rating: Any) -> tuple[dict[str, Any], list[str]]:
    """Return the exposures, PDs and LGDs that a table has, and what was assumed for them."""
    given: dict[str, Any] = {}
    if "exposure" in table:
        advice = "Net it against the obligor's other exposures, or delete the row."
        given["exposure"] = table.amounts("exposure", advice)
        _question_mixtures(table)
    if "lgd" in table or "recovery" in table:
        given["lgd"] = _lgds(table)
    if pd_by_rating is not None:
        given |= _by_rating(table, pd_by_rating)
    elif "pd" in table:
        given["pd"] = table.shares("pd")
    _question_scales(table)
    return given, ["PDs by rating, from the scale"] * (pd_by_rating is not None)


def _lgds(table: Table) -> Any:
    if "recovery" not in table:
        return table.shares("lgd")
    recoveries = table.shares("recovery")
    if "lgd" not in table:
        return 1 - Vector.of(recoveries, lambda index: table.place(index, "recovery")).exact
    lgds = table.shares("lgd")
    misses = np.abs(table.floats("lgd") + table.floats("recovery") - 1) > float(WEIGHT_SLACK)
    for index in np.flatnonzero(misses)[:1]:
        raise InputError(f"{table.place(index)}: LGD and recovery do not sum to 1. Keep one of the columns.")
    return lgds


def _names(table: Table) -> dict[str, list[Hashable]]:
    """Rows that repeat a name are loans to one obligor. A column that is only like one of names may be neither."""
    repeat = table.first_repeat("name") if "name" in table else None
    if "obligor" in table:
        if "name" in table and repeat:
            table.release("name")
        return {
            "obligor": table.labels("obligor"),
            **({"names": table.names("name")} if "name" in table else {}),
        }
    if "name" not in table:
        return {}
    names, heading = table.labels("name"), shown(table.heading("name"))
    if table.is_guessed("name") and (None in names or (repeat and not _have_one_fate(table, names))):
        warn(
            f"{table.source}: {heading} has blanks or repeats, so it does not name the rows. Each row is an obligor "
            f"that defaults by itself; name a column of obligors with {OBLIGOR.option}."
        )
        table.release("name")
        return {}
    if not repeat or None in names:
        return {"names": table.names("name")}
    ids = [
        i
        for i, x in table.other_columns().items()
        if NAME.fit(x) and len(table.distinct_texts(i)) == len(table)
    ]
    if not ids:
        warn(
            f"{table.place(repeat[0], 'name')}: {shown(names[repeat[0]])} is already in row "
            f"{table.row_numbers[repeat[1]]}. Such rows were read as loans that default together. If that is meant, "
            f"pass columns={{'obligor': {heading}}} (--column obligor=HEADING); if not, rename or delete one."
        )
    table.positions["obligor"] = table.position("name")
    table.release("name")
    return {"obligor": names}


def _have_one_fate(table: Table, names: list[Hashable]) -> bool:
    columns = [table.labels(key) for key in ("pd", "pd_std", "rating", "sector") if key in table]
    return len(set(zip(names, *columns, strict=True))) == len(set(names))


def _refuse_expected_counts(table: Table) -> None:
    kinds = default_kinds(table)
    if kinds and "pd" in table and table.scale("pd") == 1:
        for index in np.flatnonzero(table.floats("pd") > 1).tolist():
            if str(table.labels(kinds)[index]).casefold() == "poisson":
                raise InputError(
                    f"{table.place(index, 'pd')} is {table.cells(table.position('pd'))[index]}. In a Poisson row "
                    "that is an expected count of defaults, not a probability or a percentage. Split the row into "
                    "equal rows whose PDs are at most 1 and add up to it: CreditRisk+ gives those the same law."
                )


def _by_rating(table: Table, scale: Any) -> dict[str, Any]:
    """Look up each row's PD, or only those that the table leaves blank."""
    if "rating" not in table:
        raise table.lacks("rating", "the ratings that pd_by_rating needs")
    columns, ratings = rating_scale(scale), table.labels("rating")
    own = table.shares("pd", optional=True) if "pd" in table else [None] * len(table)
    gaps = pandas.isna(objects(own))
    if "pd" in table and gaps.any():
        warn(
            f"{table.source}: the scale gave only the {gaps.sum():,} PDs that {shown(table.heading('pd'))} lacks."
        )
    elif "pd" in table:
        warn(
            f"{table.source}: column {shown(table.heading('pd'))} was not read, since the scale gives the PDs."
        )
        table.release("pd")
        gaps[:] = True
    keys = {_scale_key(rating): rating for rating in columns["pd"]}
    if len(keys) < len(columns["pd"]):  # a scale that tells 'aa' from 'AA'
        keys = {}
    found = {
        x: x if x in columns["pd"] else keys.get(_scale_key(x), keys.get(_scale_key(without_marks(x))))
        for x in set(ratings)
    }
    for index in (i for i in np.flatnonzero(gaps).tolist() if found[ratings[i]] is None):
        rating = "empty" if ratings[index] is None else shown(ratings[index])
        raise InputError(
            f"{table.place(index, 'rating')} is {rating}, but the scale has only {listed(columns['pd'], 24)}. "
            "Add the rating to the scale, or give the row a PD."
        )
    given = {"pd": [columns["pd"][found[x]] if gaps[i] else own[i] for i, x in enumerate(ratings)]}
    if "pd_std" in columns and "pd_std" not in table and gaps.all():
        given["pd_std"] = [columns["pd_std"][found[x]] for x in ratings]
    return given


def _scale_key(rating: Hashable) -> str:
    return rating_key(str(rating)).removesuffix(".0")


def rating_scale(scale: Any) -> dict[str, dict[Hashable, Any]]:
    """Return the PD, and any deviation, of each rating of a table, a mapping or a Series."""
    if isinstance(scale, Mapping | pandas.Series):
        if len(pds := dict(scale.items())) < len(scale):
            raise InputError("pd_by_rating has a rating twice. Keep one.")
        for rating, value in pds.items():
            probability(value, f"The PD of the rating {shown(rating)}")
        return {"pd": {rating: exact_value(value, "pd_by_rating") for rating, value in pds.items()}}
    if isinstance(scale, pandas.DataFrame):
        scale = FrameTable(scale, SCALE)
    if not isinstance(scale, Table):
        raise InputError(
            f"pd_by_rating is {shown(scale)}; give a mapping, like {{'BBB': '0.2%'}}, or a table."
        )
    if not len(scale):
        raise InputError(f"{scale.source} has a header but no ratings.")
    ratings = scale.names("rating")
    columns = {k: dict(zip(ratings, scale.shares(k), strict=True)) for k in ("pd", "pd_std") if k in scale}
    _question_scales(scale)
    scale.account()
    return columns


def _question_scales(table: Table) -> None:
    """Warn of columns that can be read, but are probably out by a factor of 100."""
    rare = _RARE_MEDIAN_PD / (6 if table.percent else 1)  # percentages seldom come alone
    for key in (key for key in ("pd", "lgd", "recovery") if key in table):
        values = table.floats(key)
        if not len(values := values[values > 0]):
            continue
        heading, largest, median = shown(table.heading(key)), values.max(), np.median(values)
        is_scaled = table.scale(key) != 1 and not table.has_own_signs(key)
        if key != "pd":
            is_tiny = largest <= 0.01
        else:
            is_tiny = is_scaled and key not in table.percent and largest <= 0.01 and median < _PD_FLOOR
        if is_tiny:
            warn(
                f"{table.source}: as read, no value of {heading} is above {100 * largest:g}%. They look like "
                "fractions marked as percentages; if so, drop the percent sign or the option."
            )
        elif key == "pd" and median > rare and table.scale(key) == 1 and not table.has_own_signs(key):
            warn(
                f"{table.source}: as read, half of the PDs in {heading} are {100 * median:.3g}% or more. If the "
                "column is in percent, add % to its heading, or pass percent=['pd'] (--percent pd)."
            )


def _question_deviations(table: Table) -> None:
    if "pd" in table:
        pds, stds = table.floats("pd"), table.floats("pd_std")
        for index in np.flatnonzero((stds**2 > pds) & (pds > 0))[:1]:
            warn(
                f"{table.place(index, 'pd_std')} is {stds[index]:g}, more than a probability of mean "
                f"{pds[index]:g} can vary. If it is in percent, pass percent=['pd_std'] (--percent pd_std)."
            )


def _question_mixtures(table: Table) -> None:
    """Warn of other columns that show the exposures not to be those of one book in one currency."""
    mends: dict[int, str] = {}
    if not names_money(heading_text(table.heading("exposure"))):
        for i, texts in table.varying(_CURRENCIES).items():
            if len(currencies({x.upper() for x in texts if not x[0].isdigit() or "000" in x})) > 1:
                mends[i] = "Convert them to one unit, and name it in the heading, as in 'EAD (EUR)'"
    for i in table.varying(_VERSIONS):
        if {*heading_words(heading_text(table.heading(i)))} <= {*_VERSIONS, "of", "end", "name"}:
            mends[i] = "If these are versions of one book, keep the rows of one"
    for i, heading in table.other_columns().items():
        words = {*heading_words(heading)}
        if words & {"number", "no", "count"} and words & {"loans", "obligors", "borrowers", "accounts"}:
            mends[i] = "Each row defaults as one obligor; split a pool into its loans"
        elif "undrawn" in words and table.is_guessed("exposure"):
            mends[i] = "Add what would be drawn at default, in a column headed EAD"
    for i, mend in mends.items():
        warn(
            f"{table.source}: column {shown(table.heading(i))} holds {listed(table.distinct_texts(i), 4)}, but the "
            f"exposures were added up as they stand. {mend}."
        )
