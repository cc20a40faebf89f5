"""Laws that hold in every combination of parts."""
