"""The usual names of the columns that firms and obligors share."""

from toricrisk.io.table import Column

NAME = Column(
    "name",
    (
        *("firm", "firm name", "obligor", "obligor name", "company", "company name", "issuer", "issuer name"),
        *("counterparty", "borrower", "entity", "node", "ticker", "id", "firm id", "obligor id", "issuer id"),
    ),
    ranked=True,
)
PD = Column(
    "pd",
    (
        *("default probability", "probability of default", "default rate", "probability", "prob default"),
        *("default prob", "one year pd", "pd 1y", "1y pd", "mean default rate"),
    ),
)
EXPOSURE = Column("exposure", ("ead", "exposure at default", "notional", "amount", "balance", "principal"))
LGD = Column("lgd", ("loss given default", "severity"), required=False)
