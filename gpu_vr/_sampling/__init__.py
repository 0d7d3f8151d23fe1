"""A run on one grid: how many paths it takes, its variance reduction, its error bar and its checkpoint."""
