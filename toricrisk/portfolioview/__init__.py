"""CreditPortfolioView: from the economy to migration matrices and losses."""
