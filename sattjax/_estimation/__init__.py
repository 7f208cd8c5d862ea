"""From a study to a result: the core, run on the host or compiled, and labelled."""
