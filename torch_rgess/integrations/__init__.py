"""Other frameworks' models and plugins. Each module imports its framework only when it is used."""
