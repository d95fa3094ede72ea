"""Dynamic message passing: the marginals of a process, before anything is seen."""
