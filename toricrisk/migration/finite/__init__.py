"""Events and processes on a finite space of outcomes."""
