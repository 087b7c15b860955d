"""The toric (Ising) model of defaults on a graph of firms."""
