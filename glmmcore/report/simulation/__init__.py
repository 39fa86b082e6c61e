"""The tables, figures and page of the simulation study."""
