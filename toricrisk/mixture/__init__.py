"""Laws of defaults that are independent given a factor."""
