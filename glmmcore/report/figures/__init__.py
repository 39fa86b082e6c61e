"""The figures: their look, their layout, each plot, and the folder that they are written to."""
