"""What the fits of several families share: random-effect likelihoods and profile intervals."""
