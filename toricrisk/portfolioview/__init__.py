"""CreditPortfolioView."""
