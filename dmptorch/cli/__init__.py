"""The `dmptorch` command."""
