"""Kernels for any process in whole steps. They read the process as tables, and know none by name."""
