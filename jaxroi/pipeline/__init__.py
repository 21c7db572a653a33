"""The private workings of `Codec`: everything between a model and a bitstream."""
