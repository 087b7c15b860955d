"""One portfolio through every model, at the same PDs and default correlation."""
