"""The toric model of a book: a field for each obligor, and one coupling for each set of pairs."""
