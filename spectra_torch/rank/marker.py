"""Set in a rank's environment, so that its own children know that they are no ranks."""

ATTACHED_VARIABLE = "SPECTRA_ATTACHED"
