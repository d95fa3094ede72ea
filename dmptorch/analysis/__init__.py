"""Judging and using a fit."""
