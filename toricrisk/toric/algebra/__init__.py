"""The matrix A_G, its lattice, ideal and polytope, and exact solutions."""
