"""The model of the drift, behind the methods "robust" and "adaptive". See docs/drift.md."""
