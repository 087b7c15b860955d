"""From marginals to parameters: one Newton driver, its engines and its proofs."""
