"""One module a paper; its `claims()` lists what the paper prints, with the computation of each."""
