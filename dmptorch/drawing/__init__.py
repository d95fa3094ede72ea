"""Figures and HTML tables, from plain arrays and data frames. It knows no model and no result."""
