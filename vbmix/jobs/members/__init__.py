"""What the ensembles of the jobs share: their folds, their fits and their predictions."""
