"""Structure files, which may hold a drawing or leave out hydrogens, and the checks for both."""
