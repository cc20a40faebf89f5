"""Building blocks that know nothing of radio: parts, checks, files and folds over users."""
