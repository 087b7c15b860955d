"""Reports for people: tables of figures, as text or as one page."""
