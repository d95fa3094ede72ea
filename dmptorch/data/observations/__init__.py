"""How a record depends on what truly happened: one file a kind of observation."""
