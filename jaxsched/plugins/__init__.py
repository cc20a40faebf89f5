"""What is done with code that the package did not write: it is guarded, audited, and known again by a hash."""
