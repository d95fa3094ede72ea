"""Learning which edges exist."""
