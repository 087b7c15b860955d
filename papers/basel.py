"""Basel Committee on Banking Supervision, Basel II (June 2006), Annex 5: second-hand, from another package's tests.

The figures are those that the tests of the package eqlx_credit quote. We did not read the original. The tolerance is
theirs too.
"""

from typing import Any

import toricrisk as tr

OUT_OF_SCOPE = {"The rest of the framework": "We hold only this table, as the tests of eqlx_credit quote it."}

COLUMNS: dict[str, dict[str, Any]] = {
    "corporate": {"lgd": "45%", "turnover": 50},
    "corporate of turnover 5": {"lgd": "45%", "turnover": 5},
    "mortgage at LGD 45%": {"lgd": "45%", "asset_class": "mortgage"},
    "mortgage at LGD 25%": {"lgd": "25%", "asset_class": "mortgage"},
    "other retail at LGD 45%": {"lgd": "45%", "asset_class": "other retail"},
    "other retail at LGD 85%": {"lgd": "85%", "asset_class": "other retail"},
    "revolving retail at LGD 45%": {"lgd": "45%", "asset_class": "revolving retail"},
    "revolving retail at LGD 85%": {"lgd": "85%", "asset_class": "revolving retail"},
}
# Risk weights in percent, by PD, at a maturity of 2.5 years and without the scaling factor.
WEIGHTS = {
    "0.03%": " 14.44  11.30   4.15   2.30   4.45   8.41   0.98   1.85",
    "0.05%": " 19.65  15.39   6.23   3.46   6.63  12.52   1.51   2.86",
    "0.10%": " 29.65  23.30  10.69   5.94  11.16  21.08   2.71   5.12",
    "0.25%": " 49.47  39.01  21.30  11.83  21.15  39.96   5.76  10.88",
    "0.40%": " 62.72  49.49  29.94  16.64  28.42  53.69   8.41  15.88",
    "0.50%": " 69.61  54.91  35.08  19.49  32.36  61.13  10.04  18.97",
    "0.75%": " 82.78  65.14  46.46  25.81  40.10  75.74  13.80  26.06",
    "1.00%": " 92.32  72.40  56.40  31.33  45.77  86.46  17.22  32.53",
    "1.30%": "100.95  78.77  67.00  37.22  50.80  95.95  21.02  39.70",
    "1.50%": "105.59  82.11  73.45  40.80  53.37 100.81  23.40  44.19",
    "2.00%": "114.86  88.55  87.94  48.85  57.99 109.53  28.92  54.63",
    "2.50%": "122.16  93.43 100.64  55.91  60.90 115.03  33.98  64.18",
    "3.00%": "128.44  97.58 111.99  62.22  62.79 118.61  38.66  73.03",
    "4.00%": "139.58 105.04 131.63  73.13  65.01 122.80  47.16  89.08",
    "5.00%": "149.86 112.27 148.22  82.35  66.42 125.45  54.75 103.41",
    "6.00%": "159.61 119.48 162.52  90.29  67.73 127.94  61.61 116.37",
    "10.00%": "193.09 146.51 204.41 113.56  75.54 142.69  83.89 158.47",
    "15.00%": "221.54 171.91 235.72 130.96  88.60 167.36 103.89 196.23",
    "20.00%": "238.23 188.42 253.12 140.62 100.28 189.41 117.99 222.86",
}


def _percent(key: tuple[str, str], precision: Any) -> Any:
    pd, column = key
    return 100 * tr.irb_risk_weight(pd, **COLUMNS[column], precision=precision)


def claims() -> list[tr.Claim]:
    printed = {
        (pd, column): figure
        for pd, row in WEIGHTS.items()
        for column, figure in zip(COLUMNS, row.split(), strict=True)
    }
    return tr.Claim.table(
        "Annex 5 (second-hand, from eqlx_credit's tests)", printed, _percent, tolerance="0.0101"
    )
