"""From YAML or a mapping to validated stages, and from those to a chain of datasets."""
