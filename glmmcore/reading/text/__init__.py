"""Values as text: how they are spelled, local number formats, and the usual names of columns and levels."""
