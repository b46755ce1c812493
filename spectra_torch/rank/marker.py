"""Set in a rank's environment, so that its own children know that they are not ranks."""

ATTACHED_VARIABLE = "SPECTRA_ATTACHED"
