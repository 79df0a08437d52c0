"""Everything that happens before a draw is kept, as stages that a checkpoint can fall between."""
