"""Learning the settings that a user leaves open, from leave-one-out predictions."""
