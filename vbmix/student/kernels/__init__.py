"""What makes the sums of `updates.e_step` fast. No formula of the model is here."""
