"""What every model of a book answers: contributions, stress and simulation, written once."""
