"""Many fits of one model: over keys, tables, weights, sizes and folds."""
