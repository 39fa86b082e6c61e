"""Files on a web server, and their addresses at CELLxGENE."""
