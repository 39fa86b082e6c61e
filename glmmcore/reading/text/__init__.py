"""Values as text: one spelling for each, numbers as countries write them, and what people call things."""
