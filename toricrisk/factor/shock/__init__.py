"""The t-copula of classes of obligors, and its asymptotes."""
