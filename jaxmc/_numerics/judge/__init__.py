"""How wide an estimate's error bar must be, and whether to doubt it."""
