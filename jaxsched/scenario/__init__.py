"""The scenario pytree, its paths, its file form and the presets."""
