"""Tables, however they are laid out, to a cohort."""
