"""A configuration: its sections, their validation, the plug-in registry and the competitors."""
