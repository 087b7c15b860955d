"""A probability on a cycle as an algebraic function of the marginals."""
