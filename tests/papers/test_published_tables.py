"""Other people's tables, as claims."""

import pytest
from toricrisk.papers import basel, buergisser, glasserman_li, hull_white, pykhtin

import toricrisk as tr


@pytest.mark.parametrize(
    ("paper", "count"),
    [
        (basel, 152),
        (buergisser, 8),
        pytest.param(glasserman_li, 6, marks=pytest.mark.slow),
        (hull_white, 38),
        (pykhtin, 8),
    ],
)
def test_every_figure_is_confirmed_and_says_where_it_was_read(paper, count):
    claims = paper.claims()
    assert list(tr.verify(claims).to_frame()["verdict"]) == ["confirmed"] * count
    assert all(("from the paper" if paper is glasserman_li else "second-hand") in x.name for x in claims)


def test_the_figures_are_those_of_the_reference(reference):
    tables = {name: table["published"] for name, table in reference("published_tables").items()}
    weights = [[float(x) for x in row.split()] for row in basel.WEIGHTS.values()]
    assert weights == tables["basel-ii-annex-5"]["risk_weight_percent_by_pd_then_column"]
    assert (
        tables["hull-white-2004-nth-to-default"]["gaussian_by_asset_correlation"] == hull_white.NTH_TO_DEFAULT
    )
    assert [row["spreads"] for row in tables["hull-white-2004-table-7-cdo"]["rows"][:2]] == [
        *hull_white.TRANCHES.values()
    ]
    assert tables["glasserman-li-2005-table-1"]["P(L>y)"] == [*map(float, glasserman_li.TAILS.values())]
    rows = tables["pykhtin-2004-table-C"]["rows"]
    assert [row[key] for row in rows for key in ("var", "es")] == [*map(float, pykhtin.FIGURES.values())]
