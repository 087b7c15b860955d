"""Graphs too wide to sum, fitted on weighted samples."""
