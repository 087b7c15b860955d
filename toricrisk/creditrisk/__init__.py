"""CreditRisk+."""
